"""`expected_aoii` and `transmission_rate`: any threshold of any batch."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._base.checks import Numbers
from aoii_jax._model.arguments import TAU
from aoii_jax._model.laws import DelayLaw
from aoii_jax._model.sources import Source, Symmetric
from aoii_jax._model.systems import align, check_symmetric
from aoii_jax._symmetric.ages import with_spells
from aoii_jax._symmetric.moves import moves_of
from aoii_jax._symmetric.spells import AtThreshold
from aoii_jax._symmetric.threshold import Performance, cycle, finite_threshold, or_never
from aoii_jax._symmetric.transmission import (
    SystemSummary,
    aoii_always,
    aoii_when_wrong,
    rate_when_wrong,
    summarise,
    transmission,
)
from aoii_jax._xla.fusion import elementwise, ratio
from aoii_jax._xla.typed import jit


def _ends(system: SystemSummary, tau: Array, never: Array, between: Performance) -> Performance:
    """`between`, with thresholds 0 and ∞ filled in."""
    aoii, rate = or_never(never, system.moves, between)
    return Performance(
        jnp.where(tau == 0, aoii_always(system), aoii),
        jnp.where(tau == 0, ratio(1.0, transmission(system).duration), rate),
    )


def _by_field(formula: Callable[..., Performance], *operands: Any) -> Performance:
    fields = (lambda *x: formula(*x).aoii), (lambda *x: formula(*x).rate)
    return Performance(*elementwise(fields, *operands))


def _measure(system: SystemSummary, law: DelayLaw, tau: Array) -> Performance:
    """Any threshold."""

    def formula(system: SystemSummary, each: list[AtThreshold], tau: Array) -> Performance:
        (at,) = each
        totals = cycle(system.moves, transmission(system), at)
        return _ends(system, tau, tau > at.tau, totals.performance)

    finite = finite_threshold(system.moves, tau)
    return with_spells(functools.partial(_by_field, formula), system, law, [finite], tau)


def _measure_without_waiting(system: SystemSummary, law: DelayLaw, tau: Array) -> Performance:
    """Thresholds 0, 1 and ∞ only, which need no tiles."""

    def formula(system: SystemSummary, tau: Array) -> Performance:
        good = jnp.where(jnp.isnan(tau), jnp.nan, 1)
        first = Performance(good * aoii_when_wrong(system), good * rate_when_wrong(system))
        return _ends(system, tau, tau > 1, first)

    return _by_field(formula, system, tau)


@jit("field")
def _performance(field: str, p: Array | Symmetric, law: DelayLaw, tau: Array) -> Array:
    p, law, tau = align(p, law, lax.stop_gradient(TAU.mask(tau)))

    def branch(route: Callable[[SystemSummary, DelayLaw, Array], Performance]) -> Any:
        # Without the checkpoint, a gradient would fill the other branch's residuals with zeros.
        return jax.checkpoint(lambda *x: getattr(route(*x), field))

    waits = jnp.any((tau > 1) & (tau < jnp.inf))
    routes = branch(_measure), branch(_measure_without_waiting)
    found: Array = lax.cond(waits, *routes, summarise(moves_of(p), law), law, tau)
    return found


def expected_aoii(p: Source | Numbers, law: DelayLaw, tau: Numbers) -> Array:
    """The long-run mean AoII of transmitting whenever the link is idle and the AoII is ≥ `tau`.

    Args:
        p: the flip probability of a two-state source, or a source from `symmetric`.
        law: the delays.
        tau: whole numbers or `inf`: 0 always transmits and `inf` never does.

    Returns:
        The AoII in slots, in the shape that the arguments broadcast to.
    """
    return _performance("aoii", *check_symmetric(p, law, (TAU, tau)))


def transmission_rate(p: Source | Numbers, law: DelayLaw, tau: Numbers) -> Array:
    """Transmissions per slot under a threshold.

    Args:
        p: the flip probability of a two-state source, or a source from `symmetric`.
        law: the delays.
        tau: whole numbers or `inf`: 0 always transmits and `inf` never does.

    Returns:
        The rate, in the shape that the arguments broadcast to.
    """
    return _performance("rate", *check_symmetric(p, law, (TAU, tau)))
