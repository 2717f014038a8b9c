"""The AoII and the transmission rate of any threshold."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._checks import TAU, Numbers
from aoii_jax._exact.spells import Spells, look_up, with_spells
from aoii_jax._exact.transmission import Transmission, aoii_always, transmission
from aoii_jax._laws import DelayLaw, align, check_system
from aoii_jax._powers import wait

# Past this many mean dwell times q^τ is zero in any float, and the policy never transmits.
_UNDERFLOW = 1000


class Performance(NamedTuple):
    aoii: Array
    rate: Array


class Cycle(NamedTuple):
    """Long-run totals under a threshold τ ≥ 1, up to a common factor."""

    slots: Array
    age: Array
    transmissions: Array  # y
    at_rest: Array  # x: the slots with a right estimate and an idle channel

    @property
    def performance(self) -> Performance:
        return Performance(self.age / self.slots, self.transmissions / self.slots)


def cycle(p: Array, one: Transmission, spells: Spells, tau: Array) -> Cycle:
    before = wait(p, tau - 1)
    transmissions = p * before.unflipped
    at_rest = one.wrong_to_right + p * spells.slots
    carried = tau * (at_rest + (1 - p) * spells.waiting) + one.age_after_wrong - spells.first_ages
    per_transmission = spells.cost + one.cost_from_wrong + one.slope * carried
    return Cycle(
        slots=at_rest * (1 + p * before.slots) + transmissions * (spells.slots + one.duration),
        age=at_rest * p * before.ages + transmissions * per_transmission,
        transmissions=transmissions,
        at_rest=at_rest,
    )


def or_never(never: Array, p: Array, finite: Performance) -> Performance:
    """`finite`, but never transmitting where `never` holds. A bad system stays NaN."""
    never &= ~jnp.isnan(finite.aoii)
    aoii = 0.5 / jnp.where(never, p, 1)
    return Performance(jnp.where(never, aoii, finite.aoii), jnp.where(never, 0, finite.rate))


@jax.jit
def performance(p: Array, law: DelayLaw, tau: Array) -> Performance:
    p, law, tau = align(p, law, lax.stop_gradient(TAU.mask(tau)))
    one = transmission(p, law)
    shape = jnp.broadcast_shapes(one.slope.shape, tau.shape)
    never = tau * p > _UNDERFLOW
    finite = jnp.where(never | (tau == 0), 1, tau)

    def spells() -> Spells:
        return with_spells(lambda table, p, _, tau: look_up(table, p, tau), p, law, one, finite)

    def no_spells() -> Spells:
        return Spells(*[jnp.zeros(shape, p.dtype)] * 4)

    waits = lax.cond(jnp.any(finite > 1), spells, no_spells)
    aoii, rate = or_never(never, p, cycle(p, one, waits, finite).performance)
    return Performance(
        jnp.where(tau == 0, aoii_always(one), aoii), jnp.where(tau == 0, 1 / one.duration, rate)
    )


def expected_aoii(p: Numbers, law: DelayLaw, tau: Numbers) -> Array:
    """The long-run mean AoII, in slots, of transmitting whenever idle with an AoII of `tau` or more.

    `tau` is whole numbers or `inf`: 0 always transmits and `inf` never does. It broadcasts with
    `p` and the law's batch.
    """
    result: Performance = performance(*check_system(p, law, (TAU, tau)))
    return result.aoii


def transmission_rate(p: Numbers, law: DelayLaw, tau: Numbers) -> Array:
    """Transmissions per slot under threshold `tau`. The arguments are those of `expected_aoii`."""
    result: Performance = performance(*check_system(p, law, (TAU, tau)))
    return result.rate
