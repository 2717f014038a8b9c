"""One [[laws]] table: a family with axes of its own, a PMF, or measured delays."""

import dataclasses
import functools
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from aoii_jax._base import checks
from aoii_jax._base.durations import parse_duration
from aoii_jax._base.words import unknown
from aoii_jax._model import families
from aoii_jax._model.arguments import T_MAX, TIMEOUT
from aoii_jax._model.laws import check_one_pmf
from aoii_jax._sweeps.axes import Axis, check_keys, number, read_axis, slots_of
from aoii_jax.delays._reading import KEYWORDS

_COMMON = ("name", "family", "timeout")
_KEYS = {
    **{
        name: (x.parameter.name, "t_max", *["overflow"] * x.overflows)
        for name, x in families.FAMILIES.items()
    },
    "pmf": ("pmf", "lost"),
    "delays": ("delays", "slot", "t_max", "one_way", *KEYWORDS),
}


@dataclasses.dataclass(frozen=True)
class SweptLaw:
    family: str
    overflow: str = "deliver"
    pmf: np.ndarray | None = None
    lost: float = 0.0
    slot: str | None = None
    file: Path | None = None
    # Nothing says how long its lost updates hold the link, so they wait for any timeout.
    open_ended: bool = False


def name_of(law: object) -> str:
    known = dict.fromkeys([*_COMMON, *(key for keys in _KEYS.values() for key in keys)])
    table = check_keys(law, known, "[[laws]]")
    name = table.get("name", table.get("family"))
    if not isinstance(name, str) or not name.strip():
        raise ValueError(f"each of [[laws]] needs a name in quotes, got {name!r}")
    # The name becomes a folder in the store.
    if re.search(r"[/\\]|^(\.|__|[A-Za-z]:|zarr\.json$)", name):
        raise ValueError(
            f"the law name {name!r} looks like a path: it may not hold / or \\, or begin with a "
            "dot, two underscores or a drive letter"
        )
    if not name.isprintable() or name != name.strip() or len(name.encode()) > 200:
        raise ValueError(
            f"the law name {name!r:.60} must be printable, up to 200 bytes, with no space at "
            "its ends"
        )
    return name


def read_law(
    table: Mapping[str, Any], source_slot: str | None, folder: Path, warnings: list[str]
) -> tuple[SweptLaw, dict[str, Axis]]:
    """The law, and its own axes but for the timeout."""
    family = table.get("family", next((key for key in ("pmf", "delays") if key in table), None))
    family = family.replace("-", "_") if isinstance(family, str) else family
    if not isinstance(family, str) or family not in _KEYS:
        raise unknown("family", family, _KEYS)
    check_keys(table, (*_COMMON, *_KEYS[family]), f"a {family} law")
    if (required := _KEYS[family][0]) not in table:
        raise ValueError(f"a {family} law needs {required}")

    if family == "delays":
        return _measured(table, source_slot, folder, warnings), {}
    if family == "pmf":
        pmf, lost = checks.host_array("pmf", table["pmf"]), number("lost", table.get("lost", 0))
        check_one_pmf(pmf, lost)
        return SweptLaw("pmf", pmf=pmf.astype(float), lost=lost, slot=source_slot), {}
    rules = (T_MAX, families.FAMILIES[family].parameter)
    axes = {rule.name: read_axis(rule, table[rule.name]) for rule in rules if rule.name in table}
    families.discards(overflow := table.get("overflow", "deliver"))
    return SweptLaw(family, overflow, slot=source_slot), axes


def read_timeout(given: object, slot: str | None) -> Axis:
    return read_axis(TIMEOUT, given, functools.partial(slots_of, slot))


def _measured(
    table: Mapping[str, Any], source_slot: str | None, folder: Path, warnings: list[str]
) -> SweptLaw:
    from aoii_jax import delays

    slot = table.get("slot", source_slot)
    if slot is None or not isinstance(table["delays"], str | os.PathLike):
        raise ValueError('it needs delays = "FILE" and a slot, such as slot = "10ms"')
    if source_slot and parse_duration("slot", slot) != parse_duration("slot", source_slot):
        raise ValueError(
            f"its slot is {slot}, and that of the source is {source_slot}: give both the same slot"
        )
    file = folder / table["delays"]
    samples = delays.read(file.absolute(), **{key: table[key] for key in KEYWORDS if key in table})
    t_max = table.get("t_max")
    slotted = delays.to_slots(samples, slot, t_max=t_max, one_way=table.get("one_way", False))
    warnings.extend(f"{table['delays']}: {warning}" for warning in samples.warnings)
    open_ended = t_max is None and slotted.lost > 0
    return SweptLaw("pmf", "deliver", slotted.pmf, slotted.loss, slot, file, open_ended)
