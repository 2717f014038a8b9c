"""What both readers take from their caller, and how they list things in a message."""

from collections.abc import Iterable, Sequence

from aoii_jax._base.words import unknown


def decimal_mark(name: str | None) -> str | None:
    if name not in (None, "point", "comma"):
        raise unknown("decimal mark", name, ("point", "comma"))
    return {"point": ".", "comma": ",", None: None}[name]


def as_texts(given: object) -> list[str]:
    """An argument that may be None, one word or number, or several."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(map(str, given))
    return [] if given is None else [str(given)]


def listed(cells: Iterable[str]) -> str:
    """A column's distinct values, for a user to choose from."""
    return first_few([f"{name!r:.80}" for name in sorted(set(map(str.strip, cells)))], 12)


def first_few(items: Sequence[str], limit: int, separator: str = ", ") -> str:
    """As "a, b and 3 more"."""
    shown = separator.join(items[:limit])
    return f"{shown} and {len(items) - limit:,} more" if len(items) > limit else shown
