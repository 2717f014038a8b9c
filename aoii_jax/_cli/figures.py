"""`aoii figures`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from aoii_jax._cli.options import with_groups
from aoii_jax._cli.picture_options import PictureOptions, plain_warnings


@with_groups
def figures(
    out: Annotated[Path, Option(help="The folder to draw into.")] = Path("plots"),
    format: Annotated[str, Option(help="png, pdf or svg.")] = "png",
    only: Annotated[
        list[str] | None, Option(metavar="NAME", help="Draw only this figure. Repeatable.")
    ] = None,
    *,
    picture: PictureOptions,
) -> None:
    """Redraw the paper's figures and the policy maps."""
    from aoii_jax.plots import draw_figures

    with plain_warnings():
        draw_figures(out, format, only=only, progress=print, **picture.keywords())
