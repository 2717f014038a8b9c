"""Linear algebra for Markov chains that never subtracts, so that rare moves keep their digits.

It is the elimination of Grassmann, Taksar and Heyman: a pivot is the sum of the ways out of a
state, and not 1 less the chance of staying.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from aoii_jax._markov.batches import long_scan

_FEW = 8
# XLA hands any matmul to a library, and any sum of 4096 entries or more.
SMALL_PRODUCT = 24_576  # multiplications up to which `product` calls no library


def _added(arrays: list[Array]) -> Array:
    return sum(arrays[1:], arrays[0])


def product(left: Array, right: Array, few: int = _FEW) -> Array:
    """The matrix product over the last two axes, in full precision on any device.

    A small one has up to `few` terms written out, which runs faster and compiles more slowly.
    """
    ndim, terms = max(left.ndim, right.ndim), left.shape[-1]
    left, right = (lax.expand_dims(x, range(ndim - x.ndim)) for x in (left, right))
    shape = jnp.broadcast_shapes((*left.shape[:-1], 1), (*right.shape[:-2], 1, right.shape[-1]))
    if terms > _FEW and terms * math.prod(shape) > SMALL_PRODUCT:
        return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)
    # A few stretches of terms are added entry by entry, which leaves a short sum.
    stretch = 1 if terms <= few else terms // _FEW
    sizes = [stretch] * (terms // stretch) + [terms % stretch] * (terms % stretch > 0)
    pairs = zip(lax.split(left, sizes, ndim - 1), lax.split(right, sizes, ndim - 2), strict=True)
    if stretch == 1:
        return _added([columns * rows for columns, rows in pairs])
    parts = [columns[..., None] * rows[..., None, :, :] for columns, rows in pairs]
    sums = [_added(parts[: terms // stretch]), *parts[terms // stretch :]]
    return _added([part.sum(axis=-2) for part in sums])


def pick(array: Array, index: Array | int, axis: int = 0) -> Array:
    """`array[index]`, for an index that is known to be in range."""
    part: Array = lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)
    return part


@jax.custom_jvp
def _divide(top: Array, bottom: Array) -> Array:
    return top / bottom


@_divide.defjvp
def _divide_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # JAX's own rule squares the divisor, and a rare move would then underflow.
    quotient = _divide(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def ratio_where(top: Array, bottom: Array, where: Array) -> Array:
    """`top / bottom`, and 0 elsewhere, with no NaN in a derivative."""
    return jnp.where(where, _divide(top, jnp.where(where, bottom, 1)), 0)


def rarest(array: Array) -> float:
    """A move less likely than this counts as impossible, since totals could overflow."""
    return math.pow(np.finfo(array.dtype).tiny, 0.75)


class EliminatedChain(NamedTuple):
    """A chain with every state eliminated but its roots, one in each closed class."""

    steps: Array
    roots: Array
    order: Array
    columns: Array

    def totals(self, rewards: Array, tidy: Callable[[Array], Array] = lambda row: row) -> Array:
        """From each state, the sum of `rewards[state, :]` until the chain exits or meets a root.

        `tidy` may amend the rewards of each state's excursion, before they are multiplied by the
        number of excursions.
        """
        states = jnp.arange(len(self.roots))[:, None]

        def forward(x: Array, step: Any) -> tuple[Array, None]:
            state, column = step
            row = tidy(pick(x, state))
            return jnp.where(states == state, 0, x) + column[:, None] * row[None], None

        totals: Array = long_scan(forward, rewards, (self.order, self.columns), len(states))[0]
        return totals

    def into_roots(self, values: Array) -> Array:
        """The rewards whose totals are the mean of `values[root, :]` over the root that is met."""
        return product(self.steps, jnp.where(self.roots[:, None], values, 0))


def eliminate(
    steps: Array, exits: Array, *, mass: Array | None = None, time: Array | None = None
) -> EliminatedChain:
    """Eliminate the states, those that are left soonest first.

    Args:
        steps: `[i, j]` is the weight of a step from i to j.
        exits: the weight of leaving the chain from each state.
        mass: if the rows are not probabilities, their scale: `steps @ mass + exits = mass`.
        time: how long a step from each state takes.
    """
    size, tiny = len(steps), float(np.finfo(steps.dtype).tiny)
    states, ones = jnp.arange(size), jnp.ones_like(exits)
    mass, time = (ones if x is None else x for x in (mass, time))
    table = jnp.concatenate([steps, exits[:, None], time[:, None]], axis=1)
    places, real = jnp.arange(size + 2)[None], mass > rarest(steps)
    weights = jnp.concatenate([mass, ones[:1], 0 * ones[:1]])
    ways_out = jnp.where(places == states[:, None], 0, weights[None])

    def one(carry: Any, _: None) -> tuple[Any, tuple[Array, Array]]:
        table, pending, roots = carry
        leaving = jnp.where(real, (table * ways_out).sum(axis=1), 1)
        speed = leaving / jnp.maximum(table[:, -1], tiny)
        state = jnp.argmax(jnp.where(pending, speed, -1))
        pivot = _divide(pick(leaving, state), pick(jnp.where(real, mass, 1), state))
        closed, here = pivot < rarest(steps), states == state
        entering = jnp.where(here, 1, pick(table, state, 1))
        column = jnp.where(closed, here, _divide(entering, jnp.where(closed, 1, pivot)))
        table = jnp.where(here[:, None], 0, table) + column[:, None] * pick(table, state)[None]
        table = jnp.where((places == state) & ~closed, 0, table)
        return (table, pending & ~here, roots | (here & closed)), (state, column)

    (_, _, roots), record = long_scan(one, (table, states >= 0, states < 0), None, size)
    return EliminatedChain(steps, roots, *record)


def stationary(matrix: Array) -> Array:
    """The stationary law of an irreducible chain."""
    chain = eliminate(matrix, jnp.zeros_like(matrix[0]))
    visits = chain.totals(jnp.eye(len(matrix), dtype=matrix.dtype))
    cycle = jnp.where(chain.roots[:, None], visits, 0).sum(axis=0)
    return cycle / cycle.sum()
