"""Find the columns that hold the times, the states and the names of the sources."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from aoii_jax._base.words import named
from aoii_jax._reading import times
from aoii_jax._reading.cells import parse_number, tidy
from aoii_jax._reading.columns import Column, best_titled, chosen, undecided
from aoii_jax._reading.layout import Vocabulary
from aoii_jax._reading.table import Table
from aoii_jax._reading.titles import words
from aoii_jax.states._labels import NO_READING, TWO_WAY

# Each lists titles from the surest down, as patterns of a title's words.
_TIMES = (
    r"last changed|last updated ts",  # Home Assistant's export, and its database
    r"(time ?stamp|date ?time|time|ts|zeit|zeitstempel|horodatage|last updated)( ts| utc)?",
    r"t|(nano|micro|milli)?(seconds|secs?)|millis|micros|[mun]s|minutes|hours|"
    r".*\b(time|timestamp|stamp|ts|date|datetime|epoch|unix|unixtime|elapsed|created|updated|zeit|"
    r"uhrzeit|datum|heure|temps|fecha|hora|tiempo)\b.*|t ([mun]?s|sec|min|h)|时间|時間|время",
)
_STATES = (
    r"state|zustand|état|etat|estado|stato|状态|状態|состояние",
    r"value|val|wert|valeur|valor|reading",
    r"(.* )?(state|status)",
    r"occupancy|occupied|presence|motion|door|contact|activity|mode|label",
)
_ENTITY = re.compile(r"(entity|sensor|device|node|mote|item|topic|station|gerät)( ?id| name)?")
_PERHAPS_ENTITY = re.compile(r"id|name|friendly name|room|field|measurement|channel|tag|host|mac")
_ROW_NUMBER = re.compile(r"|id|index|idx|row|n|no|nr|seq|sample|unnamed|entry id")


def _is_title(cell: str) -> bool:
    patterns = (*_TIMES, *_STATES[:3], _ENTITY.pattern)
    return not times.is_time(cell) and any(re.fullmatch(x, " ".join(words(cell))) for x in patterns)


def _is_value(cell: str) -> bool:
    return cell in TWO_WAY or cell in NO_READING - {"", "-", "?"} or times.is_time(cell)


def _is_day(cell: str) -> bool:
    """A date with no time of day."""
    return times.is_time(f"{cell} 00:00")


VOCABULARY = Vocabulary(_is_title, _is_value)


class StateColumns(NamedTuple):
    """Places in the table, from 0."""

    state: int
    time: list[int]  # none, one, or a date and a time of day
    entities: list[int]
    unsure: list[int]  # those of `entities` whose title could also mean something else
    lists_changes: bool  # by the title of its times


def _of_kind(among: list[Column], kind: str) -> list[Column]:
    """The columns that mostly hold a "date", or a "clock" alone."""
    return [x for x in among if x.mostly(lambda cell: times.kind_of(cell) == kind)]


def _counts_rows(column: Column) -> bool:
    if not _ROW_NUMBER.fullmatch(column.words) or not 2 < len(column.values) == len(column.cells):
        return False
    return bool(column.values[0] < 1e8 and (np.diff(column.values) == 1).all())


def _runs_like_time(column: Column) -> bool:
    """Numbers in order: epochs under any title, and others only as an untitled first column."""
    values = column.values
    if len(values) < len(column.cells) or len(set(values)) <= 2:
        return False
    plausible = values[0] > 4.7e8 or not (column.at or column.words)
    return plausible and column.is_ordered and not _counts_rows(column)


def _times(table: Table, free: list[Column]) -> list[Column]:
    """The cells count for more than the titles, which decide between columns that look alike."""
    dates, clocks = _of_kind(free, "date"), _of_kind(free, "clock")
    days = [x for x in dates if x.mostly(_is_day)]
    whole = [x for x in dates if x not in days]
    titled = best_titled(clocks, _TIMES) or clocks
    if not whole and len(days) == len(titled) == 1:
        return days + titled
    numbers = [x for x in free if x not in days + clocks]
    found = whole or list(filter(_runs_like_time, numbers)) or clocks
    found = found or best_titled(numbers, _TIMES[:2]) or days
    if not found and table.width > 1:
        found = best_titled(numbers, _TIMES)
    found = best_titled(found, _TIMES) or found
    if len(found) > 1:
        raise undecided(table, "times", "time")
    return found


def _chosen_times(
    table: Table, columns: list[Column], time: str | int | Sequence[str | int]
) -> list[Column]:
    if time == "none":
        return []
    if isinstance(time, str) and tidy(time) not in map(tidy, table.header or []):
        time = re.split(r"[,+]", time)
    names = [time] if isinstance(time, str | int) else list(time)
    if not 1 <= len(names) <= 2:
        raise ValueError(
            f"{named('time')} takes one column, or a date's and a time's, got {len(names)}"
        )
    found = [columns[chosen(table, name, "time")] for name in names]
    # Where the date and the time of day have a column each, naming either stands for both.
    days, clocks = [x for x in columns if x.mostly(_is_day)], _of_kind(columns, "clock")
    is_pair = len(days) == len(clocks) == 1 and {*found} <= {*days, *clocks}
    return days + clocks if is_pair else found


def _state(table: Table, free: list[Column], is_cut: bool) -> Column:
    filled = [x for x in free if x.cells] or [x for x in free if x.words]
    free = [x for x in filled if not _counts_rows(x)] or filled
    free = [x for x in free if not x.mostly(lambda cell: cell == "->" or times.is_time(cell))]
    others = [x for x in free if not _ENTITY.fullmatch(x.words)] or free
    if not others:
        raise ValueError("found times, but no column of states beside them")
    if len(others) == 1:
        return others[0]
    if is_cut:
        found = best_titled(others, _STATES[:2]) or [x for x in others if x.mostly(parse_number)]
    else:
        two_way = [x for x in others if x.mostly(TWO_WAY.__contains__)]
        found = best_titled(others, _STATES[:3]) or two_way or best_titled(others, _STATES)
    if len(found) != 1:
        raise undecided(table, "states", "column")
    return found[0]


def find_columns(
    table: Table,
    column: str | int | None,
    time: str | int | Sequence[str | int] | None,
    entities: Sequence[str],
    is_cut: bool,
) -> StateColumns:
    """The arguments are those of `read`. `is_cut` says whether it was given `above`."""
    columns = [Column(table, at) for at in range(table.width)]
    if not any(x.cells for x in columns):
        raise ValueError("the table has no rows")
    state = None if column is None else columns[chosen(table, column, "column")]
    free = [x for x in columns if x is not state]
    timed = _times(table, free) if time is None else _chosen_times(table, columns, time)
    free = [x for x in free if x not in timed]
    state = state or _state(table, free, is_cut)
    if state in timed:
        raise ValueError(f"{table.label(state.at)!r} cannot hold both the states and the times")
    # A title that ends in a digit, such as "sensor1" or "field2", stands over readings.
    free = [x for x in free if x is not state and not re.search(r"\d$", x.title)]
    sure = [x.at for x in free if _ENTITY.fullmatch(x.words)]
    unsure = [x.at for x in free if _PERHAPS_ENTITY.fullmatch(x.words)]
    worded = [x.at for x in free if x.mostly(lambda y: y[0].isalpha() and not _is_value(y))]
    if table.header is None:
        unsure += worded[:1]
    if entities and not sure:
        unsure += [x.at for x in free if set(map(tidy, entities)) & set(x.cells)][:1] or worded
    unsure = list(dict.fromkeys(unsure))
    changes = any(re.match(r"last (changed|updated)", x.words) for x in timed)
    return StateColumns(state.at, [x.at for x in timed], sure + unsure, unsure, changes)
