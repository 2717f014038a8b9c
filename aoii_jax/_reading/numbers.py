"""The numbers in one column of a table."""

import math
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from aoii_jax._base.words import named
from aoii_jax._reading.cells import parse_number, tidy
from aoii_jax._reading.table import Table


def _float_or_nan(cell: str) -> float:
    try:
        return math.nan if "_" in cell else float(cell)
    except ValueError:
        return math.nan


def plain_floats(cells: Sequence[str]) -> np.ndarray:
    """The cells that Python's `float` reads, as it does nearly all. NaN for the others."""
    try:
        values = np.array(list(map(_float_or_nan if "_" in "".join(cells) else float, cells)))
    except ValueError:
        values = np.array(list(map(_float_or_nan, cells)))
    return np.where(np.isfinite(values), values, np.nan)


class NumberReader:
    """Reads a column's cells by the decimal mark that the whole column shows."""

    def __init__(self, table: Table, at: int, read: list[str] | None = None) -> None:
        self.mark = table.mark(at, read)

    def exact(self, cell: str) -> tuple[Decimal, Fraction | None] | None:
        """The cell's number and its unit of time, if it is a number."""
        number = parse_number(tidy(cell))
        if number is None:
            return None
        if not self.mark and number.is_ambiguous:
            raise ValueError(
                f"the mark in {cell.strip()!r} may be for decimals or for thousands: pass "
                f"{named('decimal', 'point')} or {named('decimal', 'comma')}"
            )
        value = number.value(self.mark or ".")
        return None if value is None else (value, number.unit)

    def plain(self, cells: Sequence[str]) -> np.ndarray:
        """NaN for each cell that needs `exact`."""
        if self.mark != ".":
            cells = [x.replace(".", "?").replace(",", "." if self.mark else "?") for x in cells]
        return plain_floats(cells)

    def floats(self, cells: Sequence[str]) -> np.ndarray:
        """NaN for each cell that is no number. A unit after a number is not looked at."""
        values = self.plain(cells)
        rest = np.flatnonzero(np.isnan(values)).tolist()
        found = {cell: self.exact(cell) for cell in {cells[i] for i in rest}}
        values[rest] = [float(x[0]) if (x := found[cells[i]]) else math.nan for i in rest]
        return values
