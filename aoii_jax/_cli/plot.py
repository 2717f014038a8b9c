"""`aoii plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aoii_jax._base.words import as_options
from aoii_jax._cli.options import with_groups
from aoii_jax._cli.output import say
from aoii_jax._cli.picture_options import PictureOptions, plain_warnings


def _kept_values(settings: list[str]) -> dict[str, list[float]]:
    kept: dict[str, list[float]] = {}
    for text in settings:
        name, _, values = text.partition("=")
        try:
            kept.setdefault(name.strip(), []).extend(map(float, values.split(",")))
        except ValueError:
            raise ValueError(
                f"--at takes an axis and numbers, as in t_max=15 or p=0.1,0.2, got {text!r}"
            ) from None
    return kept


@with_groups
def plot(
    store: Annotated[Path, Argument(help="The results of aoii sweep.")],
    out: Annotated[Path, Option(help="The picture: .png, .pdf or .svg.")],
    variable: Annotated[
        list[str] | None, Option("--variable", "--var", help="An output to draw. Repeatable.")
    ] = None,
    law: Annotated[list[str] | None, Option(help="Draw only this law. Repeatable.")] = None,
    at: Annotated[
        list[str] | None,
        Option(metavar="AXIS=X", help="Fix an axis, or keep X,Y,... of it. Repeatable."),
    ] = None,
    x: Annotated[str | None, Option("--x", help="The horizontal axis, or an output.")] = None,
    y: Annotated[
        str | None, Option("--y", help="The vertical axis, or the one that tells curves apart.")
    ] = None,
    kind: Annotated[str | None, Option(help="curves or map.")] = None,
    together: Annotated[
        bool | None,
        Option("--together/--apart", help="The laws in one panel, or each in its own."),
    ] = None,
    log_colour: Annotated[
        bool, Option("--log-colour", "--log-color", help="A logarithmic scale of colours.")
    ] = False,
    *,
    picture: PictureOptions,
) -> None:
    """Draw a sweep's results: curves over one axis, or a map over two."""
    from aoii_jax.plots import draw

    with plain_warnings(), as_options(laws="--law", variables="--variable"):
        draw(
            store,
            out,
            variables=variable,
            laws=law,
            at=_kept_values(at or []),
            x=x,
            y=y,
            kind=kind,
            together=together,
            log_colour=log_colour,
            **picture.keywords(),
        )
    say(f"Drew {out}.")
