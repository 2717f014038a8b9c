"""Small programs, called from the host. The command line keeps them between its runs."""

import contextlib
import contextvars
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from aoii_jax._base.progress import progress
from aoii_jax._xla.compiler import WIDE_VECTORS, quick_to_compile

First = TypeVar("First")
Second = TypeVar("Second")
Program = Callable[..., dict[str, Any]]
Shapes = tuple[tuple[int, ...], ...]

_SMALL = 1 << 18  # entries of a law, below which compiling takes longer than running


def traced_here(program: Program, static: tuple[Hashable, ...], shapes: Shapes) -> Program:
    return functools.partial(program, *static)


tracer: Callable[[Program, tuple[Hashable, ...], Shapes], Program] = traced_here


def _chosen_device() -> Any:
    """That of `jax.default_device`: a device, a platform's name, or None."""
    return jax.default_device.value


def default_platform() -> str:
    device = _chosen_device() or jax.default_backend()
    return str(getattr(device, "platform", device))


@contextlib.contextmanager
def one_system(what: str) -> Iterator[None]:
    """Work in float64, with progress shown, and on the CPU unless the user has chosen a device.

    One system is many small steps in a row, each of which would wait for an accelerator.
    """
    device = _chosen_device()
    with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out
        device = device or jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(True), jax.default_device(device), progress(what):
        yield


@functools.cache
def _compiled(
    program: Program, static: tuple[Hashable, ...], shapes: Shapes, long: bool, platform: str
) -> Program:
    options = quick_to_compile(long or max(map(math.prod, shapes)) > _SMALL, platform)
    if long and platform == "cpu":  # XLA's default, which XLA_FLAGS may have lowered for the rest
        options |= {"xla_backend_optimization_level": 3, **WIDE_VECTORS}
    return jax.jit(tracer(program, static, shapes), compiler_options=options)


def run(
    program: Program, static: tuple[Hashable, ...], *numbers: Any, long: bool = False
) -> dict[str, Any]:
    """`program(*static, *numbers)`, in NumPy arrays. A `long` one is worth optimising."""
    arrays = [np.asarray(x, float) for x in numbers]
    compiled = _compiled(program, static, tuple(x.shape for x in arrays), long, default_platform())
    found: dict[str, Any] = jax.device_get(compiled(*arrays))
    return found


def in_parallel(first: Callable[[], First], second: Callable[[], Second]) -> tuple[First, Second]:
    """Both results. One call's program compiles or loads while the other's is traced."""
    # JAX's settings belong to a thread.
    alike = jax.enable_x64(True)(jax.default_device(_chosen_device())(second))
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(contextvars.copy_context().run, alike)
        return first(), other.result()
