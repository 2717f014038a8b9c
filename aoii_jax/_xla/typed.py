"""JAX's transformations with the types that they keep. Its own declare their results as `Any`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
from jax import Array, lax

Function = TypeVar("Function", bound=Callable[..., Any])
Tree = TypeVar("Tree")


def jit(*static: str) -> Callable[[Function], Function]:
    """`jax.jit` as a decorator, given the names of the static arguments."""
    return functools.partial(jax.jit, static_argnames=static)  # type: ignore[return-value]


def tree_map(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    return cast(Tree, jax.tree.map(function, tree, *others))


def tree_select(condition: Array, yes: Tree, no: Tree) -> Tree:
    """`yes` where the condition holds, and `no` elsewhere. Every leaf has the condition's shape."""
    return tree_map(functools.partial(lax.select, condition), yes, no)
