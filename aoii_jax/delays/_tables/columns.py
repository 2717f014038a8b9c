"""Which column holds what. A column is taken for the delays only on evidence."""

import re
from typing import NamedTuple

import numpy as np

from aoii_jax._base.words import named
from aoii_jax._reading.cells import tidy
from aoii_jax._reading.columns import Column, best_titled, chosen, place_of, undecided
from aoii_jax._reading.layout import Vocabulary
from aoii_jax._reading.table import Table
from aoii_jax._reading.titles import unit_in, without_unit
from aoii_jax._reading.wording import listed
from aoii_jax.delays._formats.addresses import addresses
from aoii_jax.delays._probes import ReadOptions
from aoii_jax.delays._tables import words as known


class DelayColumns(NamedTuple):
    """Places in the table, from 0. `delay` has one, or the two of sending and arrival."""

    delay: tuple[int, ...]
    counts: int | None
    host: int | None
    numbers: int | None  # of the probes, or perhaps only of the rows
    is_sequence: bool  # whether their title, or the user, says that they number the probes


def _mentions_a_delay(title: str) -> bool:
    text = without_unit(title)
    mentions = known.DELAY.search(text) or known.PING.search(text)
    return bool(mentions) and not known.NOT_A_DELAY.search(text)


def may_name_a_delay(title: str) -> bool:
    return _mentions_a_delay(title) or bool(
        known.TIME.fullmatch(without_unit(title)) and unit_in(title)
    )


def names_a_host(title: str) -> bool:
    return any(re.fullmatch(x, without_unit(title.rpartition(".")[2])) for x in known.HOSTS)


def vocabulary(markers: frozenset[str]) -> Vocabulary:
    losses = (known.LOSS_WORDS | markers) - {""}
    return Vocabulary(
        _mentions_a_delay, losses.__contains__, lambda x: bool(known.REMARK.fullmatch(tidy(x)))
    )


class _Candidate(Column):
    """A column, with the signs that it does or does not hold delays."""

    def __init__(self, table: Table, at: int, losses: frozenset[str]) -> None:
        super().__init__(table, at, rows=200)
        self.has_units = bool(self.numbers) and all(x.unit for x in self.numbers)
        self.is_text = bool(self.cells) and not self.numbers and losses.isdisjoint(self.cells)

    @property
    def counts_up(self) -> bool:
        steps = np.diff(self.values)
        return bool(len(steps) and not (self.values % 1).any() and np.mean(steps == 1) >= 0.5)

    @property
    def is_a_clock(self) -> bool:
        is_long = self.is_ordered and (len(set(self.values)) >= 8 or self.values[0] == 0)
        return is_long or bool(len(self.values) and self.values.min() > 4e8)

    @property
    def numbers_rows(self) -> bool:
        is_titled = self.title and (known.COUNTER.fullmatch(self.name) or "#" in self.title)
        return bool(is_titled and not self.unit and (self.counts_up or self.name != "ping"))

    @property
    def is_named_a_delay(self) -> bool:
        if not _mentions_a_delay(self.title) or "#" in self.title:
            return False
        if known.DELAY.search(self.name):
            return True
        is_other = known.NOT_A_PING.search(self.name) or self.is_text
        return not is_other and bool(self.unit or not (self.counts_up or self.is_a_clock))

    @property
    def is_explained(self) -> bool:
        """Whether it plainly holds something else than delays."""
        is_known = known.OTHER.fullmatch(self.name) or known.SEQUENCE.fullmatch(self.name)
        return bool(is_known or self.numbers_rows or self.counts_up or not len(self.values))


def _with_evidence(others: list[_Candidate]) -> list[_Candidate]:
    """The columns with the strongest kind of evidence that any has."""
    titled = [x for x in others if x.is_named_a_delay]
    titled = [x for x in titled if not x.is_text] or titled
    if titled:
        return [x for x in titled if not known.STATISTIC.search(x.name)] or titled
    if with_units := [x for x in others if x.has_units and not known.NOT_A_DELAY.search(x.name)]:
        return [x for x in with_units if not x.is_a_clock]
    return [
        x
        for x in others
        if known.TIME.fullmatch(x.name) and len(x.values) and not x.is_a_clock
        if (len(x.values) > 2 and not x.is_ordered)
        or (x.unit not in (None, 1) and all(y.is_explained for y in others if y is not x))
    ]


def _undecided(table: Table, others: list[_Candidate], found: list[_Candidate]) -> ValueError:
    if len(found) > 1 and all(known.STATISTIC.search(x.name) for x in found):
        return ValueError(
            "its columns hold summaries, such as means, and a law needs single delays: record "
            f"one row for each probe, or pass {named('column')} with one of {table.listed()}"
        )
    sent, received = ([x for x in others if y.search(x.name)] for y in (known.SENT, known.RECEIVED))
    if found or not (sent and received):
        return undecided(table, "delays", "column")
    ends = f"{sent[0].title!r} to {named('sent')} and "
    ends += f"{received[0].title!r} to {named('received')}"
    return undecided(table, "delays", "column", f". For two times, pass {ends}")


def _delay(table: Table, columns: list[_Candidate], options: ReadOptions) -> tuple[int, ...]:
    if options.sent is not None and options.received is not None:
        ends = chosen(table, options.sent, "sent"), chosen(table, options.received, "received")
        if ends[0] == ends[1]:
            raise ValueError(f"{named('sent')} and {named('received')} name the same column")
        return ends
    if (
        column := table.implied.get("column") if options.column is None else options.column
    ) is not None:
        return (chosen(table, column, "column"),)
    others = [x for x in columns if x.title or not table.header]
    if len(others) == 1:
        only = others[0]
        is_number = (only.numbers_rows and only.name) or known.SEQUENCE.fullmatch(only.name)
        if not is_number and not re.search(r"\b(timestamp|ttl|bytes|jitter)\b", only.name):
            return (only.at,)
    found = _with_evidence(others)
    if len(found) != 1:
        raise _undecided(table, others, found)
    return (found[0].at,)


def _check_one_series(table: Table, columns: list[_Candidate], options: ReadOptions) -> None:
    """Different metrics are never pooled. What may be only a label for some rows gets a warning."""
    picked = {place_of(table, x.column) for x in options.where}
    for column in (x for x in columns if x.at not in picked):
        is_sure = column.is_text and known.METRIC.fullmatch(column.name)
        repeats = 2 * len(set(column.cells)) <= len(column.cells)
        if is_sure or (repeats and known.PERHAPS_METRIC.fullmatch(column.name)):
            names = {x.strip() for _, (cells,) in table.batches(column.at) for x in set(cells)}
            remedy = (
                f"pass {named('where', column.title + '=NAME')} with one of {listed(names - {''})}"
            )
            if (count := len(names - {""})) > 1 and is_sure:
                raise ValueError(f"{column.title!r} names {count:,} series: {remedy}")
            if count > 1:
                table.notes.append(f"{count:,} series were pooled into one law: {remedy}")


def find_columns(table: Table, options: ReadOptions) -> DelayColumns:
    losses = known.LOSS_WORDS | options.markers
    columns = [_Candidate(table, at, losses) for at in range(table.width)]
    _check_one_series(table, columns, options)
    counts = [x.at for x in columns if known.COUNT.fullmatch(x.name)]
    if options.count_column is not None:
        asked = options.count_column
        counts = [] if asked == "none" else [chosen(table, asked, "count_column")]
    delay = _delay(table, [x for x in columns if x.at not in counts], options)
    counts = [at for at in counts if at not in delay]
    if len(counts) > 1:
        raise undecided(table, "counts", "count_column", ", or with none")
    rest = [x for x in columns if x.at not in (*delay, *counts)]
    hosts = best_titled(rest, known.HOSTS, "last_name") or [
        x for x in rest if len(set(x.cells)) > 1 and all(addresses(y) == [y] for y in x.cells)
    ]
    numbered = [] if counts else [x for x in rest if len(x.values)]
    sequence = next((x.at for x in numbered if known.SEQUENCE.fullmatch(x.name)), None)
    counter = next((x.at for x in numbered if x.numbers_rows), None)
    if options.sequence == "none":
        sequence = counter = None
    elif options.sequence is not None:
        if counts:
            raise ValueError(
                f"{named('sequence')} does not go with a histogram: pass "
                + named("count_column", "none")
            )
        sequence = chosen(table, options.sequence, "sequence")
    numbers = counter if sequence is None else sequence
    count, host = counts[0] if counts else None, hosts[0].at if hosts else None
    return DelayColumns(delay, count, host, numbers, sequence is not None)
