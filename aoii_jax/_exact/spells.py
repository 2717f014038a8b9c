"""Wrong spells that begin during a transmission, and then wait for the threshold.

R_k is the probability that a transmission begun with a wrong estimate ends in a new wrong spell of
age k, and h_k = q h_(k−1) + R_k that the spell is seen waiting at age k.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from aoii_jax._exact.tiles import over_tiles
from aoii_jax._exact.transmission import Transmission
from aoii_jax._laws import DelayLaw, slot_numbers
from aoii_jax._powers import complement_power, wait

Result = TypeVar("Result")

_RUN = 64  # terms summed one after another; longer sums go by blocks, to keep their digits


class Spells(NamedTuple):
    """Sums over the ages k = 1…τ − 1."""

    waiting: Array  # h_(τ−1)
    slots: Array  # H = Σ h_k
    cost: Array  # H1 = Σ k h_k
    first_ages: Array  # R1 = Σ k R_k


def _running_sum(terms: Array, leak: Array | None = None, stride: int = 1) -> Array:
    """y_k = (1 − leak)^stride y_(k−1) + terms_k along the first axis."""
    decay = 1 if leak is None else complement_power(leak, jnp.asarray(stride))

    def scan(start: Array, rows: Array) -> tuple[Array, Array]:
        return lax.scan(lambda y, row: (decay * y + row,) * 2, start, rows)

    length, *rest = terms.shape
    if length <= _RUN:
        return scan(jnp.zeros_like(terms[0]), terms)[1]
    count = math.ceil(length / _RUN)
    size = math.ceil(length / count)
    padded = jnp.pad(terms, [(0, count * size - length)] + [(0, 0)] * len(rest))
    blocks = padded.reshape(count, size, *rest).swapaxes(0, 1)
    zero = jnp.zeros_like(blocks[0])
    decay = decay if leak is None else jnp.expand_dims(decay, 0)
    totals = _running_sum(scan(zero, blocks)[0], leak, stride * size)
    sums = scan(jnp.concatenate([zero[:1], totals[:-1]]), blocks)[1]
    return lax.collapse(sums.swapaxes(0, 1), 0, 2)[:length]


def _tabulate(p: Array, stale_delivery: Array, pending: Array, doomed: Array) -> Spells:
    """`Spells` for τ = 1…width, along the first axis."""
    age = lax.broadcasted_iota(jnp.int32, (len(pending), 1, 1), 0)
    flip = p[None]
    q = 1 - flip
    # R_k = q^(k−2) ρ_k, with ρ_k = λ ρ_(k+1) + p² (p Σ_(t>k) w_t + q ℓ), and λ A_1 more at k = 1.
    restart = _running_sum((flip * flip * (flip * pending + q * doomed))[::-1], 2 * p)[::-1]
    restart = jnp.where(age > 0, restart, 0) + jnp.where(age == 1, stale_delivery[None], 0)
    unflipped = complement_power(flip, age) / (q * q)
    waiting = unflipped * _running_sum(restart)
    return Spells(
        waiting,
        _running_sum(waiting),
        _running_sum(age * waiting),
        _running_sum(age * unflipped * restart),
    )


def look_up(table: Spells, p: Array, tau: Array) -> Spells:
    """`Spells` at a finite τ ≥ 1. No spell begins at an age past the table, so there h only decays."""
    last = len(table.waiting) - 1
    row = jnp.minimum(tau - 1, last)
    index = row.astype(jnp.int32)[None]
    known = Spells(*(jnp.take_along_axis(x, index, axis=0, mode="clip")[0] for x in table))
    beyond = wait(p, tau - 1 - row)
    survivors = (1 - p) * known.waiting
    return Spells(
        known.waiting * beyond.unflipped,
        known.slots + survivors * beyond.slots,
        known.cost + survivors * (last * beyond.slots + beyond.ages),
        known.first_ages,
    )


def with_spells(
    function: Callable[..., Result], p: Array, law: DelayLaw, one: Transmission, *others: Array
) -> Result:
    """`function(table, p, one, *others)` tile by tile, where `table` is for `look_up`."""
    pending = _running_sum(jnp.moveaxis(law.pmf, -1, 0)[::-1])[::-1]
    doomed = jnp.where(slot_numbers(law) <= law.t_max[..., None], law.lost[..., None], 0)

    def tile(by_slot: tuple[Array, Array], by_system: tuple[Any, ...]) -> Result:
        p, one = by_system[:2]
        return function(_tabulate(p, one.stale_delivery, *by_slot), *by_system)

    return over_tiles(tile, (pending, jnp.moveaxis(doomed, -1, 0)), (p, one, *others))
