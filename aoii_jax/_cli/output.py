"""What every command prints: tables for people and strict JSON for programs."""

import json
import math
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Annotated, Any

import typer

from aoii_jax._base.text import table, wrapped

Json = Annotated[bool, typer.Option("--json", help="Print strict JSON for programs.")]

_ARGUMENT = re.compile(
    r"`(price|budget|penalty|preempt|timeout|tau|slots?|t_max|one_way|order|method|m|tol|max_steps|"
    r'p|rise|fall|states)(?:="(\w+)")?`'
)


def as_options(text: str) -> str:
    """The library's words, with its arguments spelt as options."""

    def option(match: re.Match[str]) -> str:
        name = "n-states" if match[1] == "states" else match[1].replace("_", "-")
        return f"--{name} {match[2]}" if match[2] else f"--{name}"

    return _ARGUMENT.sub(option, text).replace("`as_dict()`", "--json")


def say(*paragraphs: str) -> None:
    if paragraphs:
        width = min(shutil.get_terminal_size().columns, 100)
        print(wrapped(paragraphs, width) if sys.stdout.isatty() else "\n".join(paragraphs))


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
    say(*table(header, rows))


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def show(result: Any, report: Callable[[Any], list[str]], as_json: bool) -> None:
    """Print what `solve` or `sensitivity` returned."""
    found = result.as_dict()
    found |= {name: list(map(as_options, found[name])) for name in ("warnings", "notes")}
    for warning in found["warnings"]:
        warn(warning)
    if as_json:
        return print_json(found)
    say(*map(as_options, report(result)))
