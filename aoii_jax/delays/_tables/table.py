"""Read the delays of a table or a histogram."""

import collections
import itertools
import re
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from aoii_jax._base.durations import MILLISECOND, UNITS, unit_name
from aoii_jax._base.words import counted
from aoii_jax._reading.cells import tidy
from aoii_jax._reading.layout import unit_in
from aoii_jax._reading.numbers import plain_floats
from aoii_jax._reading.opening import Text
from aoii_jax._reading.table import Table
from aoii_jax.delays._found import NANOSECOND, Found, Options
from aoii_jax.delays._tables import cells, columns, remarks, sequence, stamps, status
from aoii_jax.delays._tables.cells import BLANK, MOST_COUNTED, OVERFLOW, label_of
from aoii_jax.delays._tables.columns import Roles
from aoii_jax.delays._tables.words import STATISTIC

# The exports of PowerShell 7 and 5, and JMeter's, are in milliseconds and do not say so.
_IN_MILLISECONDS = (
    {"latency", "buffersize", "status"},
    {"responsetime", "statuscode", "buffersize"},
    {"elapsed", "responsecode", "threadname"},
)


def _unit(table: Table, at: int, options: Options, notes: list[str]) -> Fraction | None:
    titles = [tidy(title) for title in table.layout.header or []]
    stated = unit_in(table.layout.header[at]) if table.layout.header else None
    if stated is None and any(known <= set(titles) for known in _IN_MILLISECONDS):
        stated = MILLISECOND
    if stated is None and "unit" in titles:
        every = {tidy(x) for _, (some,) in table.batches(titles.index("unit")) for x in set(some)}
        if len(units := {UNITS[x] for x in every if x in UNITS}) > 1:
            raise ValueError("its column of units holds several: write each after its number")
        stated = units.pop() if units else None
    if stated and options.unit and stated != options.unit:
        asked = unit_name(options.unit)
        notes.append(f"{label_of(table, at)} was read in {asked}, as asked, against its title")
    return options.unit or stated


class _Rows:
    """One pass over a table, which leaves an array for each column that has a role."""

    def __init__(self, table: Table, roles: Roles, options: Options) -> None:
        self.notes: list[str] = []
        self.numbered = roles.counter if roles.sequence is None else roles.sequence
        used = {*roles.delay, roles.counts, roles.host, self.numbered}
        checks = status.statuses(table, used, options.markers)
        wanted = list(dict.fromkeys(x for x in [*roles.delay, *used] if x is not None))
        wanted += [x.at for x in checks]
        first, *second = roles.delay
        unit = NANOSECOND if second else _unit(table, first, options, self.notes)
        delays = cells.Delays(table, first, options, unit, roles.counts is not None)
        mark = table.decimal or ("," if table.layout.delimiter == ";" else ".")
        self.unit = unit or MILLISECOND
        self.hosts: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        parts: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        times, all_lines = [list[str](), list[str]()], list[int]()
        for lines, found in table.batches(*wanted):
            column = dict(zip(wanted, found, strict=True))

            def place(index: int, lines: list[int] = lines) -> str:
                return f"{table.row_name} {lines[index]}"

            failed = np.zeros(len(lines), bool)
            for check in checks:
                failed |= check.failed(column[check.at])
            parts["failed"].append(failed)
            if second:
                all_lines += lines
                for kept, at in zip(times, roles.delay, strict=True):
                    kept += column[at]
            else:
                parts["values"].append(delays.read(column[first], failed, place))
            if roles.counts is not None:
                unused = np.array([not x.strip() for x in column[roles.counts]])
                unused &= False if second else parts["values"][-1] == BLANK
                parts["counts"].append(cells.read_counts(column[roles.counts], unused, mark, place))
            if roles.host is not None:
                names = map(str.strip, column[roles.host])
                parts["owners"].append(np.array(list(map(self.hosts.__getitem__, names))))
            if self.numbered is not None:
                parts["numbers"].append(plain_floats(column[self.numbered]))
        if not parts:
            raise ValueError(f"found no delays in {label_of(table, first)}")
        self.arrays = {name: np.concatenate(some) for name, some in parts.items()}
        failed = self.arrays.pop("failed")
        if second:
            self.arrays["values"], notes = stamps.differences(
                table, roles.delay, times, all_lines, failed, options
            )
            self.notes += notes
        if delays.has_ranges:
            self.notes.append("each bin's delays were taken at its upper edge")
        self._apply(checks, failed)

    def _apply(self, checks: list[status.Status], failed: np.ndarray) -> None:
        values = self.arrays["values"]
        if timed := int((failed & (values > 0)).sum()):
            labels = " or ".join(x.label for x in checks)
            self.notes.append(
                f"counted as lost {counted(timed, 'row')} with a delay, where {labels} says that "
                "the probe failed"
            )
        values[failed] = np.nan
        for check in checks:
            lost, notes = check.settle(values >= 0)
            values[lost] = np.nan
            self.notes += notes


def _check_counts(counts: np.ndarray, roles: Roles, options: Options) -> None:
    if counts.sum(dtype=float) > MOST_COUNTED:
        raise ValueError(f"the counts add up to more than the limit of {MOST_COUNTED:,}")
    is_first = roles.counts is not None and roles.counts < roles.delay[0]
    rises = len(counts) > (1 if is_first else 7) and np.all(np.diff(counts) == 1)
    if options.count_column is None and rises:
        raise ValueError(
            "the column of counts goes up by one in each row, like a row number: pass "
            "--count-column with none, or with its name if this is a histogram"
        )


def _doubts(found: Found, title: str, width: int) -> None:
    if STATISTIC.search(columns.plain(title)):
        found.note(
            f"{title!r} seems to hold summaries, which hide the spread and the losses of single "
            "delays: record one row for each probe"
        )
    if found.counts is not None:
        return
    steps = np.diff(found.values)
    if len(steps) >= 7 and (steps > 0).all() and (width > 1 or (steps == 1).all()):
        found.note(
            "the delays rise in every row, like row numbers, a clock or the bins of a histogram: "
            "check --column and --count-column"
        )
    seen = found.values[found.values > 0]
    if not len(seen):
        return
    # Programs write 0, or their timeout, where no reply came.
    odd = [0.0] * bool(seen.min() >= max(3, np.median(seen) / 4) and (found.values == 0).any())
    top, rest = seen.max(), seen[seen < seen.max()]
    if top % 500 in (0, 499) and len(rest) > len(seen) - len(rest) > 1 and top > 2 * rest.max():
        odd.append(top)
    for value in odd:
        found.note(
            f"{value:g} lies far from the other delays, in "
            f"{counted(int((found.values == value).sum()), 'row')}. If it marks a lost packet, "
            f"pass --loss-marker={value:g}"
        )


def _drop_blanks(found: Found, table: Table) -> None:
    is_blank = found.values == BLANK
    owners = np.zeros(len(is_blank), int) if found.owners is None else found.owners
    for owner, count in enumerate(np.bincount(owners[is_blank]).tolist()):
        found.skipped[found.hosts[owner] if found.hosts else ""] += count
    found.skipped[""] += table.empty_rows * (table.layout.width == 1)
    if is_blank.any() and found.counts is None:
        found.note(
            f"left out {counted(int(is_blank.sum()), 'row')} with a blank for a delay. If a blank "
            "means a loss, pass --loss-marker=''"
        )
    elif found.counts is not None:
        unplaced = int(found.counts[is_blank].sum())
        if unplaced not in (0, found.counts[~is_blank].sum()):  # that is a total
            found.note(f"left out a count of {unplaced:,} that has no delay and is not the total")
    found.values = found.values[~is_blank]
    found.counts = None if found.counts is None else found.counts[~is_blank]
    found.owners = None if found.owners is None else found.owners[~is_blank]


def collect(table: Table, options: Options, format: str = "") -> tuple[Found, Roles]:
    roles = columns.roles(table, options)
    rows = _Rows(table, roles, options)
    values, counts = rows.arrays["values"], rows.arrays.get("counts")
    kind = "table" if counts is None else "histogram"
    title = " - ".join(table.layout.label(at) for at in reversed(roles.delay))
    found = Found(format or f"a {kind}", kind, rows.unit, values, counts, title, list(rows.hosts))
    found.owners = rows.arrays["owners"] if len(rows.hosts) > 1 else None
    found.note(*rows.notes)
    if counts is not None:
        _check_counts(counts, roles, options)
        if over := int(counts[values == OVERFLOW].sum()):
            found.note(f"the histogram's overflow, {counted(over, 'delay')}, was counted as lost")
        values[values == OVERFLOW] = np.nan
    if rows.numbered is not None and (values != BLANK).any():
        certainty = (roles.sequence is not None) + (options.sequence is not None)
        sequence.count_gaps(
            found, rows.arrays["numbers"], label_of(table, rows.numbered), certainty
        )
    _drop_blanks(found, table)
    if "" in options.markers and table.layout.width == 1 and table.empty_rows:
        found.add_losses(found.skipped.pop(""))
    if not any(found.tally()):
        raise ValueError(f"found no delays in {label_of(table, roles.delay[0])}")
    _doubts(found, title, table.layout.width)
    return found, roles


def read_table(table: Table, options: Options, format: str, above: Sequence[str]) -> Found:
    found, roles = collect(table, options, format)
    remarks.compare(found, table, roles, above)
    return found


def read(text: Text, options: Options) -> Found:
    known = columns.vocabulary(options.markers)
    if not any(re.search(r"\d", x) or known.is_value(tidy(x)) for _, x in text.head):
        raise ValueError(
            "found no delays: it is no known tool's output, and its first lines hold no numbers"
        )
    table = Table(text, known, options.decimal)
    return read_table(table, options, "", table.preamble())
