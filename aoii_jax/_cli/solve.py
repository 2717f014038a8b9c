"""`aoii solve`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import aoii_jax as aj
from aoii_jax._cli.options import with_groups
from aoii_jax._cli.output import Json, show
from aoii_jax._cli.question import QuestionOptions
from aoii_jax._report.words import report


@with_groups
def solve(
    question: QuestionOptions,
    plot: Annotated[
        Path | None, Option(help="With --states, draw a stretch of the replay: .png, .pdf or .svg.")
    ] = None,
    details: Annotated[
        bool, Option("--details", help="Print every baseline, and all that was assumed.")
    ] = False,
    json: Json = False,
) -> None:
    """Find when to transmit, for one source and one link."""
    if plot is not None:
        if question.record.states is None:
            raise ValueError("--plot draws the replay of a state log, so it needs --states")
        from aoii_jax.plots._style import check_picture

        check_picture(plot)
    answer = aj.solve(**question.arguments())
    if plot is not None and answer.replay is not None:
        from aoii_jax.plots._replay import save_replay

        save_replay(answer.replay, plot)
    show(answer, lambda: report(answer._findings, details), json)
