"""Delays as the difference between a time of sending and a time of arrival."""

import functools
from collections.abc import Callable, Sequence
from fractions import Fraction

import numpy as np

from aoii_jax._base.words import named
from aoii_jax._reading.cells import tidy
from aoii_jax._reading.table import Table
from aoii_jax._reading.times import AmbiguousDates, Times, parse_times
from aoii_jax._reading.titles import unit_in
from aoii_jax.delays._probes import ReadOptions
from aoii_jax.delays._tables.cells import BLANK, lacks_unit, losses_of


def _parsed(
    cells: Sequence[str], unit: Fraction | None, place: Callable[[int], str], pairs: bool
) -> Times:
    """With `pairs`, the cells are times of sending and of arrival by turns. If day and month could
    be either way round, the order that gives the shorter delays is then taken."""
    parse = functools.partial(
        parse_times, cells, unit=unit, place=place, order_argument=None, unit_argument="unit"
    )
    try:
        return parse()
    except AmbiguousDates:
        if not pairs:
            raise
    readings = (parse(order=x) for x in ("dmy", "mdy"))
    return min(readings, key=lambda x: abs(x.ns[1::2] - x.ns[::2])[x.known[1::2]].sum(dtype=float))


def differences(
    table: Table,
    ends: Sequence[int],
    cells: list[list[str]],
    lines: list[int],
    failed: np.ndarray,
    options: ReadOptions,
) -> tuple[np.ndarray, list[str]]:
    """In nanoseconds. What was sent and has no time of arrival was lost."""

    def place(index: int) -> str:
        return f"{table.row_name} {lines[index]}"

    losses = losses_of(table, options)
    marked = {x for x in set(cells[1]) if (len(x) < 20 and not x[-1:].isdigit()) or options.markers}
    marked = {x for x in marked if tidy(x) in losses}
    arrivals = [
        "" if y or x in marked else x for x, y in zip(cells[1], failed.tolist(), strict=True)
    ]
    titles = [table.label(at) for at in ends]
    units = [options.unit or unit_in(title) for title in titles]
    if None in units or units[0] == units[1]:
        both = [""] * (2 * len(lines))
        both[::2], both[1::2] = cells[0], arrivals
        times = _parsed(both, units[0] or units[1], lambda i: place(i // 2), True)
        sent, received = (
            times._replace(ns=times.ns[i::2], known=times.known[i::2]) for i in (0, 1)
        )
    else:
        sent = _parsed(cells[0], units[0], place, False)
        received = _parsed(arrivals, units[1], place, False)
    if sent.guessed_unit:
        raise lacks_unit(table.described(ends[0]))
    delays = (received.ns - sent.ns).astype(float)
    for bad, why in (
        (received.known & ~sent.known, "has a time of arrival but none of sending"),
        (
            received.known & (delays < 0),
            "arrives before it was sent. Check that the two clocks agree, and the order of "
            f"{named('sent')} and {named('received')}. If its time marks a loss, pass it to "
            + named("loss_markers"),
        ),
    ):
        if bad.any():
            raise ValueError(f"{place(int(np.argmax(bad)))}: the probe {why}")
    return np.where(received.known, delays, np.where(sent.known, np.nan, BLANK)), list(sent.notes)
