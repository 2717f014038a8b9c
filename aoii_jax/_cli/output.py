"""What every command prints: tables for people and strict JSON for programs."""

import json
import math
import shutil
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import typer

Json = Annotated[bool, typer.Option("--json", help="Print strict JSON for programs.")]


class NoAnswer(Exception):
    """The input was good, but no result can be trusted. The message says what to change."""


def whole(threshold: float) -> float:
    return int(threshold) if math.isfinite(threshold) else threshold


def say(*paragraphs: str) -> None:
    width = min(shutil.get_terminal_size().columns, 100)
    for paragraph in paragraphs:
        print(
            textwrap.fill(paragraph, width, break_on_hyphens=False, break_long_words=False)
            if sys.stdout.isatty()
            else paragraph
        )


def plain(value: Any) -> Any:
    """`value` in JSON's own types: infinity becomes "inf" and NaN null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def print_json(result: Mapping[str, Any]) -> None:
    print(json.dumps(plain(result), allow_nan=False, indent=2))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A table whose cells are shown as they are, never read as markup and never cut short."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, title in enumerate(header):
        table.add_column(Text(title), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(f"{x:.6g}" if isinstance(x, float) else str(x)) for x in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
