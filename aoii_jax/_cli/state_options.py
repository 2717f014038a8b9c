"""The options that say how to read a state log."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

from aoii_jax._base.words import as_options, refuse
from aoii_jax._cli.options import text

if TYPE_CHECKING:
    from aoii_jax.states import Log


Column = Annotated[str | None, text("NAME", "The column of states, or its number.")]
Decimal = Annotated[str | None, text("MARK", "point or comma, where a state's 1,234 is unclear.")]


@dataclasses.dataclass
class LogOptions:
    """Those that are spelt alike in every command."""

    heading = "Reading the state log"
    time: Annotated[
        str | None, text("NAME", "The column of times, or two as DATE,TIME, or none.")
    ] = None
    entity: Annotated[
        list[str] | None, text("ID", "The source to read, in a log of several. Repeatable.")
    ] = None
    above: Annotated[float | None, text("X", "Cut a number into two states here.")] = None
    sample_period: Annotated[
        str | None, text("TIME", "The time between samples, where the log does not show it.")
    ] = None
    log_kind: Annotated[
        str | None, text("KIND", "sampled or changes. By default the times decide.")
    ] = None
    missing: Annotated[
        list[str] | None, text("TEXT", "A state that means no reading. Repeatable.")
    ] = None
    max_gap: Annotated[
        str | None, text("TIME", "The longest time through which a row's state holds.")
    ] = None
    date_order: Annotated[
        str | None, text("ORDER", "dmy, mdy or ymd, where 01/02/03 could be either.")
    ] = None
    time_unit: Annotated[
        str | None, text("UNIT", "For times that are plain numbers: ns, us, ms, s, min, h or d.")
    ] = None


@dataclasses.dataclass
class _Named:
    states: Annotated[
        str | None,
        text("FILE", "A log of the source's states, to fit and to replay.", "The source"),
    ] = None
    state_column: Column = None
    state_decimal: Decimal = None


@dataclasses.dataclass
class StateOptions(LogOptions, _Named):
    """For a command in which --column and --decimal are those of the delays."""


def read_log(path: str, options: LogOptions, column: str | None, decimal: str | None) -> "Log":
    from aoii_jax.states import read

    return read(
        path,
        column=column,
        time=options.time,
        entity=options.entity,
        above=options.above,
        period=options.sample_period,
        kind=options.log_kind,
        missing=options.missing or (),
        max_gap=options.max_gap,
        date_order=options.date_order,
        time_unit=options.time_unit,
        decimal=decimal,
    )


def log_from(options: StateOptions) -> "Log | None":
    """The log of --states, if it was given. Its warnings come with its summary."""
    if options.states is None:
        refuse("needs --states", **vars(options))
        return None
    with as_options(column="--state-column", decimal="--state-decimal"):
        return read_log(options.states, options, options.state_column, options.state_decimal)
