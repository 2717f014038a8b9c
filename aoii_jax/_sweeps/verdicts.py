"""Check Condition 1 over a sweep's grid, keeping only counts and a few systems."""

import functools
import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._sweeps.execution import Progress, Runner
from aoii_jax._sweeps.outputs import VERDICT
from aoii_jax._sweeps.plan import Chunk, make_plans
from aoii_jax._sweeps.spec import Grid, Source, Spec, load, shipped

FAILURES_KEPT = 10


class Verdicts(NamedTuple):
    """Where Condition 1 holds. A system is a dict of its law's name, its axes and its margin.

    Attributes:
        holds, ties, fails: counts. Ties are among those that hold, and have a margin of 0.
        worst: the system with the smallest margin.
        tightest: the same among those that are not ties, or None.
        first_failures: up to 10, in the grid's order.
        laws: the same for each law, by name.
    """

    systems: int
    holds: int
    ties: int
    fails: int
    worst: dict[str, Any]
    tightest: dict[str, Any] | None
    first_failures: list[dict[str, Any]]
    laws: Mapping[str, "Verdicts"]


class _Found(NamedTuple):
    margin: float
    place: tuple[int, ...]  # the law's number, then the position in its grid


class _Tally(NamedTuple):
    systems: int = 0
    ties: int = 0
    fails: int = 0
    worst: _Found = _Found(math.inf, ())
    tightest: _Found = _Found(math.inf, ())
    failures: tuple[_Found, ...] = ()


def _merged(tallies: Iterable[_Tally]) -> _Tally:
    systems, ties, fails, worst, tightest, failures = zip(*tallies, strict=True)
    first = sorted((x for some in failures for x in some), key=lambda x: x.place)[:FAILURES_KEPT]
    return _Tally(sum(systems), sum(ties), sum(fails), min(worst), min(tightest), tuple(first))


def _tally(law: int, chunk: Chunk, device: Any) -> _Tally:
    margins = np.ravel(chunk.compute(device)[VERDICT])

    def at(flat: Any, values: np.ndarray = margins) -> _Found:
        offsets = np.unravel_index(flat, chunk.shape)
        place = (int(i) + part.start for i, part in zip(offsets, chunk.region, strict=True))
        return _Found(float(values[flat]), (law, *place))

    worst = tightest = at(margins.argmin())
    if math.isnan(worst.margin):
        raise ValueError(f"a margin is out of the range of {chunk.precision}: p is too small")
    if worst.margin > 0:
        return _Tally(margins.size, 0, 0, worst, tightest)
    if worst.margin == 0:
        strict = np.where(margins == 0, np.inf, margins)
        tightest = at(strict.argmin(), strict)
    failing = np.flatnonzero(margins < 0)
    failures = tuple(map(at, failing[:FAILURES_KEPT]))
    return _Tally(
        margins.size, int(np.count_nonzero(margins == 0)), failing.size, worst, tightest, failures
    )


def _verdicts(tally: _Tally, grids: tuple[Grid, ...], laws: Mapping[str, Verdicts]) -> Verdicts:
    def system(found: _Found) -> dict[str, Any]:
        grid, position = grids[found.place[0]], found.place[1:]
        axes = {name: x.item(i) for (name, x), i in zip(grid.axes.items(), position, strict=True)}
        return {"law": grid.name, **axes, "margin": found.margin}

    tightest = system(tally.tightest) if tally.tightest.margin < math.inf else None
    counts = tally.systems, tally.systems - tally.fails, tally.ties, tally.fails
    return Verdicts(*counts, system(tally.worst), tightest, list(map(system, tally.failures)), laws)


def load_systems(source: Source | None) -> Spec:
    return load(shipped("paper") if source is None else source, for_outputs=False)


def check(spec: Spec, precision: str, runner: Runner, progress: Progress | None) -> Verdicts:
    tallies, done = [], 0
    if progress is not None:
        progress(done, spec.systems)
    for law, plan in enumerate(make_plans(spec, precision)):
        total = _Tally()
        chunks = map(plan.chunk, range(len(plan)))
        for _, tally in runner.map(functools.partial(_tally, law), chunks):
            total, done = _merged([total, tally]), done + tally.systems
            if progress is not None:
                progress(done, spec.systems)
        tallies.append(total)
    laws = {
        grid.name: _verdicts(x, spec.grids, {}) for grid, x in zip(spec.grids, tallies, strict=True)
    }
    return _verdicts(_merged(tallies), spec.grids, laws)


def verify(
    spec: Source | None = None,
    *,
    precision: str = "float64",
    device: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> Verdicts:
    """Check Condition 1 for every system of a sweep, by default the paper's grid, storing nothing.

    The condition involves no price, budget or threshold, so those axes do not count. The other
    arguments are those of `sweep`.
    """
    loaded = load_systems(spec)
    for warning in loaded.warnings:
        warnings.warn(warning, stacklevel=2)
    return check(loaded, precision, Runner(device, client), progress)
