"""From rows that each cover a stretch of time, such as an activity or a held trigger, to spells."""

import re
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from aoii_jax._base.durations import ALL_UNITS, SECOND, number_and_unit
from aoii_jax._base.words import counted
from aoii_jax._reading.numbers import NumberReader
from aoii_jax.states._labels import NO_READING
from aoii_jax.states._timeline import Timeline, spells_of

_CLOCK = re.compile(r"(?:(\d{1,5}) days?,? )?(\d{1,6}):(\d\d):(\d\d(?:\.\d+)?)")


def durations(
    cells: Sequence[str], numbers: NumberReader, unit: Fraction, place: Callable[[int], str]
) -> np.ndarray:
    """In nanoseconds, with NaN for a blank. `unit` is that of a bare number."""
    seconds = numbers.plain(cells) * float(unit)
    for index in np.flatnonzero(np.isnan(seconds)).tolist():
        number, word = number_and_unit(cell := cells[index].strip())
        if clock := _CLOCK.fullmatch(cell):
            seconds[index] = np.dot([float(x or 0) for x in clock.groups()], [86_400, 3600, 60, 1])
        elif not word or word in ALL_UNITS:
            seconds[index] = numbers.floats([number])[0] * float(ALL_UNITS.get(word, unit))
        if np.isnan(seconds[index]) and cell.casefold() not in NO_READING:
            raise ValueError(
                f"{place(index)}: {cell!r:.60} is not a duration, such as 90, 1.5min or 00:01:30"
            )
    if (too_long := abs(seconds) > 1e9).any():
        raise ValueError(f"{place(int(np.argmax(too_long)))}: the duration is over 30 years")
    return np.asarray((seconds * SECOND).round())


def usable(lengths: np.ndarray, place: Callable[[int], str], notes: list[str]) -> np.ndarray:
    """Which intervals last some time. The others are reported."""
    faults = {"is missing": np.isnan(lengths), "is the start": lengths == 0}
    for what, bad in (faults | {"comes before the start": lengths < 0}).items():
        if bad.any():
            first = place(int(np.argmax(bad)))
            notes.append(f"left out {counted(bad.sum(), 'row')} whose end {what}, first at {first}")
    if not (lengths > 0).any():
        raise ValueError("no row ends after it starts")
    return np.asarray(lengths > 0)


def timeline(
    states: np.ndarray, starts: np.ndarray, ends: np.ndarray, off: int, max_gap: int | None
) -> Timeline:
    """The record from the first start to the last end, with the state `off` between intervals.

    Overlapping intervals of one state join. Where two states overlap, the later one holds.
    """
    edges, order = np.unique([starts, ends]), np.argsort(starts, kind="stable")
    held, since = np.full(len(edges), off), np.full(len(edges), edges[0])
    covers = np.zeros(len(edges), int)
    for state in np.unique(states):
        own = order[states[order] == state]
        last = np.searchsorted(starts[own], edges, "right") - 1  # the last to begin, at each edge
        is_on = (last >= 0) & (np.maximum.accumulate(ends[own])[last] > edges)
        wins = is_on & (starts[own][last] >= since)
        held[wins], since[wins], covers = state, starts[own][last[wins]], covers + is_on
    lengths = np.append(np.diff(edges), 0)
    if max_gap is not None:
        held[(covers == 0) & (lengths > max_gap)] = -1
    if off not in held[:-1]:  # the intervals leave no room between them, so there is no such state
        held[-1] = -1
    clashes = int(np.sum(np.diff(covers > 1, prepend=False) & (covers > 1)))
    note = f"different states overlap {counted(clashes, 'time')}: the one that began last was taken"
    spells = spells_of(held, edges, np.zeros(len(edges) - 1, bool), lengths)
    return Timeline(spells, "changes", None, [note] if clashes else [])
