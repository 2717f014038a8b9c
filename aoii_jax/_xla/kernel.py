"""Have XLA compile a loop whole."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from aoii_jax._xla.compiler import IS_JAXLIB_0_10
from aoii_jax._xla.products import SMALL_PRODUCT

Start = TypeVar("Start")
Result = TypeVar("Result")


def can_be_one_kernel(multiplications: int) -> bool:
    """Whether a loop may go to `as_one_kernel`, given the size of its largest `product`.

    XLA hands a large product to a library, and refuses to call one from inside a kernel. Which
    operations it hands over changes with its version, so for other versions the answer is no.
    """
    return IS_JAXLIB_0_10 and multiplications <= SMALL_PRODUCT


def as_one_kernel(loop: Callable[[Start], Result], start: Start) -> Result:
    """`loop(start)`. On a CPU, XLA makes a call for each operation of a loop, unless the loop is
    tiny or is marked as here. The calls give the same numbers up to a hundred times slower."""
    (first, *rest), tree = jax.tree.flatten(jax.jit(loop)(start))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    result: Result = jax.tree.unflatten(tree, [first, *rest])
    return result
