"""Plain text for people: tables, paragraphs and counts. Nothing here imports JAX."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence


def _columns_taken(text: str) -> int:
    wide = sum(unicodedata.east_asian_width(x) in "WF" for x in text)
    return len(text) + wide - sum(map(bool, map(unicodedata.combining, text)))


def printable(text: object) -> str:
    """Users' words, with anything that a terminal would obey spelt out."""
    return "".join(x if x.isprintable() else repr(x)[1:-1] for x in str(text))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> list[str]:
    """Lines that begin with a space. Cells are shown as they are, and never cut short."""
    lines = [
        [
            ("-" if math.isnan(x) else f"{x:.6g}") if isinstance(x, float) else printable(x)
            for x in row
        ]
        for row in (header, *rows)
    ]
    widths = [max(map(_columns_taken, column)) for column in zip(*lines, strict=True)]

    def aligned(cells: list[str]) -> str:
        gaps = [" " * (width - _columns_taken(x)) for x, width in zip(cells, widths, strict=True)]
        rest = (gap + x for gap, x in zip(gaps[1:], cells[1:], strict=True))
        return " " + "   ".join([cells[0] + gaps[0], *rest]).rstrip()

    return ["", *map(aligned, lines), ""]


def wrapped(paragraphs: Iterable[str], width: int) -> str:
    """A line that begins with a space is part of a table or a list, and stays whole."""
    return "\n".join(
        line
        if line.startswith(" ")
        else textwrap.fill(line, width, break_on_hyphens=False, break_long_words=False)
        for line in paragraphs
    )


def rounded(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}'):,.12g}"
