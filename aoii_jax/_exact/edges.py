"""One-sided derivatives where the link is useless: p = 1/2, or everything is discarded.

There all thresholds tie, and so do both sides of Condition 1's minimum. The value is the same
whichever is taken, but the derivative is not. The right one to take is the one that wins just
inside the edge.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._checks import eps
from aoii_jax._exact.transmission import System
from aoii_jax._laws import DelayLaw, slot_numbers


def is_useless(system: System) -> Array:
    """Whether no update tells the receiver anything."""
    return (system.p == 0.5) | (sum(system.delivered) == 0)


def just_inside(p: Array, law: DelayLaw) -> tuple[Array, DelayLaw]:
    """A useless system moved a little off its edge, any other as it is. Not differentiable."""
    p, law = lax.stop_gradient((p, law))
    step = eps(p) ** (1 / 3)
    opened = jnp.where(law._opens_at_one, 1, law.t_max)[..., None]
    moved = jnp.where(law.pmf.max(axis=-1) == 0, step, 0)
    pmf = law.pmf + jnp.where(slot_numbers(law) <= opened, moved[..., None] / opened, 0)
    law = dataclasses.replace(law, pmf=pmf, lost=law.lost - moved)
    return jnp.where(p == 0.5, p - step, p), law
