"""The one place that chooses how work is laid out on a CPU and on an accelerator.

A CPU wants small tiles that stay in its cache, taken one after another. An accelerator wants a few
large operations. The choice is made when a function is lowered, so that a function exported for
`cuda` on a machine without a GPU still gets the accelerator's layout.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Result = TypeVar("Result")


class Layout(NamedTuple):
    tile_entries: int  # systems × slots that the threshold solvers hold at a time
    systems_in_turn: bool  # whether iterative solvers finish one system before the next


CPU = Layout(tile_entries=1 << 16, systems_in_turn=True)
ACCELERATOR = Layout(tile_entries=1 << 24, systems_in_turn=False)


def with_layout(function: Callable[..., Result], *operands: Any) -> Result:
    """`function(layout, *operands)`, with the layout of the platform that will run it."""
    result: Result = lax.platform_dependent(
        *operands,
        cpu=functools.partial(function, CPU),
        default=functools.partial(function, ACCELERATOR),
    )
    return result


@jax.custom_jvp
def in_one_pass(arrays: Result) -> Result:
    """The identity on a pytree of float arrays, which makes XLA compute them all in one loop.

    XLA gives each result a loop of its own on a CPU, and repeats in each loop the work that they
    share. A reduction is the one operation with several results, so each array is written as the
    sum of itself and zero.
    """
    leaves, structure = jax.tree.flatten(arrays)
    leaves = list(jnp.broadcast_arrays(*leaves))
    first = lax.broadcasted_iota(jnp.int32, (*leaves[0].shape, 2), leaves[0].ndim) == 0
    sums = lax.reduce(
        [jnp.where(first, leaf[..., None], 0) for leaf in leaves],
        [jnp.zeros((), leaf.dtype) for leaf in leaves],
        lambda left, right: [x + y for x, y in zip(left, right, strict=True)],
        [leaves[0].ndim],
    )
    result: Result = jax.tree.unflatten(structure, sums)
    return result


@in_one_pass.defjvp
def _in_one_pass_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    result = in_one_pass(*primals)
    return result, jax.tree.map(lambda x, dx: jnp.broadcast_to(dx, x.shape), result, *tangents)
