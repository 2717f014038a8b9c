"""`aoii states`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from aoii_jax._cli.options import with_groups
from aoii_jax._cli.output import Json, print_json, print_table, say, warn
from aoii_jax._cli.state_options import Column, Decimal, LogOptions, read_log

if TYPE_CHECKING:
    from aoii_jax.states import Summary

_FIELDS = "kind rows changes gaps unavailable period_s seconds column time_column entity".split()


def _print_matrix(summary: "Summary") -> None:
    if summary.matrix is not None:
        names = summary.states
        step = f"slot of {summary.slot}" if summary.slot else "row"
        say("", f"The fitted source, as chances in one {step}:")
        print_table(
            ["from", *(f"to {name}" for name in names)],
            ([name, *row] for name, row in zip(names, summary.matrix.tolist(), strict=True)),
        )


@with_groups
def states(
    source: Annotated[
        str, Argument(metavar="FILE", help="Samples or a log of changes. - is standard input.")
    ],
    options: LogOptions,
    column: Column = None,
    decimal: Decimal = None,
    slot: Annotated[
        str | None, Option(metavar="TIME", help="Fit at this slot. By default the log's period.")
    ] = None,
    json: Json = False,
) -> None:
    """Show what is read from a log of a source's states, and the source that fits it."""
    from aoii_jax.states import summarise

    log = read_log(source, options, column, decimal)
    summary = summarise(log, slot)
    for warning in summary.warnings:
        warn(warning)
    if json:
        return print_json({name: getattr(log, name) for name in _FIELDS} | summary.as_dict())
    say(str(log), "")
    print(summary)
    _print_matrix(summary)
    if log.kind == "changes" and slot is None:
        say("", "A log of changes has no period: pass --slot to see the fitted source.")
