"""Which column holds what. A column is taken for the delays only on evidence."""

import re
from typing import NamedTuple

import numpy as np

from aoii_jax._base.durations import UNITS
from aoii_jax._reading.cells import parse_number, tidy
from aoii_jax._reading.layout import Vocabulary, chosen, unit_in, words
from aoii_jax._reading.table import Table
from aoii_jax.delays._formats.addresses import addresses
from aoii_jax.delays._found import Options
from aoii_jax.delays._tables import words as known


class Roles(NamedTuple):
    """`delay` has one column, or the two of sending and arrival."""

    delay: tuple[int, ...]
    counts: int | None
    host: int | None
    sequence: int | None
    counter: int | None  # numbers that may be a sequence, or only the rows' own


def plain(title: str) -> str:
    """A title's words, without its unit."""
    return " ".join(word for word in words(title) if word not in UNITS)


def _mentions_a_delay(title: str) -> bool:
    text = plain(title)
    mentions = known.DELAY.search(text) or known.PING.search(text)
    return bool(mentions) and not known.NOT_A_DELAY.search(text)


def may_name_a_delay(title: str) -> bool:
    return _mentions_a_delay(title) or bool(known.TIME.fullmatch(plain(title)) and unit_in(title))


def names_a_host(title: str) -> bool:
    return any(pattern.fullmatch(plain(title.rpartition(".")[2])) for pattern in known.HOSTS)


def vocabulary(markers: frozenset[str]) -> Vocabulary:
    losses = (known.LOSS_WORDS | markers) - {""}
    return Vocabulary(
        _mentions_a_delay, losses.__contains__, lambda x: bool(known.REMARK.fullmatch(tidy(x)))
    )


class _Column:
    """What a column's title and first cells show."""

    def __init__(self, table: Table, at: int) -> None:
        self.at, self.title = at, table.layout.header[at] if table.layout.header else ""
        self.text, self.unit = plain(self.title), unit_in(self.title)
        cells = [x for x in map(tidy, table.sample(at)[:200]) if x]
        numbers = [x for x in map(parse_number, cells) if x]
        self.values = np.array([float(x.value(".") or 0) for x in numbers])
        self.has_units = bool(numbers) and all(x.unit for x in numbers)
        self.are_addresses = len(set(cells)) > 1 and all(addresses(x) == [x] for x in cells)
        self.is_text = bool(cells) and not numbers and not any(map(table.known.is_value, cells))

    @property
    def counts_up(self) -> bool:
        steps = np.diff(self.values)
        return bool(len(steps) and not (self.values % 1).any() and np.mean(steps == 1) >= 0.5)

    @property
    def rises(self) -> bool:
        steps = np.diff(self.values)
        return bool(steps.any() and ((steps >= 0).all() or (steps <= 0).all()))

    @property
    def is_a_clock(self) -> bool:
        is_long = self.rises and (len(set(self.values)) >= 8 or self.values[0] == 0)
        return is_long or bool(len(self.values) and self.values.min() > 4e8)

    @property
    def numbers_rows(self) -> bool:
        is_titled = self.title and (known.COUNTER.fullmatch(self.text) or "#" in self.title)
        return bool(is_titled and not self.unit and (self.counts_up or self.text != "ping"))

    @property
    def is_named_a_delay(self) -> bool:
        if not _mentions_a_delay(self.title) or "#" in self.title:
            return False
        if known.DELAY.search(self.text):
            return True
        is_other = known.NOT_A_PING.search(self.text) or self.is_text
        return not is_other and bool(self.unit or not (self.counts_up or self.is_a_clock))

    @property
    def is_explained(self) -> bool:
        is_known = known.OTHER.fullmatch(self.text) or known.SEQUENCE.fullmatch(self.text)
        return bool(is_known or self.numbers_rows or self.counts_up or not len(self.values))


def _with_evidence(others: list[_Column]) -> list[_Column]:
    """The columns with the strongest kind of evidence that any has."""
    named = [x for x in others if x.is_named_a_delay]
    named = [x for x in named if not x.is_text] or named
    if named := [x for x in named if not known.STATISTIC.search(x.text)] or named:
        return named
    if with_units := [x for x in others if x.has_units and not known.NOT_A_DELAY.search(x.text)]:
        return [x for x in with_units if not x.is_a_clock]
    return [
        x
        for x in others
        if known.TIME.fullmatch(x.text) and len(x.values) and not x.is_a_clock
        if (len(x.values) > 2 and not x.rises)
        or (x.unit not in (None, 1) and all(y.is_explained for y in others if y is not x))
    ]


def _undecided(table: Table, others: list[_Column], found: list[_Column]) -> ValueError:
    listed = table.layout.listed()
    if len(found) > 1 and all(known.STATISTIC.search(x.text) for x in found):
        return ValueError(
            "its columns hold summaries, such as means, and a law needs single delays: record "
            f"one row for each probe, or pass --column with one of {listed}"
        )
    message = f"cannot tell which column holds the delays: pass --column with one of {listed}"
    ends = [[x for x in others if y.search(x.text)] for y in (known.SENT, known.RECEIVED)]
    if not found and all(ends):
        message += (
            f". For two times, pass --sent {ends[0][0].title!r} --received {ends[1][0].title!r}"
        )
    return ValueError(message)


def _delay(table: Table, columns: list[_Column], options: Options) -> tuple[int, ...]:
    layout = table.layout
    if options.sent is not None and options.received is not None:
        ends = (
            chosen(layout, options.sent, "--sent"),
            chosen(layout, options.received, "--received"),
        )
        if ends[0] == ends[1]:
            raise ValueError("--sent and --received name the same column")
        return ends
    if options.column is not None:
        return (chosen(layout, options.column, "--column"),)
    others = [x for x in columns if x.title or not layout.header]
    if len(others) == 1:
        only = others[0]
        is_number = (only.numbers_rows and only.text) or known.SEQUENCE.fullmatch(only.text)
        if not is_number and not re.search(r"\b(timestamp|ttl|bytes|jitter)\b", only.text):
            return (only.at,)
    found = _with_evidence(others)
    if len(found) != 1:
        raise _undecided(table, others, found)
    return (found[0].at,)


def roles(table: Table, options: Options) -> Roles:
    layout = table.layout
    columns = [_Column(table, at) for at in range(layout.width)]
    counts = [x.at for x in columns if known.COUNT.fullmatch(x.text)]
    if options.count_column is not None:
        asked = options.count_column
        counts = [] if asked == "none" else [chosen(layout, asked, "--count-column")]
    delay = _delay(table, [x for x in columns if x.at not in counts], options)
    counts = [at for at in counts if at not in delay]
    if len(counts) > 1:
        raise ValueError(
            "cannot tell which column holds the counts: pass --count-column with none or one of "
            + layout.listed()
        )
    rest = [x for x in columns if x.at not in (*delay, *counts)]
    hosts = (
        x.at for y in known.HOSTS for x in rest if y.fullmatch(plain(x.title.rpartition(".")[2]))
    )
    numbered = [] if counts else [x for x in rest if len(x.values)]
    sequence = next((x.at for x in numbered if known.SEQUENCE.fullmatch(x.text)), None)
    counter = next((x.at for x in numbered if x.numbers_rows), None)
    if options.sequence == "none":
        sequence = counter = None
    elif options.sequence is not None:
        if counts:
            raise ValueError("--sequence does not go with a histogram: pass --count-column none")
        sequence = chosen(layout, options.sequence, "--sequence")
    count = counts[0] if counts else None
    return Roles(
        delay,
        count,
        next(hosts, next((x.at for x in rest if x.are_addresses), None)),
        sequence,
        counter if sequence is None else None,
    )
