"""Small programs, called from the host. The command line keeps them between its runs."""

import contextvars
import functools
import math
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from aoii_jax._xla.compiler import quick_to_compile

First = TypeVar("First")
Second = TypeVar("Second")
Program = Callable[..., dict[str, Any]]
Shapes = tuple[tuple[int, ...], ...]

_SMALL = 1 << 18  # entries of a law, below which compiling takes longer than running


def traced_here(program: Program, static: tuple[Hashable, ...], shapes: Shapes) -> Program:
    return functools.partial(program, *static)


tracer: Callable[[Program, tuple[Hashable, ...], Shapes], Program] = traced_here


@functools.cache
def _compiled(
    program: Program, static: tuple[Hashable, ...], shapes: Shapes, long: bool
) -> Program:
    options = quick_to_compile(optimise=long or max(map(math.prod, shapes)) > _SMALL)
    return jax.jit(tracer(program, static, shapes), compiler_options=options)


def run(
    program: Program, static: tuple[Hashable, ...], *numbers: Any, long: bool = False
) -> dict[str, Any]:
    """`program(*static, *numbers)`, in NumPy arrays. A `long` one is worth optimising."""
    arrays = [np.asarray(x, float) for x in numbers]
    compiled = _compiled(program, static, tuple(x.shape for x in arrays), long)
    found: dict[str, Any] = jax.device_get(compiled(*arrays))
    return found


def in_parallel(first: Callable[[], First], second: Callable[[], Second]) -> tuple[First, Second]:
    """Both results. One call's program compiles or loads while the other's is traced."""
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(contextvars.copy_context().run, jax.enable_x64(True)(second))
        return first(), other.result()
