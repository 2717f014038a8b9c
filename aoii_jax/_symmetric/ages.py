"""The sums of `spells` for thresholds that are given, and not searched for.

It computes each age's term, and adds those below the threshold. Unlike the search, which stops as
soon as it can, this has a fixed length, so JAX can differentiate it.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._model.laws import DelayLaw
from aoii_jax._symmetric.spells import SpellSums, extend, inflow
from aoii_jax._symmetric.transmission import SystemSummary
from aoii_jax._xla.fusion import common_shape
from aoii_jax._xla.platform import is_small
from aoii_jax._xla.powers import complement_power
from aoii_jax._xla.sums import running_sum
from aoii_jax._xla.tiles import over_tiles

Result = TypeVar("Result")


def _up_to(
    pmf: Array, lost: Array, t_max: Array, system: SystemSummary, thresholds: Sequence[Array]
) -> list[SpellSums]:
    """The ages k = 0…width − 1 run along the first axis, as the PMF's slots do."""
    age = lax.broadcasted_iota(jnp.int32, (len(pmf), 1, 1), 0)
    moves = jax.tree.map(lambda x: x[None], system.moves)
    doomed = jnp.where(age < t_max[None], lost[None], 0)
    fed = inflow(moves, running_sum(pmf, reverse=True), doomed)
    restart = running_sum(fed, system.moves.mixing, reverse=True)
    begun = running_sum(jnp.where(age > 0, restart, system.stale_delivery[None]))
    waiting = jnp.where(age > 0, complement_power(moves.a, age) / (1 - moves.a) ** 2, 0) * begun

    counted = [jnp.where(age < tau[None], waiting, 0) for tau in thresholds]
    return [SpellSums(begun[-1], x.sum(axis=0), (age * x).sum(axis=0)) for x in counted]


def _if_any_waits(
    pmf: Array, lost: Array, t_max: Array, system: SystemSummary, thresholds: Sequence[Array]
) -> list[SpellSums]:
    """`_up_to`, skipped where every threshold is 1."""
    operands = pmf, lost, t_max, system, thresholds

    def sums(*operands: Any) -> list[SpellSums]:
        shape = common_shape(operands[1:])
        return [
            SpellSums(*(jnp.broadcast_to(x, shape) for x in each)) for each in _up_to(*operands)
        ]

    none = SpellSums(*[jnp.zeros(common_shape(operands[1:]), pmf.dtype)] * 3)
    waits = jnp.any(jnp.stack([jnp.any(tau > 1) for tau in thresholds]))
    # Without the checkpoint, a gradient would fill a skipped tile's residuals with zeros.
    routes = jax.checkpoint(sums, prevent_cse=False), lambda *_: [none] * len(thresholds)
    result: list[SpellSums] = lax.cond(waits, *routes, *operands)
    return result


def with_spells(
    function: Callable[..., Result],
    system: SystemSummary,
    law: DelayLaw,
    thresholds: Sequence[Array],
    *others: Array,
) -> Result:
    """`function(system, each, *others)` tile by tile, with an `AtThreshold` for each threshold.

    Its `spells.begun` is that of the last age, whatever the threshold.
    """

    small = is_small(common_shape((system, thresholds)), law.width)
    route = _up_to if small else _if_any_waits

    def tile(pmf: Array, operands: Any) -> Result:
        lost, t_max, system, thresholds, others = operands
        known = zip(route(pmf, lost, t_max, system, thresholds), thresholds, strict=True)
        each = [extend(spells, len(pmf) - 1, system.moves.a, tau) for spells, tau in known]
        return function(system, each, *others)

    return over_tiles(tile, law.pmf, (law.lost, law.t_max, system, thresholds, others))
