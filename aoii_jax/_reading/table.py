"""Go through a table's rows, and tell what its columns' decimal marks are."""

import functools
import itertools
import operator
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from aoii_jax._base.words import unknown
from aoii_jax._reading.cells import marks_shown, parse_number, tidy
from aoii_jax._reading.layout import Layout, Vocabulary, detect, is_comment, is_rule, split
from aoii_jax._reading.opening import Text

_BATCH = 1 << 9  # few enough rows to be gone before the garbage collector looks at them twice
_BATCHES = 16
_MOST_REMARKS = 10_000

Rows = tuple[Sequence[int], list[list[str]]]


class Batch(NamedTuple):
    lines: list[int]  # the number of each row's line
    columns: list[list[str]]  # the cells as written


def decimal_mark(name: str | None) -> str | None:
    if name not in (None, "point", "comma"):
        raise unknown("decimal mark", name, ("point", "comma"))
    return {"point": ".", "comma": ",", None: None}[name]


class Table:
    """Attributes:
    remarks: the comments, and the rows that the vocabulary sets aside, with their lines' numbers.
    empty_rows: how many lie between rows of data. Both are known after a pass over the batches.
    """

    row_name = "line"

    def __init__(
        self,
        text: Text,
        known: Vocabulary,
        decimal: str | None = None,
        layout: Layout | None = None,
    ) -> None:
        """`decimal` is "." or ",", if the user gave it."""
        self.text, self.known, self.decimal = text, known, decimal
        self.layout = layout or detect(text.head, known, decimal)
        self.remarks: list[tuple[int, list[str]]] = []
        self.empty_rows = 0

    def preamble(self) -> list[str]:
        """The lines above the header."""
        above = [line for number, line in self.text.head if number < self.layout.first_line]
        return above[:-1] if self.layout.header else above

    def _rows(self) -> Iterator[Rows]:
        done = self.layout.first_line - 1
        reader = split(itertools.islice(self.text.lines(), done, None), self.layout.delimiter)
        while rows := list(itertools.islice(reader, _BATCH)):
            lines: Sequence[int] = range(done + 1, done + 1 + len(rows))
            read = getattr(reader, "line_num", None)
            if read and read + self.layout.first_line - 1 != lines[-1]:  # a cell spans lines
                spans = (1 + "".join(row).count("\n") for row in rows)
                lines = list(itertools.accumulate(spans, initial=done))[1:]
            done = lines[-1]
            yield lines, rows

    @functools.cached_property
    def _header(self) -> list[str]:
        return [tidy(title) for title in self.layout.header or []]

    def _is_aside(self, first: str) -> bool:
        return is_comment(first) or self.known.is_remark(first)

    def _is_regular(self, rows: list[list[str]]) -> bool:
        """Whether all are plainly rows of data."""
        if set(map(len, rows)) != {self.layout.width}:
            return False
        firsts = list(map(operator.itemgetter(0), rows))
        if min(firsts) >= "0" and max(firsts) < ":":
            return True
        return not any(
            not re.search(r"\w", x) or [tidy(x)] == self._header[:1] or self._is_aside(x)
            for x in set(firsts)
        )

    def _is_data(self, line: int, row: list[str], remarks: list[tuple[int, list[str]]]) -> bool:
        if not row[0][:1].isdigit():
            if self._is_aside(row[0]):
                remarks += [(line, row)] * (len(remarks) < _MOST_REMARKS)
                return False
            if self._header[-1:] == [tidy(row[-1])] and list(map(tidy, row)) == self._header:
                return False
            if is_rule("".join(row)):
                return False
        width = self.layout.width
        if len(row) > width and "".join(row[width:]).strip():
            raise ValueError(f"line {line}: it has {len(row)} cells, where the table has {width}")
        return True

    def _data(self, columns: Sequence[int]) -> Iterator[Rows]:
        width, remarks = self.layout.width, list[tuple[int, list[str]]]()
        empty, waiting, begun = 0, 0, False
        for lines, rows in self._rows():
            if not waiting and self._is_regular(rows):
                begun = True
                yield lines, rows
                continue
            numbers, kept = [], []
            for line, row in zip(lines, rows, strict=True):
                if not "".join(row).strip(" \t\x1a"):
                    waiting += begun
                elif self._is_data(line, row, remarks):
                    if len(row) < width and self.layout.delimiter == " " and columns[0] < width - 1:
                        raise ValueError(
                            f"line {line}: it has {len(row)} of {width} cells, and spaces do not "
                            "show which is blank"
                        )
                    numbers.append(line)
                    kept.append(row + [""] * (width - len(row)))
                    empty, waiting, begun = empty + waiting, 0, True
            yield numbers, kept
        self.remarks, self.empty_rows = remarks, empty

    def batches(self, *columns: int) -> Iterator[Batch]:
        """Some columns, many rows at a time. Empty rows, remarks and headers are left out."""
        data = self._data(columns)
        for first in data:
            batch = Batch([], [[] for _ in columns])
            for lines, rows in itertools.chain([first], itertools.islice(data, _BATCHES - 1)):
                batch.lines.extend(lines)
                for cells, at in zip(batch.columns, columns, strict=True):
                    cells.extend(map(operator.itemgetter(at), rows))
            if batch.lines:
                yield batch

    @functools.cached_property
    def _first_rows(self) -> list[list[str]]:
        return [
            row
            for row in next(self._rows(), ((), []))[1]
            if "".join(row).strip() and not self._is_aside(row[0]) and not is_rule("".join(row))
            if list(map(tidy, row)) != self._header
        ]

    def sample(self, at: int) -> list[str]:
        """A column's cells in the first rows."""
        return [row[at] for row in self._first_rows if at < len(row)]

    def mark(self, at: int, read: list[str] | None = None) -> str:
        """A column's decimal mark, or "" if its cells leave that open. Passing the cells, if they
        are `read` already, saves a pass."""
        if self.decimal:
            return self.decimal
        if self._doubts_points(at):
            return ""
        if not self.text.may_hold('"' if self.layout.delimiter == "," else ","):
            return "."
        shown, has_commas = set[str](), False
        for cells in [read] if read else (x.columns[0] for x in self.batches(at)):
            joined = "".join(cells)
            has_commas = has_commas or ("," in joined and any(map(_has_comma, cells)))
            for mark in ",.":
                if mark in joined and mark not in shown:
                    for cell in (x for x in cells if mark in x):
                        shown |= marks_shown([cell])
                        if mark in shown:
                            break
        if not has_commas:
            return "."
        if not shown and self.layout.delimiter == ";":
            return ","  # the reason to separate with semicolons
        return shown.pop() if len(shown) == 1 else ""

    def _doubts_points(self, at: int) -> bool:
        """Between semicolons, 1.000 beside 500 may well be a thousand."""
        if self.layout.delimiter != ";":
            return False
        numbers = [x for cell in self.sample(at) if (x := parse_number(tidy(cell)))]
        pointed = [x for x in numbers if "." in x.digits]
        mixed = 0 < len(pointed) < len(numbers) and not any("," in x.digits for x in numbers)
        return mixed and all(x.is_ambiguous for x in pointed)


def _has_comma(cell: str) -> bool:
    return "," in cell and parse_number(tidy(cell)) is not None
