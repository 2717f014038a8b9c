"""The cells of a column of delays, or of counts."""

import math
import re
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from aoii_jax._base.durations import MILLISECOND
from aoii_jax._base.words import named
from aoii_jax._reading.cells import parse_number, tidy
from aoii_jax._reading.numbers import NumberReader, plain_floats
from aoii_jax._reading.table import Table
from aoii_jax.delays._probes import ReadOptions
from aoii_jax.delays._tables.words import LOSS_WORDS, REMARK

# These stand among the delays for a blank cell and for a histogram's open bin. NaN is a loss.
BLANK, OVERFLOW = -1.0, -2.0
MOST_COUNTED = 10**15

_LARGEST = 1e18
_REMEMBERED = 1 << 20
_OPEN_BIN = re.compile(r"(>=?|≥) ?\d.*|\d[\d.,]* ?\w* ?\+|\+?inf|more|over(flows?)?|und größer")
_BIN = re.compile(r"[\[(]?\d[\d.]* ?(?:-|–|\.\.|to|, ) ?(\d[\d.]* ?[^\W\d]*)[\])]?|(?:<=|≤) ?(.*)")


def losses_of(table: Table, options: ReadOptions) -> frozenset[str]:
    """JSON's null, or a data frame's NaN, is how a program says that no reply came."""
    return LOSS_WORDS | options.markers | (set() if table.null is None else {table.null})


def lacks_unit(column: str) -> ValueError:
    return ValueError(f"{column} names no unit: pass {named('unit')} with s, ms, us or ns")


def _filled(
    values: np.ndarray,
    rest: np.ndarray,
    cells: Sequence[str],
    spell: Callable[[str], float],
    place: Callable[[int], str],
    known: dict[str, float],
) -> np.ndarray:
    """Fill in the `rest` of the values: those whose cells `float` could not read.

    `spell` is slow, and such cells tend to repeat, so its results are remembered in `known`.
    """
    if len(known) > _REMEMBERED:
        known.clear()
    indices = np.flatnonzero(rest).tolist()
    for index in indices:
        if cells[index] not in known:
            try:
                known[cells[index]] = spell(cells[index])
            except ValueError as error:
                raise ValueError(f"{place(index)}: {error}") from None
    values[indices] = [known[cells[index]] for index in indices]
    return values


class DelayCells:
    """Reads a column of delays, a batch at a time. `in_bins` says that it is a histogram's."""

    def __init__(
        self, table: Table, at: int, options: ReadOptions, unit: Fraction | None, in_bins: bool
    ) -> None:
        self.numbers, self.label = NumberReader(table, at), table.described(at)
        self.losses, self.unit, self.in_bins = losses_of(table, options), unit, in_bins
        markers = filter(None, map(parse_number, options.markers))
        self.lost_values = [float(x.value(self.numbers.mark or ".") or 0) for x in markers]
        self.known: dict[str, float] = {}
        self.has_ranges = False

    def read(
        self, cells: Sequence[str], failed: np.ndarray, place: Callable[[int], str]
    ) -> np.ndarray:
        """Where a status says that the probe failed, the cell may hold anything."""
        values = self.numbers.plain(cells)
        is_plain = (values >= 0) & (values < _LARGEST) & ~np.isin(values, self.lost_values)
        rest = ~(is_plain & (self.unit is not None)) & ~failed
        return _filled(values, rest, cells, self._spelt_out, place, self.known)

    def _spelt_out(self, cell: str) -> float:
        text = tidy(cell)
        if text in self.losses or (text and text.rstrip(".!") in self.losses - {""}):
            return math.nan
        if not text or (self.in_bins and REMARK.fullmatch(text)):
            return BLANK
        if self.in_bins and _OPEN_BIN.fullmatch(text):
            return OVERFLOW
        if self.in_bins and (edges := _BIN.fullmatch(text)):
            text, self.has_ranges = edges[1] or edges[2], True
        value, unit = self.numbers.exact(text) or (None, None)
        if value is not None and float(value) in self.lost_values:
            return math.nan
        if value is None or not 0 <= value < _LARGEST:
            cause = "not a delay" if value is None else "negative" if value < 0 else "too large"
            raise ValueError(
                f"{cell.strip()!r:.60} in {self.label} is {cause}. If it marks a lost packet, pass "
                f"it to {named('loss_markers')}"
            )
        if unit is None and self.unit is None:
            raise lacks_unit(self.label)
        return float(Fraction(value) * unit / (self.unit or MILLISECOND)) if unit else float(value)


def count_in(cell: str) -> float:
    number = parse_number(tidy(cell))
    if not tidy(cell):
        raise ValueError(
            f"the count is blank: write it, or 0, or pass {named('count_column', 'none')} if this "
            "is no histogram"
        )
    value = number.value(".") if number and not number.unit else None
    if number and number.is_ambiguous:  # counts are whole
        value = Decimal(number.sign + re.sub(r"\D", "", number.digits))
    if value is None or value != int(value) or not 0 <= value <= MOST_COUNTED:
        raise ValueError(f"the count {cell.strip()!r:.60} must be a whole number, 0 or more")
    return float(value)


def read_counts(
    cells: Sequence[str], unused: np.ndarray, mark: str, place: Callable[[int], str]
) -> np.ndarray:
    """`mark` is the decimal one, which settles what 1.000 and 1,000 are."""

    def spell(cell: str) -> float:
        return count_in(re.sub(rf"^\s*(\d+)[{mark}]000\s*$", r"\1", cell))

    values = plain_floats([x if x.strip().isdecimal() else "" for x in cells])
    rest = ~(values <= MOST_COUNTED) & ~unused
    return np.where(unused, 0, _filled(values, rest, cells, spell, place, {})).astype(np.int64)
