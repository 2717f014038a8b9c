"""The policy that is optimal among all policies, under a price or under a budget."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._checks import BUDGET, PRICE, Numbers
from aoii_jax._exact import edges, search
from aoii_jax._exact.spells import Spells, look_up, with_spells
from aoii_jax._exact.threshold import Cycle, Performance, cycle, or_never, performance
from aoii_jax._exact.transmission import Transmission, transmission
from aoii_jax._laws import DelayLaw, align, check_system


class OptimalPolicy(NamedTuple):
    """Transmit whenever the channel is idle and the AoII is `threshold` or more.

    Attributes:
        threshold: a whole number from 1 up (the smallest, of tied ones), or `inf` for never.
        aoii: the long-run mean AoII, in slots.
        rate: transmissions per slot.
        cost: `aoii + price * rate`.
        certified: whether the Bellman equation confirms that no policy at all costs less.
    """

    threshold: Array
    aoii: Array
    rate: Array
    cost: Array
    certified: Array


class BudgetPolicy(NamedTuple):
    """When idle, transmit always above `threshold`, and with `probability` at it.

    Attributes:
        threshold: a whole number from 1 up, or `inf` for never.
        probability: 1 where the budget does not bind, and 0 for a threshold of `inf`.
        aoii: the long-run mean AoII, in slots.
        rate: transmissions per slot, at most the budget.
    """

    threshold: Array
    probability: Array
    aoii: Array
    rate: Array


def _threshold(table: Spells, p: Array, one: Transmission, price: Array, useless: Array) -> Array:
    found = search.optimal_threshold(table, p, one, price)
    return jnp.where(useless, jnp.where(price > 0, search.horizon(lax.stop_gradient(p)), 1), found)


def _priced_tile(
    table: Spells, p: Array, one: Transmission, price: Array, useless: Array
) -> tuple[Array, Performance, Array]:
    tau = _threshold(table, p, one, price, useless)
    never = tau >= search.horizon(p)
    spells = look_up(table, p, tau)
    totals = cycle(p, one, spells, tau)
    here = search.gain(p, one, spells, totals, tau, price)
    worth_it = never | (here.value >= -2 * here.rounding)  # g(τ) ≥ 0
    not_sooner = (tau == 1) | (here.value - one.gain_slope <= 2 * here.rounding)  # g(τ − 1) ≤ 0
    certified = useless | (worth_it & not_sooner)
    return jnp.where(never, jnp.inf, tau), or_never(never, p, totals.performance), certified


def _budget_tile(
    table: Spells, p: Array, one: Transmission, budget: Array, useless: Array
) -> BudgetPolicy:
    free = _threshold(table, p, one, jnp.zeros((1, 1), p.dtype), useless)
    never = (budget == 0) | (free >= search.horizon(p))
    budget = jnp.where(never | (budget > 2), 2, budget)  # no rate exceeds 1
    tau = search.last_threshold_over(table, p, one, free, budget)
    sooner, later = (cycle(p, one, look_up(table, p, t), t) for t in (tau, tau + 1))
    # Both thresholds' totals count the same number of visits to Δ = τ, so a coin tossed at each
    # visit mixes the totals. Its bias sets transmissions = budget · slots.
    excess = sooner.transmissions - budget * sooner.slots
    spare = budget * later.slots - later.transmissions
    binds = (excess > 0) & (spare > 0)
    probability = jnp.where(binds, spare / jnp.where(binds, excess + spare, 1), excess <= 0)
    mixed = Cycle(
        *(probability * x + (1 - probability) * y for x, y in zip(sooner, later, strict=True))
    )
    aoii, rate = or_never(never, p, mixed.performance)
    return BudgetPolicy(
        jnp.where(never, jnp.inf, tau), jnp.where(never, 0, probability), aoii, rate
    )


def _aoii_from_inside(aoii: Array, tau: Array, edge: Array, p: Array, law: DelayLaw) -> Array:
    def inside(aoii: Array, p: Array, law: DelayLaw) -> Array:
        p_inside, law_inside = edges.just_inside(p, law)
        one = transmission(p_inside, law_inside)
        free = jnp.zeros((1,) * p.ndim, p.dtype)
        limit = with_spells(search.optimal_threshold, p_inside, law_inside, one, free)
        return jnp.where(edge & (limit > tau), performance(p, law, limit).aoii, aoii)

    def either(*operands: Array | DelayLaw) -> Array:
        return lax.cond(jnp.any(edge), inside, lambda aoii, *_: aoii, *operands)  # type: ignore[no-any-return]

    return jax.checkpoint(either)(aoii, p, law)  # type: ignore[attr-defined, no-any-return]


@edges.differentiated_as(_aoii_from_inside)
def _one_sided(aoii: Array, tau: Array, edge: Array, p: Array, law: DelayLaw) -> Array:
    return aoii


def _nan_where_bad(*parts: Array) -> Array:
    """1 for each good system, and NaN for each that has NaN among its parts."""
    return jnp.where(jnp.isnan(sum(parts)), jnp.nan, 1).astype(parts[0].dtype)


@jax.jit
def _optimal_policy(p: Array, law: DelayLaw, price: Array) -> OptimalPolicy:
    p, law, price = align(p, law, PRICE.mask(price))
    one, useless = transmission(p, law), edges.is_useless(p, law)
    tau, (aoii, rate), certified = with_spells(_priced_tile, p, law, one, price, useless)
    aoii = _one_sided(aoii, tau, useless & (price == 0), p, law)
    # On a useless link any price stops all transmission, so the cost does not move with it.
    cost = aoii + jnp.where(useless, 0, price * rate)
    good = _nan_where_bad(cost, price)
    return OptimalPolicy(good * tau, good * aoii, good * rate, good * cost, certified & (good == 1))


@jax.jit
def _optimal_under_budget(p: Array, law: DelayLaw, budget: Array) -> BudgetPolicy:
    p, law, budget = align(p, law, BUDGET.mask(budget))
    useless = edges.is_useless(p, law)
    policy = with_spells(_budget_tile, p, law, transmission(p, law), budget, useless)
    policy = policy._replace(aoii=_one_sided(policy.aoii, policy.threshold, useless, p, law))
    good = _nan_where_bad(policy.aoii, budget)
    return BudgetPolicy(*(good * field for field in policy))


def optimal_policy(p: Numbers, law: DelayLaw, price: Numbers = 0.0) -> OptimalPolicy:
    """The policy that minimises `aoii + price * rate`, where `price` is per transmission."""
    result: OptimalPolicy = _optimal_policy(*check_system(p, law, (PRICE, price)))
    return result


def optimal_under_budget(p: Numbers, law: DelayLaw, budget: Numbers) -> BudgetPolicy:
    """The policy with the least AoII among those with at most `budget` transmissions per slot."""
    result: BudgetPolicy = _optimal_under_budget(*check_system(p, law, (BUDGET, budget)))
    return result
