"""What every command prints: tables for people and strict JSON for programs."""

import json
import math
import shutil
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import typer

from aoii_jax._base.text import Block, TextTable, wrapped

Json = Annotated[bool, typer.Option("--json", help="Print strict JSON for programs.")]


def say(*blocks: Block) -> None:
    if blocks:
        width = min(shutil.get_terminal_size().columns, 100)
        print(wrapped(blocks, width if sys.stdout.isatty() else None))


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
    say(TextTable(header, list(rows)))


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
