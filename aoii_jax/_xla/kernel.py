"""Have XLA compile a loop whole."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Start = TypeVar("Start")
Result = TypeVar("Result")


def as_one_kernel(loop: Callable[[Start], Result], start: Start) -> Result:
    """`loop(start)`. On a CPU, XLA makes a call for each operation of a loop, unless the loop is
    tiny or is marked as here. The calls give the same numbers up to a hundred times slower."""
    (first, *rest), tree = jax.tree.flatten(jax.jit(loop)(start))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    result: Result = jax.tree.unflatten(tree, [first, *rest])
    return result
