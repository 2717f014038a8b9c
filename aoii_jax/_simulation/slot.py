"""One slot of the physical system: a source, an estimate and an update in flight.

In each slot the sensor sees the source and may start an update. An update that has used up its
delay then replaces the estimate, and the source moves. Nothing here uses a transition formula.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Path(NamedTuple):
    """One entry for each slot, along the last axis."""

    source: Array
    estimate: Array
    aoii: Array
    sent: Array  # an update starts in this slot
    busy: Array  # an update is in flight during this slot
    delivered: Array  # it arrives as this slot ends


class World(NamedTuple):
    source: Array
    estimate: Array
    aoii: Array
    elapsed: Array  # slots that the update in flight has taken; 0 when idle
    delay: Array  # slots that it will take, or more than t_max if it will be discarded
    payload: Array


def at_rest(state: Array, zero: Array) -> World:
    """A right estimate and an idle channel."""
    return World(state, state, zero, zero, zero, state)


def past_threshold(aoii: Array, tau: Array, coin: Array) -> Array:
    return (aoii > tau) | ((aoii == tau) & coin)


def step(
    world: World, sent: Array, delay: Array, t_max: Array, source: Array, span: Array | int = 1
) -> tuple[World, Path]:
    """The world after `span` slots, as the source becomes `source`, and what was seen in them.

    An update may start only in the first of the slots, and anything else happen only in the last.
    """
    busy = sent | (world.elapsed > 0)
    payload = jnp.where(sent, world.source, world.payload)
    delay = jnp.where(sent, delay, world.delay)
    elapsed = jnp.where(sent, 0, world.elapsed) + jnp.where(busy, span, 0)
    delivered = busy & (elapsed == delay)
    elapsed = jnp.where(delivered | (elapsed == t_max), 0, elapsed)
    estimate = jnp.where(delivered, payload, world.estimate)
    aoii = jnp.where(source != estimate, jnp.where(world.aoii > 0, world.aoii + span, 1), 0)
    seen = Path(world.source, world.estimate, world.aoii, sent, busy, delivered)
    return World(source, estimate, aoii, elapsed, delay, payload), seen
