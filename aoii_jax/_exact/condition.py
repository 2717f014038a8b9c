"""Condition 1, which holds exactly when threshold 1 is optimal at price 0."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._checks import Numbers
from aoii_jax._exact import edges
from aoii_jax._exact.transmission import aoii_always, aoii_when_wrong, transmission
from aoii_jax._laws import DelayLaw, align, check_system

_TIE_ULPS = 32


class Condition1(NamedTuple):
    """Condition 1: aoii_1 ≤ min(aoii_0, (1 + (1 − p) sigma) / 2).

    Attributes:
        holds: whether it does. A margin within rounding of zero holds.
        margin: the right side less the left.
        aoii_0, aoii_1: the AoII of thresholds 0 and 1.
        sigma: the slope of the value function in Δ.
    """

    holds: Array
    margin: Array
    aoii_0: Array
    aoii_1: Array
    sigma: Array

    @property
    def tie(self) -> Array:
        """Whether the condition holds with equality, to within rounding."""
        return abs(self.margin) <= _rounding(self.aoii_1)


def _rounding(aoii: Array) -> Array:
    return _TIE_ULPS * float(jnp.finfo(aoii.dtype).eps) * aoii


def _bound(p: Array, slope: Array) -> Array:
    return (1 + (1 - p) * slope) / 2


def _smaller_from_inside(aoii_0: Array, bound: Array, p: Array, law: DelayLaw) -> Array:
    def inside() -> Array:
        p_inside, law_inside = edges.just_inside(p, law)
        one = transmission(p_inside, law_inside)
        return aoii_always(one) < _bound(p_inside, one.slope)

    # Only a tie can be an edge, and testing for one is cheaper than reading every PMF again.
    tied = jnp.any(abs(aoii_0 - bound) <= _rounding(bound))
    return jnp.where(lax.cond(tied, inside, lambda: aoii_0 < bound), aoii_0, bound)


@edges.differentiated_as(_smaller_from_inside)
def _smaller(aoii_0: Array, bound: Array, p: Array, law: DelayLaw) -> Array:
    return jnp.minimum(aoii_0, bound)


@jax.jit
def _condition1(p: Array, law: DelayLaw) -> Condition1:
    p, law = align(p, law)
    one = transmission(p, law)
    aoii_0, aoii_1 = aoii_always(one), aoii_when_wrong(p, one)
    margin = _smaller(aoii_0, _bound(p, one.slope), p, law) - aoii_1
    return Condition1(margin >= -_rounding(aoii_1), margin, aoii_0, aoii_1, one.slope)


def condition1(p: Numbers, law: DelayLaw) -> Condition1:
    """Check Condition 1 for each system. `condition1(p[:, None], laws)` is a grid."""
    result: Condition1 = _condition1(*check_system(p, law))
    return result
