"""Turn a sweep's tables into a grid for each law, and find every mistake before any work."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from aoii_jax._base import checks
from aoii_jax._base.words import unknown
from aoii_jax._markov.optimal import MAX_M
from aoii_jax._model import families
from aoii_jax._model.arguments import BUDGET, MAX_T_MAX, PRICE, T_MAX, TAU
from aoii_jax._sweeps import catalogue, sources, sweep_file
from aoii_jax._sweeps.axes import Axis, check_keys, has_times, number, read_axis
from aoii_jax._sweeps.catalogue import Question
from aoii_jax._sweeps.laws import SweptLaw, name_of, read_law, read_timeout
from aoii_jax._sweeps.outputs import Variant
from aoii_jax._sweeps.sources import SweptSource
from aoii_jax._sweeps.sweep_file import shipped as shipped

# A sweep file, the name of a ready-made one, or the same tables as a dict.
Sweep: TypeAlias = str | os.PathLike[str] | Mapping[str, object]

MAX_SYSTEMS = 10**13
MAX_VALUES = 50_000_000  # along all the axes together

_RULE_M = 128  # part of a fingerprint, so it may not follow the solver's default
_SHARED = (PRICE, BUDGET, TAU, T_MAX)
_OF_THE_POLICY = ("price", "budget", "tau")


@dataclasses.dataclass(frozen=True)
class Grid:
    """One law's part of a sweep. An axis that was given as a number has no dimension."""

    name: str
    source: SweptSource
    law: SweptLaw
    axes: dict[str, np.ndarray]
    question: Question
    outputs: tuple[str, ...]

    @property
    def family(self) -> str:
        return self.law.family

    @property
    def overflow(self) -> str:
        return self.law.overflow

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(values.size for values in self.axes.values())

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(name for name, values in self.axes.items() if values.ndim)

    @property
    def lengths(self) -> tuple[int, ...]:
        """The shape of each output."""
        return tuple(self.axes[dim].size for dim in self.dims)

    @property
    def systems(self) -> int:
        return math.prod(self.shape)

    @property
    def solvers(self) -> set[str]:
        return catalogue.solvers(self.outputs, self.question)

    @property
    def width(self) -> int:
        """The longest that an update holds the link with no timeout."""
        return int(self.axes["t_max"].max()) if self.law.pmf is None else len(self.law.pmf)

    @property
    def timed_width(self) -> int:
        """The same under the timeouts."""
        timeouts = self.axes.get("timeout", np.array(math.inf))
        longest = np.where(timeouts < math.inf, timeouts, self.width).max()
        return int(longest if self.law.open_ended else min(longest, self.width))


@dataclasses.dataclass(frozen=True)
class Spec:
    grids: tuple[Grid, ...]
    variant: Variant | None
    m: int | None  # of the rules, for a source that is not symmetric
    as_json: str
    warnings: tuple[str, ...]
    files: tuple[Path, ...]  # all that was read
    left_out: tuple[str, ...]  # the axes that Condition 1 does not involve

    @property
    def systems(self) -> int:
        return sum(grid.systems for grid in self.grids)

    def fingerprint(self) -> str:
        """The same for any two files that ask for the same numbers, in any release."""
        digest = hashlib.sha256(json.dumps(self.variant).encode())
        for grid in self.grids:
            law = grid.law
            labels = [grid.name, law.family, law.overflow, law.lost, sorted(grid.outputs)]
            if grid.timed_width > grid.width:
                labels.append("open-ended")
            if grid.solvers & {"rule", "rule_timeout"}:
                labels.append(self.m)
            if grid.source.matrix is not None:
                # The last digits of a fitted matrix differ from one processor to another.
                labels.append([f"{x:.11g}" for x in grid.source.matrix.flat])
            digest.update(json.dumps([labels, list(grid.axes), grid.dims, grid.shape]).encode())
            for values in (*grid.axes.values(), *([] if law.pmf is None else [law.pmf])):
                digest.update(values.astype("<f8").tobytes())
        return digest.hexdigest()


@contextlib.contextmanager
def _within(where: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None


def load(sweep: Sweep, for_outputs: bool = True) -> Spec:
    """Without `for_outputs`, only the axes that tell one system from another are kept."""
    warnings: list[str] = []
    if isinstance(sweep, Mapping):
        return _parse(sweep, Path(), for_outputs, warnings)
    if not isinstance(sweep, str | os.PathLike):
        raise ValueError(f"a sweep is a path to a TOML file or a dict, got {sweep!r:.60}")
    path = sweep_file.locate(Path(sweep), warnings)
    tables = sweep_file.read(path, warnings)
    with _within(str(path)):
        spec = _parse(tables, path.parent, for_outputs, warnings)
    return dataclasses.replace(spec, files=(path, *spec.files))


def _parse(table: Mapping[str, Any], folder: Path, for_outputs: bool, warnings: list[str]) -> Spec:
    check_keys(table, ("outputs", "axes", "source", "laws", "mdp", "rule"), "the sweep")
    source, shared = _shared(table, folder, warnings)
    laws = _laws(table, source, shared, folder, warnings)
    left_out = () if for_outputs else tuple(name for name in _OF_THE_POLICY if name in shared)
    _check_size([axes for _, axes in laws.values()], shared.values(), left_out)

    values = {name: axis.values for name, axis in shared.items()}
    with jax.enable_x64(True):
        size = source.check(values)
    question = Question(source.family, size, "budget" in shared, "tau" in shared, "mdp" in table)
    _check_question(question, for_outputs)
    variables = [{*axes, *["lost"] * (law.pmf is not None)} for law, axes in laws.values()]
    wanted = catalogue.select(table.get("outputs"), variables, question)
    grids = []
    for (name, (law, axes)), outputs in zip(laws.items(), wanted, strict=True):
        with _within(f"law {name!r}"):
            kept = {key: axis.values for key, axis in axes.items() if key not in left_out}
            outputs = outputs if for_outputs else (catalogue.VERDICT,)
            grids.append(Grid(name, source, law, kept, question, outputs))
            if grids[-1].timed_width > MAX_T_MAX:
                raise ValueError(
                    f"its lost updates wait for the timeout, which may be {MAX_T_MAX:,} slots"
                )
    warnings += _unused_by_laws(table, grids)
    warnings += _unused_by_outputs(table, grids) if for_outputs else []

    files = (source.file, *(law.file for law, _ in laws.values()))
    return Spec(
        tuple(grids),
        _variant(table["mdp"]) if "mdp" in table else None,
        _rule_m(table.get("rule", {}), size),
        json.dumps(table, default=lambda x: x.tolist() if hasattr(x, "tolist") else _plain(x)),
        tuple(dict.fromkeys(warnings)),
        tuple(file for file in files if file is not None),
        left_out,
    )


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, range) else str(value)


def _shared(
    table: Mapping[str, Any], folder: Path, warnings: list[str]
) -> tuple[SweptSource, dict[str, Axis]]:
    """The source, and [axes] in their order. A timeout given as times is left to each law."""
    given = table.get("axes", {})
    for name, home in {
        "matrix": "[source]",
        **dict.fromkeys(families.PARAMETERS, "[[laws]]"),
    }.items():
        if isinstance(given, Mapping) and name in given:
            raise ValueError(f"{name} does not belong in [axes]: put it in a {home} table")
    check_keys(given, (*sources.PARAMETERS, *(x.name for x in _SHARED), "timeout"), "[axes]")
    if {"price", "budget"} <= set(given):
        raise ValueError("[axes] may have a price or a budget, but not both")
    source = sources.read_source(table.get("source"), given, folder, warnings)
    rules = (rule for rule in (*source.rules, *_SHARED) if rule.name in given)
    shared = {rule.name: read_axis(rule, given[rule.name]) for rule in rules}
    if "timeout" in given and not has_times(given["timeout"]):
        shared["timeout"] = read_timeout(given["timeout"], None)
    return source, shared


def _laws(
    table: Mapping[str, Any],
    source: SweptSource,
    shared: dict[str, Axis],
    folder: Path,
    warnings: list[str],
) -> dict[str, tuple[SweptLaw, dict[str, Axis]]]:
    """Each law by its name, with all of its axes."""
    tables = table.get("laws")
    if not isinstance(tables, list | tuple) or not tables:
        raise ValueError("the sweep needs at least one [[laws]] table")
    laws, seen = {}, set()
    for given in tables:
        if (name := name_of(given)).casefold() in seen:
            raise ValueError(f"the law name {name!r} is repeated (letter case does not count)")
        seen.add(name.casefold())
        with _within(f"law {name!r}"):
            law, own = read_law(given, source.slot, folder, warnings)
            axes = {key: axis for key, axis in shared.items() if key != "timeout"} | own
            if law.pmf is not None:
                axes.pop("t_max", None)  # such a law has its own
            elif "t_max" not in axes:
                raise ValueError("it needs t_max, in [axes] or of its own")
            if "timeout" in shared and "timeout" not in given:
                axes["timeout"] = shared["timeout"]
            elif "timeout" in (nearest := {**table.get("axes", {}), **given}):
                axes["timeout"] = read_timeout(nearest["timeout"], law.slot)
        laws[name] = law, axes
    return laws


def _check_size(
    laws: Sequence[Mapping[str, Axis]], shared: Iterable[Axis], left_out: Sequence[str]
) -> None:
    systems = sum(
        math.prod(axis.length for name, axis in axes.items() if name not in left_out)
        for axes in laws
    )
    if systems > MAX_SYSTEMS:
        raise ValueError(f"the sweep has {systems:,} systems, and may have {MAX_SYSTEMS:,}")
    values = sum(x.length for x in {*shared, *(axis for axes in laws for axis in axes.values())})
    if values > MAX_VALUES:
        raise ValueError(
            f"the axes have {values:,} values together, and may have {MAX_VALUES:,}: use coarser "
            "steps, or split the laws over several sweeps"
        )


def _check_question(question: Question, for_outputs: bool) -> None:
    if not for_outputs and question.source is not None:
        raise ValueError(
            "Condition 1 is about the paper's source, a p with two states. For this source, run "
            "a sweep with the output certified"
        )
    if question.budget and question.size is not None:
        raise ValueError(
            "a budget needs a symmetric source. For this one, sweep over price with the outputs "
            "aoii and rate, or give the budget to aoii solve"
        )


def _unused_by_laws(table: Mapping[str, Any], grids: Sequence[Grid]) -> list[str]:
    laws = list(zip(table["laws"], grids, strict=True))
    reasons = {
        "t_max": "each has its own. To cut a law's delays short, use timeout",
        "timeout": "each has its own",
    }
    return [
        f"no law uses {name} in [axes], since {reason}"
        for name, reason in reasons.items()
        if name in table.get("axes", {})
        and not any(name in grid.axes and name not in given for given, grid in laws)
    ]


def _unused_by_outputs(table: Mapping[str, Any], grids: Sequence[Grid]) -> list[str]:
    used = {
        x for grid in grids for y in grid.outputs for x in catalogue.depends_on(y, grid.question)
    }
    axes = (x for x in (*_OF_THE_POLICY, "timeout") if any(x in grid.axes for grid in grids))
    given = {**{x: x for x in axes}, **{x: f"[{x}]" for x in ("mdp", "rule") if x in table}}
    return [
        f"none of the outputs depends on {shown}: leave it out, or ask for one that does"
        for name, shown in given.items()
        if name not in used
    ]


def _rule_m(table: object, size: int | None) -> int | None:
    given = check_keys(table, ["m"], "[rule]")
    if "m" not in given and size is None:
        return None
    return checks.static_count("m", given.get("m", _RULE_M), MAX_M)


def _variant(table: object) -> Variant:
    from aoii_jax._model.penalties import parse_penalty
    from aoii_jax.mdp._solvers import MAX_STEPS, TOL

    given = check_keys(table, Variant._fields, "[mdp]")
    if "m" not in given:
        raise ValueError("[mdp] needs m, the cap on the AoII")
    variant = Variant(**given)
    if variant.method not in ("rvi", "pi"):
        raise unknown("method", variant.method, ("rvi", "pi"))
    parse_penalty(variant.penalty)
    return variant._replace(
        m=checks.static_count("m", variant.m),
        preempt=checks.flag("preempt", variant.preempt),
        tol=float(read_axis(TOL, number("tol", variant.tol)).values),
        max_steps=int(read_axis(MAX_STEPS, number("max_steps", variant.max_steps)).values),
    )
