"""Run a sweep, into memory or into a store."""

import errno
import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from aoii_jax._sweeps import store
from aoii_jax._sweeps.execution import Progress, Runner
from aoii_jax._sweeps.outputs import TRUSTED, dtype_of
from aoii_jax._sweeps.plan import Chunk, Plan, make_plans
from aoii_jax._sweeps.spec import Grid, Source, Spec, load

if TYPE_CHECKING:
    import xarray

MAX_BYTES_IN_MEMORY = 2 * 10**9


def _labels(grid: Grid) -> "xarray.Dataset":
    import xarray

    coordinates = {name: ((name,) * x.ndim, x) for name, x in grid.axes.items()}
    attributes: dict[str, Any] = {"family": grid.family, "outputs": list(grid.outputs)}
    if grid.pmf is not None:
        attributes |= {"pmf": grid.pmf.tolist(), "lost": grid.lost}
    else:
        attributes["overflow"] = grid.overflow
    return xarray.Dataset(coords=coordinates, attrs=attributes)


def _is_trusted(results: dict[str, np.ndarray]) -> bool:
    return bool(np.all(results.get(TRUSTED, True)))


def _in_memory(plan: Plan, runner: Runner, advance: Callable[[int], None]) -> "xarray.Dataset":
    grid, dataset, trusted = plan.grid, _labels(plan.grid), True
    arrays = {name: np.empty(grid.shape, dtype_of(name, plan.precision)) for name in grid.outputs}
    for chunk, results in runner.map(Chunk.compute, map(plan.chunk, range(len(plan)))):
        for name, array in arrays.items():
            array[chunk.region] = results[name]
        trusted &= _is_trusted(results)
        advance(math.prod(chunk.shape))
    if plan.variant is not None:
        dataset.attrs["all_trusted"] = trusted
    shape = [grid.axes[dim].size for dim in grid.dims]
    return dataset.assign({name: (grid.dims, x.reshape(shape)) for name, x in arrays.items()})


def _compute_and_write(draft: Path, kept: Sequence[int], chunk: Chunk, device: Any) -> int:
    results = chunk.compute(device)
    region, shape = tuple(chunk.region[i] for i in kept), [chunk.shape[i] for i in kept]
    for name in chunk.recipe.outputs:
        store.write(draft, region, name, results[name].reshape(shape))
    return store.DONE if _is_trusted(results) else store.DONE_UNTRUSTED


def _systems_in(plan: Plan, numbers: np.ndarray) -> int:
    return sum(math.prod(x.stop - x.start for x in plan.region(number)) for number in numbers)


def _into_store(
    path: Path,
    plans: Sequence[Plan],
    attributes: dict[str, Any],
    runner: Runner,
    advance: Callable[[int], None],
) -> None:
    if store.is_complete(path, attributes):
        store.tidy(path)
        return
    store.check_room(path, plans)
    with store.writing(path, attributes):
        parts = [store.Part(path, number, plan) for number, plan in enumerate(plans)]
        done = sum(part.plan.grid.systems for part in parts if part.is_finished)
        parts = [part.start(_labels(part.plan.grid)) for part in parts if not part.is_finished]
        advance(done + sum(_systems_in(part.plan, np.flatnonzero(part.marks())) for part in parts))
        for part in parts:
            kept = [i for i, values in enumerate(part.plan.grid.axes.values()) if values.ndim]
            task = functools.partial(_compute_and_write, part.draft, kept)
            missing = (
                part.plan.chunk(int(n)) for n in np.flatnonzero(part.marks() == store.MISSING)
            )
            for chunk, state in runner.map(task, missing):
                part.mark(chunk, state)
                advance(math.prod(chunk.shape))
            part.finish()


def run(
    spec: Spec,
    out: str | os.PathLike[str] | None,
    precision: str,
    runner: Runner,
    progress: Progress | None,
) -> "xarray.DataTree":
    import xarray

    plans, done = make_plans(spec, precision), 0
    attributes = {
        "format_version": store.FORMAT_VERSION,
        "spec": spec.as_json,
        "spec_fingerprint": spec.fingerprint(),
        "laws": [grid.name for grid in spec.grids],
        "precision": precision,
        "device": runner.platform,
        "versions": ", ".join(
            f"{name} {version(name)}"
            for name in ("aoii-jax", "jax", "jaxlib", "numpy", "xarray", "zarr")
        ),
    }

    def advance(systems: int) -> None:
        nonlocal done
        done += systems
        if progress is not None:
            progress(done, spec.systems)

    if out is None:
        if (size := sum(plan.bytes for plan in plans)) > MAX_BYTES_IN_MEMORY:
            raise ValueError(
                f"the results take {store.readable_size(size)}, more than the "
                f"{store.readable_size(MAX_BYTES_IN_MEMORY)} kept in memory: pass out=<a folder>"
            )
        advance(0)
        laws = {plan.grid.name: _in_memory(plan, runner, advance) for plan in plans}
        root = xarray.Dataset(attrs={**attributes, "complete": True})
        return xarray.DataTree.from_dict({"/": root, **laws})
    path = Path(out).absolute()
    try:
        _into_store(path, plans, attributes, runner, advance)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        remedy = "the disk is full. What is done is kept: make room, and run the same sweep again"
        raise OSError(error.errno, remedy, str(out)) from None
    return store.open_store(path)


def doubts(spec: Spec, results: "xarray.DataTree") -> list[str]:
    return [*spec.warnings] + [
        f"law {name!r} has MDP results that did not converge or whose m is too small: the outputs "
        "converged and m_too_small say which. Raise max_steps or m"
        for name, node in results.children.items()
        if not node.attrs.get("all_trusted", True)
    ]


def sweep(
    spec: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    precision: str = "float64",
    device: str | None = None,
    client: Any = None,
    progress: Progress | None = None,
) -> "xarray.DataTree":
    """Run a sweep, and return its results with a node for each law.

    Args:
        spec: a sweep file, or the same as a dict.
        out: a folder for a Zarr store. The same call resumes an unfinished one, and the results
            are read from it as they are used. Without it they are held in memory.
        precision: "float64" or "float32", whatever JAX's own setting is.
        device: "cpu" or "gpu". By default, all of JAX's default devices.
        client: a `dask.distributed.Client`, to run on its workers.
        progress: called with the number of systems done, and the total.
    """
    loaded = load(spec)
    results = run(loaded, out, precision, Runner(device, client), progress)
    for doubt in doubts(loaded, results):
        warnings.warn(doubt, stacklevel=2)
    return results
