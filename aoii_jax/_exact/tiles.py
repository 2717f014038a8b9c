"""Run a function over a batch one tile at a time, so that no array holds systems × slots."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._platform import CPU, Layout, with_layout

Result = TypeVar("Result")


def over_tiles(function: Callable[[Any, Any], Result], by_slot: Any, by_system: Any) -> Result:
    """`function(by_slot, by_system)` for each tile of the batch, put together again.

    The arrays in `by_slot` have the laws' batch shape after a slot axis, and those in `by_system`
    broadcast with the laws. A tile is a matrix with a law in each column: the function gets arrays
    that broadcast to (slots, rows, columns) and to (rows, columns), and returns (rows, columns).
    """
    width, *law_shape = jax.tree.leaves(by_slot)[0].shape
    shape = jnp.broadcast_shapes(tuple(law_shape), *(x.shape for x in jax.tree.leaves(by_system)))
    row_axes = [axis for axis, size in enumerate(law_shape) if size == 1]
    column_axes = [axis for axis, size in enumerate(law_shape) if size != 1]
    order = row_axes + column_axes
    rows, columns = (math.prod(shape[axis] for axis in axes) for axes in (row_axes, column_axes))

    def as_matrix(array: Array) -> Array:
        kept = [
            [shape[axis] if any(array.shape[other] != 1 for other in axes) else 1 for axis in axes]
            for axes in (row_axes, column_axes)
        ]
        spread = jnp.broadcast_to(array.transpose(order), kept[0] + kept[1])
        return spread.reshape(math.prod(kept[0]), math.prod(kept[1]))

    def as_batch(matrix: Array) -> Array:
        ordered = jnp.broadcast_to(matrix, (rows, columns)).reshape([shape[axis] for axis in order])
        return ordered.transpose([order.index(axis) for axis in range(len(shape))])

    def tiled(layout: Layout, operands: Any) -> Any:
        systems = max(1, layout.tile_entries // width)
        across = min(columns, systems)
        # Recomputing a tile for the gradient keeps its slots out of the stored residuals.
        tile = jax.checkpoint(lambda parts: function(*parts), prevent_cse=False)  # type: ignore[attr-defined]
        return _map(
            lambda part: _map(tile, part, -2, rows, systems // across),
            operands,
            -1,
            columns,
            across,
        )

    operands = (
        jax.tree.map(lambda x: x.reshape(width, 1, columns), by_slot),
        jax.tree.map(as_matrix, by_system),
    )
    if rows * columns * width <= CPU.tile_entries:
        matrices = function(*operands)
    else:
        matrices = with_layout(tiled, operands)
    result: Result = jax.tree.map(as_batch, matrices)
    return result


def _map(function: Callable[[Any], Any], tree: Any, axis: int, total: int, limit: int) -> Any:
    """Apply `function` to equal pieces of `axis`. A leaf of length 1 there goes to every piece."""
    if total <= limit:
        return function(tree)
    count = math.ceil(total / limit)
    size = math.ceil(total / count)
    leaves, structure = jax.tree.flatten(tree)

    def cut(leaf: Array) -> Array:
        at = leaf.ndim + axis
        padding = [(0, count * size - total if i == at else 0) for i in range(leaf.ndim)]
        split = (*leaf.shape[:at], count, size, *leaf.shape[at + 1 :])
        return jnp.moveaxis(jnp.pad(leaf, padding, mode="edge").reshape(split), at, 0)

    def apply(pieces: list[Array | None]) -> Any:
        whole = [x if piece is None else piece for x, piece in zip(leaves, pieces, strict=True)]
        return function(jax.tree.unflatten(structure, whole))

    def join(stacked: Array) -> Array:
        at = stacked.ndim - 1 + axis
        joined = lax.collapse(jnp.moveaxis(stacked, 0, at), at, at + 2)
        return lax.slice_in_dim(joined, 0, total, axis=at)

    pieces = [cut(leaf) if leaf.shape[axis] != 1 else None for leaf in leaves]
    return jax.tree.map(join, lax.map(apply, pieces))
