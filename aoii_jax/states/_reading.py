"""Read one source's record from a table."""

import itertools
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from aoii_jax._base.durations import ALL_UNITS, nanoseconds
from aoii_jax._base.words import named, unknown
from aoii_jax._reading import times
from aoii_jax._reading.cells import tidy
from aoii_jax._reading.delimited import DelimitedTable
from aoii_jax._reading.numbers import NumberReader
from aoii_jax._reading.opening import File, Text, opened
from aoii_jax._reading.table import CodedCells, Table
from aoii_jax._reading.titles import unit_in
from aoii_jax._reading.wording import as_texts, decimal_mark, first_few
from aoii_jax.states import _columns, _labels
from aoii_jax.states._layout import layout_of
from aoii_jax.states._log import Log
from aoii_jax.states._timeline import Timeline, spells_of, timeline

MAX_ROWS = 10_000_000

_KINDS = ("sampled", "changes")


class _DistinctCells(NamedTuple):
    """A column as its distinct cells, and which of them each row has."""

    cells: list[str]
    which: np.ndarray

    def at(self, rows: np.ndarray) -> "_DistinctCells":
        """Only these rows, and only the cells that they have."""
        if len(rows) == len(self.which):
            return self
        used = np.bincount(self.which[rows], minlength=len(self.cells)) > 0
        return _DistinctCells(
            list(itertools.compress(self.cells, used)), (np.cumsum(used) - 1)[self.which[rows]]
        )

    def rows_with(self, word: str) -> np.ndarray:
        return np.asarray(np.array([tidy(x) == tidy(word) for x in self.cells])[self.which])


def _check_length(text: Text) -> None:
    lines = itertools.accumulate(block.count("\n") for block in text.blocks())
    if any(count > MAX_ROWS + len(text.head) for count in lines):
        raise ValueError(f"it has more rows than the limit of {MAX_ROWS:,}: use a part of it")


def _cells(
    table: Table, columns: _columns.StateColumns
) -> tuple[np.ndarray, list[str], dict[int, _DistinctCells]]:
    """Each row's line and time, and the other columns that matter."""
    coded = {at: CodedCells() for at in (columns.state, *columns.entities)}
    all_lines, stamps = list[np.ndarray](), list[str]()
    for lines, cells in table.batches(*coded, *columns.time):
        for kept, column in zip(coded.values(), cells, strict=False):
            kept.add(column)
        all_lines.append(np.asarray(lines))
        if len(columns.time) == 2:
            stamps += map(" ".join, zip(*(map(str.strip, x) for x in cells[-2:]), strict=True))
        elif columns.time:
            stamps += cells[-1]
    if not all_lines:
        raise ValueError("the table has no rows")
    found = {at: _DistinctCells(list(x.distinct), x.codes()) for at, x in coded.items()}
    return np.concatenate(all_lines), stamps, found


def _listed(names: Iterable[str]) -> str:
    return first_few([f"{name!r:.80}" for name in sorted(set(map(str.strip, names)))], 12)


def _one_entity(
    table: Table,
    columns: _columns.StateColumns,
    coded: dict[int, _DistinctCells],
    wanted: list[str],
) -> tuple[np.ndarray, str | None]:
    """The rows of one source, and its name."""
    kept, pooled = np.ones(len(coded[columns.state].which), bool), False
    for word in wanted:
        found = next((x for i in columns.entities if (x := coded[i].rows_with(word)).any()), None)
        if found is not None:
            kept &= found
        elif word == "all":
            pooled = True
        elif not columns.entities:
            raise ValueError(f"{named('entity')} {word!r} was given, but no column names an entity")
        else:
            present = _listed(coded[columns.entities[0]].cells)
            raise ValueError(f"{named('entity')} {word!r} is not in the file, which has {present}")
    rows, name = np.flatnonzero(kept), ", ".join(wanted) or None
    if not len(rows):
        raise ValueError(f"no row has all of {named('entity')} {name}")
    for at in [] if pooled else columns.entities:
        names = [x for x in coded[at].at(rows).cells if x.strip()]
        count = len(set(map(tidy, names)))
        if count > 1 and (at not in columns.unsure or count <= len(rows) / 2):
            raise ValueError(
                f"{table.label(at)!r} names {count:,} entities: pass {named('entity')} with one "
                f"of {_listed(names)}, or {named('entity', 'all')} if they are one source"
            )
        name = name or (names[0].strip() if count == 1 and at not in columns.unsure else None)
    return rows, name


def _without_blanks(rows: np.ndarray, column: _DistinctCells, notes: list[str]) -> np.ndarray:
    """Leave out the rows whose blank state does not mean a missing reading.

    If most rows are blank, several sources share the table, and each fills only its own column.
    Otherwise only the blanks at the end go, which are a footer or a line that was cut short.
    """
    filled = np.array([bool(x.strip()) for x in column.cells])[column.which[rows]]
    if filled.any() and filled.mean() <= 0.5:
        notes.append(f"{np.sum(~filled):,} rows with a blank state were taken for other sources'")
        return np.asarray(rows[filled])
    return rows[: len(rows) - np.argmax(filled[::-1])]


def _no_effect(argument: str, why: str) -> str:
    return f"{argument} has no effect, since {why}"


def read(
    path: File,
    *,
    column: str | int | None = None,
    time: str | int | Sequence[str | int] | None = None,
    entity: str | Sequence[str] | None = None,
    above: float | None = None,
    period: str | None = None,
    kind: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    max_gap: str | None = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
) -> Log:
    """Read a table of samples, a log of changes, or a bare column of states.

    Args:
        path: a path, a file opened in binary mode, or "-" for standard input. Plain or in gzip.
        column: the states' column, by name or by number from 1.
        time: the times' column, or a date's and a time's as "Date,Time", or "none".
        entity: the source to read where a column names several, or "all" if they are one. Where
            it takes two columns to name a source, give both names.
        above: cut a column of numbers into the states "<=X" and ">X".
        period: the time between samples, such as "1s". Without it and without times, each row
            is one slot.
        kind: "sampled" or "changes". By default the times decide.
        missing: more cells that mean no reading, beside blanks, "unavailable" and "unknown".
        max_gap: the longest time through which a row's state holds, such as "10min".
        date_order: "dmy", "mdy" or "ymd", where a date such as 01/02/03 could be read either way.
        time_unit: ns, us, ms, s, min, h or d, for times that are plain numbers.
        decimal: "point" or "comma", where a number such as 1,234 could be read both ways.

    Returns:
        A `Log`.
    """
    if kind not in (None, *_KINDS):
        raise unknown("kind of log", kind, _KINDS)
    if above is not None and not (isinstance(above, numbers.Real) and math.isfinite(above)):
        raise ValueError(f"{named('above')} must be a finite number, got {above!r:.60}")
    if period is not None and kind == "changes":
        raise ValueError(f"a log of changes has no period: leave out {named('period')}")
    unit = None if time_unit is None else unit_in(f"({time_unit})", ALL_UNITS)
    if time_unit is not None and unit is None:
        raise unknown("time unit", time_unit, "ns us ms s min h d".split())
    step = None if period is None else nanoseconds(named("period"), period)
    longest = None if max_gap is None else nanoseconds(named("max_gap"), max_gap)
    mark, wanted, absent = decimal_mark(decimal), as_texts(entity), as_texts(missing)

    with opened(path) as text:
        _check_length(text)
        notes = text.notes
        layout = layout_of(text, _columns.VOCABULARY, mark)
        table = DelimitedTable(text, layout, _columns.VOCABULARY, mark)
        columns = _columns.find_columns(table, column, time, wanted, above is not None)
        title = table.label(columns.state)
        time_title = ", ".join(map(table.label, columns.time)) or None
        lines, stamps, coded = _cells(table, columns)
        rows, name = _one_entity(table, columns, coded, wanted)
        if columns.time:
            rows = _without_blanks(rows, coded[columns.state], notes)
        lines, (cells, which) = lines[rows], coded[columns.state].at(rows)
        if above is None:
            labels, codes = _labels.by_label(cells, absent, title)
        else:
            reader = NumberReader(table, columns.state, coded[columns.state].cells)
            labels, codes = _labels.by_level(
                cells, absent, float(above), reader, lambda cell: lines[np.argmax(which == cell)]
            )
        states = codes[which]
        if text.code_page and not "".join(labels).isascii():
            notes.append(
                f"the text was taken for {text.code_page}: if it looks wrong, save it as UTF-8"
            )
        unused = [
            _no_effect(f"{named('missing')} {word!r}", "no row has it")
            for word in dict.fromkeys(absent)
            if not _labels.is_among(word, cells, codes)
        ]

        if columns.time:
            stamps = stamps if len(rows) == len(stamps) else [stamps[i] for i in rows.tolist()]
            unit = unit or unit_in(time_title or "", ALL_UNITS)
            found = times.parse_times(stamps, order=date_order, unit=unit, line=lines.item)
            notes += found.notes
            if found.guessed_unit:
                notes.append(
                    f"the times in {time_title!r} were taken as seconds: see " + named("time_unit")
                )
            if not found.known.all():
                notes.append(f"rows left out, since they have no time: {np.sum(~found.known):,}")
            states = states[found.known]
            is_number = not times.is_time(stamps[int(np.argmax(found.known))])
            if date_order and is_number:
                unused.append(_no_effect(named("date_order"), "the times are plain numbers"))
            if time_unit and not is_number:
                unused.append(_no_effect(named("time_unit"), "the times are not plain numbers"))
        elif kind == "changes" or max_gap or date_order or time_unit:
            raise ValueError(
                f"an option about times was given, but none were found: pass {named('time')}"
            )
        elif 0 < table.empty_rows < len(states) - 1:
            notes.append(
                f"empty lines left out: {table.empty_rows:,}. If one stands for a sample with no "
                "reading, write 'unknown' there"
            )
        if not (states >= 0).any():
            raise ValueError(f"no row has a reading in {title!r}")
        if columns.time:
            kind = kind or ("sampled" if step else "changes" if columns.lists_changes else None)
            line = timeline(states, found.ns[found.known], kind, step, longest)
        else:
            ones = np.ones(len(states), int)
            spells = spells_of(states, np.arange(len(ones)) * (step or 0), ones[1:] < 0, ones)
            line = Timeline(spells, "sampled", step, [])

    seen = np.bincount(line.spells.states, minlength=len(labels)) > 0
    return Log(
        tuple(itertools.compress(labels, seen)),
        line.kind,
        len(states),
        int(np.sum(states < 0)),
        title,
        time_title,
        name,
        (*notes, *unused, *line.notes),
        line.spells._replace(states=(np.cumsum(seen) - 1)[line.spells.states]),
        line.period,
        found.kind if columns.time else None,
    )
