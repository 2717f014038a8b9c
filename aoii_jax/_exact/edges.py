"""One-sided derivatives where the link is useless: p = 1/2, or everything is discarded.

There all thresholds tie, and so do both sides of Condition 1's minimum. The value is the same
whichever is taken, but the derivative is not. The right one to take is the one that wins just
inside the edge.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._laws import DelayLaw, slot_numbers


def _delivers_nothing(law: DelayLaw) -> Array:
    return jnp.all(law.pmf == 0, axis=-1)


def is_useless(p: Array, law: DelayLaw) -> Array:
    """Whether no update tells the receiver anything."""
    return (p == 0.5) | _delivers_nothing(law)


def just_inside(p: Array, law: DelayLaw) -> tuple[Array, DelayLaw]:
    """A useless system moved a little off its edge, any other as it is. Not differentiable."""
    p, law = lax.stop_gradient((p, law))
    step = float(jnp.finfo(p.dtype).eps) ** (1 / 3)
    opened = jnp.where(law._opens_at_one, 1, law.t_max)[..., None]
    moved = jnp.where(_delivers_nothing(law), step, 0)
    pmf = law.pmf + jnp.where(slot_numbers(law) <= opened, moved[..., None] / opened, 0)
    law = dataclasses.replace(law, pmf=pmf, lost=law.lost - moved)
    return jnp.where(p == 0.5, p - step, p), law


def differentiated_as(
    careful: Callable[..., Array],
) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Give a function the derivatives of `careful`, which has its values but costs more."""

    def decorate(plain: Callable[..., Array]) -> Callable[..., Array]:
        def rule(primals: Any, tangents: Any) -> Any:
            return jax.jvp(careful, primals, tangents)

        function = jax.custom_jvp(plain)
        function.defjvp(rule)
        return function

    return decorate
