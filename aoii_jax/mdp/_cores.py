"""Give each CPU core its share of a concrete batch.

XLA runs the loops of one program in turn, even independent ones, since their temporaries share
memory. Calls made from different threads do run side by side, and share one compilation.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from aoii_jax._base import checks
from aoii_jax._model.systems import flatten_batch, unflatten_batch
from aoii_jax._xla.typed import jit, tree_map
from aoii_jax.mdp._problem import Problem

Result = TypeVar("Result")

_LEAST_STATES = 1 << 16  # that are worth a thread


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@jit("parts")
def _split(problem: Problem, parts: int) -> list[Problem]:
    """Neighbours take about equally long, so they go to different parts. The last system pads."""
    shape, flat = flatten_batch(*problem)
    count = math.prod(shape)
    places = jnp.minimum(jnp.arange(count + -count % parts), count - 1).reshape(-1, parts)
    return [jax.tree.map(lambda x, own=own: x[own], Problem(*flat)) for own in places.T]


@jit("shape")
def _collect(results: list[Result], shape: tuple[int, ...]) -> Result:
    def in_order(*parts: Any) -> Any:
        return lax.collapse(jnp.stack(parts, axis=1), 0, 2)[: math.prod(shape)]

    return unflatten_batch(shape, tree_map(in_order, *results))


def across_cores(solve: Callable[..., Result], problem: Problem, m: int, *shared: Any) -> Result:
    """`solve(problem, *shared)`. It is one call if the batch is small, traced or not on one CPU."""
    count = math.prod(problem.shape)
    parts = min(_cores(), count, count * (m + 1) * problem.law.width // _LEAST_STATES)
    if parts < 2 or checks.is_traced(jax.tree.leaves((problem, shared))):
        return solve(problem, *shared)
    split = _split(problem, parts)
    # Under the caller's jit, even concrete arguments come back traced.
    if checks.is_traced(split[0].p) or [x.platform for x in split[0].p.devices()] != ["cpu"]:
        return solve(problem, *shared)
    x64 = checks.working_dtype() == jnp.float64

    def solve_part(part: Problem) -> Result:
        with jax.enable_x64(x64):  # each thread has its own setting
            return tree_map(jax.block_until_ready, solve(part, *shared))

    with ThreadPoolExecutor(parts) as pool:
        return _collect(list(pool.map(solve_part, split)), problem.shape)
