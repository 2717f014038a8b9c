"""One cell of a table: a number in any of its spellings."""

import re
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

from aoii_jax._base.durations import UNITS

_NUMBER = re.compile(r"<? ?([-+−]?)([.,]?\d[\d.,'’ ]{0,40}?)(e[-+]?\d{1,2})? ?([^\W\d]*)")
_SPACERS = str.maketrans(dict.fromkeys("'’", " "))
_GROUPED = re.compile(r"[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*")


class Number(NamedTuple):
    sign: str
    digits: str  # with its marks, whose meaning may depend on the rest of the column
    exponent: str
    unit: Fraction | None

    @property
    def is_ambiguous(self) -> bool:
        """As 1,234 and 1.234 are."""
        return not self.exponent and bool(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", self.digits))

    @property
    def decimal_mark(self) -> str | None:
        """The mark that this number shows to be the decimal one, if it shows any."""
        marks = re.findall(r"[.,]", self.digits)
        if not marks or self.is_ambiguous:
            return None
        return str({".": ",", ",": "."}[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1])

    def value(self, column_mark: str) -> Decimal | None:
        whole, _, fraction = self.digits.partition(self.decimal_mark or column_mark)
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        if not (whole + fraction).isdecimal():
            return None
        return Decimal(f"{self.sign}{whole}.{fraction}{self.exponent}")


def tidy(cell: str) -> str:
    """Without the spaces, case and apostrophe that a spreadsheet may have added."""
    return cell.strip().strip("\x1a").lstrip("'").casefold()


def plain_number(cell: str) -> str | None:
    """One spelling for 1, 1.0 and 1,00. With three decimals, a comma may mark thousands."""
    if not re.fullmatch(r"[-+]?\d{1,30}(\.\d{0,30}|,(\d\d?|\d{4,30}))?(e[-+]?\d\d?)?", cell):
        return None
    return f"{(Decimal(cell.replace(',', '.')) + 0).normalize():f}"


def key_of(cell: str) -> str:
    """What two cells share if they are the same word or the same number."""
    return plain_number(tidy(cell)) or tidy(cell)


def parse_number(text: str) -> Number | None:
    match = _NUMBER.fullmatch(text)
    if match is None or (match[4] and match[4] not in UNITS):
        return None
    sign, digits = match[1].replace("−", "-"), match[2].translate(_SPACERS).strip()
    number = Number(sign, digits, match[3] or "", UNITS.get(match[4]))
    return number if number.value(".") is not None else None
