"""Find where a table of states begins.

Among delays, a line of words is a header. Among states it may be data, since any word can be a
state. So where numbers and times do not settle it, a header is known by never coming again.
"""

import re
from collections.abc import Sequence

from aoii_jax._reading import layout
from aoii_jax._reading.cells import parse_number, tidy
from aoii_jax._reading.layout import TextLayout, Vocabulary, cells_of, detect, is_comment, is_rule
from aoii_jax._reading.opening import Text
from aoii_jax._reading.times import is_time

Lines = Sequence[tuple[int, str]]


def _is_sure(row: Sequence[str]) -> bool:
    return any(parse_number(tidy(cell)) or is_time(cell.strip()) for cell in row)


def _recurs(text: Text, line: str) -> bool:
    return sum(f"\n{block}\n".count(f"\n{line}\n") for block in text.blocks()) > 1


def _from_words(text: Text, head: Lines, found: TextLayout, known: Vocabulary) -> TextLayout:
    """The header is a known title, or else the last of the first rows that never come again."""
    rows = [(n, x, row) for n, x in head if len(row := cells_of(x, found.delimiter)) == found.width]
    keys = [list(map(tidy, row)) for *_, row in rows]
    header, in_data = None, False
    for i, (_, line, row) in enumerate(rows):
        if keys[i] in keys[i + 1 : i + 2] or _is_sure(row):
            break
        if any(known.is_title(cell.strip()) for cell in row):
            header = i
            break
        again = any(x == y for key in keys[i + 1 :] for x, y in zip(keys[i], key, strict=True) if x)
        in_data = in_data or again or any(map(known.is_value, keys[i])) or _recurs(text, line)
        header = header if in_data else i
    if header is None:
        return found._replace(header=None, first_line=rows[0][0]) if rows else found
    return layout.under_header(found.delimiter, rows[header][2], rows[header][:2])


def layout_of(text: Text, known: Vocabulary, decimal: str | None) -> TextLayout:
    head = [x for x in text.head if not (is_comment(x[1]) or is_rule(x[1]))] or text.head
    # An epoch and a state, and not one number with a decimal comma.
    if all(re.fullmatch(r"\d{9,},\d+", line.strip()) for _, line in head):
        decimal = decimal or "."
    found = detect(text.head, known, decimal)
    rows = [cells_of(line, found.delimiter) for _, line in head]
    sure = 2 * sum(map(_is_sure, rows)) > len(rows)
    above = [line for number, line in head if number < found.first_line]
    is_title = len(set(above)) == len(above)
    if found.delimiter == " " and not sure:
        found = found._replace(delimiter="", width=1)
    elif (
        sure
        and is_title
        and (found.width > 1 or len({line for _, line in head}) > len(head) / 2 > 10)
    ):
        return found
    return _from_words(text, head, found, known)
