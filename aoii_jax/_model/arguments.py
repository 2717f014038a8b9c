"""What each argument of a solver may be."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from aoii_jax._base import checks
from aoii_jax._base.checks import Domain, Numbers, is_positive, is_traced
from aoii_jax._xla.typed import tree_map

Batch = TypeVar("Batch")

MAX_T_MAX = 2_000_000

P = Domain("p", "in (0, 1/2]", lambda x: is_positive(x) & (x <= 0.5), True)
PRICE = checks.non_negative("price")
PROBABILITY = checks.probability("probability")
BUDGET = Domain("budget", "0 or more (transmissions per slot)", lambda x: x >= 0)
TAU = Domain("tau", "a whole number, 0 or more, or inf", lambda x: (x >= 0) & (x.round() == x))
T_MAX = checks.count("t_max", MAX_T_MAX)
TIMEOUT = Domain(
    "timeout", "a whole number of slots, 1 or more, or inf", lambda x: (x >= 1) & (x.round() == x)
)
_ACTION = Domain("policy", "true or false (1 or 0) in every state", lambda x: (x == 0) | (x == 1))


def index_batch(batch: Batch, shape: tuple[int, ...], index: Any) -> Batch:
    """Index a pytree whose leaves all begin with the axes of `shape`, as NumPy would index one."""
    index = index if isinstance(index, tuple) else (index,)
    if not is_traced(index):
        np.broadcast_to(False, shape)[index]  # JAX would clamp an index out of range
    return tree_map(lambda x: x[*index, *[slice(None)] * (x.ndim - len(shape))], batch)


def _no_policy(table: Array) -> np.ndarray:
    """The table that stands for "bad argument", since booleans cannot be NaN.

    It is true only at [0, 0, 1]. An idle link has no update to differ from the estimate, so that
    entry only repeats [0, 0, 0], and no solver reads it.
    """
    mark = np.zeros((1,) * (table.ndim - 3) + table.shape[-3:], bool)
    mark[..., 0, 0, 1] = True
    return mark


def mask_policy(table: Array, good: Array) -> Array:
    """The boolean tables, with each that is not `good` marked so that `is_policy` rejects it."""
    return jnp.where(good[..., None, None, None], table, _no_policy(table))


def is_policy(table: Array) -> Array:
    """For each table from `check_policy`, whether it came from good arguments."""
    return jnp.any(table != _no_policy(table), axis=(-3, -2, -1))


def check_policy(policy: Numbers) -> Array:
    """A policy table as booleans. A bad traced one cannot raise, so ask `is_policy`."""
    table: Any = policy
    if getattr(table, "dtype", None) != np.bool_:
        table = _ACTION.check(table if is_traced(table) else np.multiply(table, 1))
    if table.ndim < 3 or table.shape[-1] != 2 or table.shape[-3] < 2 or table.shape[-2] < 1:
        raise ValueError(f"policy must have shape (..., m + 1, width, 2), got {table.shape}")
    if table.dtype == np.bool_:
        return jnp.asarray(table)
    if is_traced(table):
        return mask_policy(table == 1, _ACTION.accepts(table).all(axis=(-3, -2, -1)))
    return jnp.asarray(table == 1)


def penalty_at(penalty: Callable[[Array], Array], deltas: np.ndarray) -> Array:
    """A user's penalty function, applied to some values of the AoII."""
    if not callable(penalty):
        raise ValueError(
            f"penalty must be a function of the AoII, such as aj.mdp.quadratic, got {penalty!r}"
        )
    dtype = checks.working_dtype()
    with np.errstate(over="ignore"):
        costs = jnp.asarray(penalty(jnp.asarray(deltas.astype(dtype))), dtype)
    if costs.shape != deltas.shape:
        raise ValueError(
            f"penalty must give one cost for each AoII: it turned shape {deltas.shape} into "
            f"{costs.shape}"
        )
    return costs
