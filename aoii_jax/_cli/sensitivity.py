"""`aoii sensitivity`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import aoii_jax as aj
from aoii_jax._cli.options import with_groups
from aoii_jax._cli.output import Json, print_json, say, warn
from aoii_jax._cli.question import QuestionOptions
from aoii_jax._report.sensitivity import report


@with_groups
def sensitivity(
    question: QuestionOptions,
    plot: Annotated[
        Path | None, Option(help="Draw which delays hurt most: .png, .pdf or .svg.")
    ] = None,
    json: Json = False,
) -> None:
    """Rank what the optimal cost depends on, by derivatives and elasticities."""
    if plot is not None:
        from aoii_jax.plots import _style, delay_effects

        _style.check_picture(plot)
    found = aj.sensitivity(**question.arguments())
    if plot is not None:
        figure, (ax,) = _style.new_figure()
        delay_effects(found.by_delay["pmf"], found.by_delay["lost"], ax, slot_ms=found.slot_ms)
        ax.set_title("Which delays hurt most")
        _style.save(figure, plot)
    for warning in found.warnings:
        warn(warning)
    print_json(found.as_dict()) if json else say(*report(found))
