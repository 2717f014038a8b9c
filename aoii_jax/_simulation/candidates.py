"""Replay many rules on one record at once. Each is a threshold for every wrong pair, and a timeout.

The rules take the record a spell at a time, side by side, so that each step is one operation on a
short vector. All updates of one spell carry the same state, so only the first to arrive can matter
to the receiver. That parts the work in three:

1. The sender goes through the spells, and notes when each one's first update arrives.
2. From the end backwards, an update that a newer one overtakes is struck out.
3. The receiver goes through the spells, and adds up the AoII.

Times are slots, held as float64 so that `inf` can stand for never.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from aoii_jax._xla.kernel import as_one_kernel

BLOCKS = 5  # of time, for each of which the totals are kept apart

_DRAWS_APART = 5  # between the first delays of two spells


class Course(NamedTuple):
    """What is the same for every rule. Padding follows the first `spells`."""

    spells: Int[Array, ""]
    states: Int[Array, " spell"]
    begins: Float[Array, " spell"]  # and a spell ends where the next begins
    is_fresh: Bool[Array, " spell"]  # it begins a piece, with a right estimate and an idle link
    blocks: Int[Array, " spell"]
    weights: Float[Array, "source estimate"]
    size: Int[Array, ""]  # of the delays, which are used round and round
    delays: Float[Array, " turn"]  # until the sender hears of the update
    forward: Float[Array, " turn"]  # until the receiver has it
    two_way: Bool[Array, ""]


class _Senders(NamedTuple):
    shown: Int[Array, " rule"]  # what the sender takes the receiver to show
    since: Float[Array, " rule"]  # the slot in which that went wrong
    free_at: Float[Array, " rule"]  # the slot in which the link is free again
    shown_then: Int[Array, " rule"]
    unsure: Bool[Array, " rule"]
    turn: Array  # of the next delay: each rule's own, or one for all


def _each(table: Array, rows: Int[Array, " rule"]) -> Array:
    """`table[rows[i], i]` for each rule i, or `table[rows[i]]` if it is the same for all rules."""
    if len(table) == 2:  # which is quicker than looking each one up
        return jnp.where(rows == 0, table[0], table[1])
    places = rows if table.ndim == 1 else rows * len(rows) + jnp.arange(len(rows))
    return table.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _sender(
    course: Course, waits: Float[Array, "source estimate rule"], timeouts: Array, in_order: bool
) -> tuple[Float[Array, "spell rule"], Float[Array, "block rule"]]:
    """When each spell's first update arrives, and how many updates are sent."""
    rules, zero = jnp.arange(len(timeouts)), jnp.zeros_like(timeouts)

    def spell(index: Array, carry: Any) -> Any:
        before, arrivals, totals = carry
        state, fresh = course.states[index], course.is_fresh[index]
        begin, end = course.begins[index], course.begins[index + 1]

        def seen_at(slot: Array, shown: Array, since: Array) -> Array:
            return jnp.where(shown != state, jnp.minimum(since, slot), jnp.inf)

        def attempt(carry: Any) -> Any:
            """The rules that are `due` find the link free in this spell, and may send."""
            at, due, arrival, sent = carry
            now, shown = jnp.maximum(at.free_at, begin), jnp.where(due, at.shown_then, at.shown)
            since = jnp.where(due, seen_at(now, shown, at.since), at.since)
            start = jnp.where(at.unsure, now, jnp.maximum(now, since + _each(waits[state], shown)))
            sends, delay = due & (start < end), course.delays[at.turn]
            in_time = delay <= timeouts
            arrives = sends & (in_time | course.two_way)
            arrival = jnp.where(
                arrives, jnp.minimum(arrival, start + course.forward[at.turn]), arrival
            )
            free_at = jnp.where(sends, start + jnp.minimum(delay, timeouts), at.free_at)
            shown_then = jnp.where(sends & in_time, state, at.shown_then)
            unsure = jnp.where(sends, ~in_time & course.two_way, at.unsure)
            turn = at.turn + (sends if in_order else 1)
            turn = jnp.where(turn == course.size, 0, turn)
            after = _Senders(shown, since, free_at, shown_then, unsure, turn)
            return after, sends & ~in_time & (free_at < end), arrival, sent + sends

        free_at = jnp.where(fresh, begin, before.free_at)
        shown_then = jnp.where(fresh, state, before.shown_then)
        shown = jnp.where(free_at <= begin, shown_then, before.shown)
        # Drawn delays go with the spell, so that every rule meets the same luck in it.
        turn = before.turn if in_order else index * _DRAWS_APART % course.size
        since, unsure = seen_at(begin, shown, before.since), before.unsure & ~fresh
        start = _Senders(shown, since, free_at, shown_then, unsure, turn)
        first = start, free_at < end, zero + jnp.where(fresh, begin, jnp.inf), zero
        after, _, arrival, sent = lax.while_loop(lambda x: x[1].any(), attempt, first)
        is_right = (after.free_at < end) & (after.shown_then == state)
        after = after._replace(since=jnp.where(is_right, jnp.inf, after.since))
        return (
            after,
            lax.dynamic_update_index_in_dim(arrivals, arrival, index, 0),
            _added(totals, course.blocks[index], sent),
        )

    none = jnp.zeros(len(rules), int)
    start = _Senders(none, zero, zero, none, none > 0, none if in_order else none[0])
    empty = jnp.full((len(course.states), len(rules)), jnp.inf), jnp.zeros((BLOCKS, len(rules)))
    _, arrivals, sent = lax.fori_loop(0, course.spells, spell, (start, *empty))
    return arrivals, sent


def _added(totals: Array, block: Array, amounts: Array) -> Array:
    return jnp.asarray(lax.dynamic_update_index_in_dim(totals, totals[block] + amounts, block, 0))


def _successors(count: Array, arrivals: Array) -> Int[Array, "spell rule"]:
    """After each spell, the next whose update arrives before those of all later spells."""

    def spell(step: Array, carry: Any) -> Any:
        earliest, following, successors = carry
        index = count - 1 - step
        successors = lax.dynamic_update_index_in_dim(successors, following, index, 0)
        following = jnp.where(arrivals[index] < earliest, index.astype(jnp.int32), following)
        return jnp.minimum(arrivals[index], earliest), following, successors

    none = jnp.full(arrivals.shape[1], count, jnp.int32)  # a spell of the padding
    start = arrivals[count], none, jnp.zeros(arrivals.shape, jnp.int32)
    return lax.fori_loop(0, count, spell, start)[2]  # type: ignore[no-any-return]


def _receiver(course: Course, arrivals: Array, successors: Array) -> Float[Array, "block rule"]:
    rules = jnp.arange(arrivals.shape[1])

    def spell(index: Array, carry: Any) -> Any:
        state, end = course.states[index], course.begins[index + 1]

        def stretch(now: Array, until: Array, estimate: Array, age: Array) -> tuple[Array, Array]:
            """The AoII summed over slots in which nothing changes, and its value in the last."""
            slots, is_wrong = until - now, estimate != state
            total = _each(course.weights[state], estimate) * slots * (age + (slots + 1) / 2)
            return total, jnp.where(is_wrong | (slots == 0), age + slots, 0)

        def delivery(carry: Any) -> Any:
            estimate, age, coming, arrival, now, total = carry
            arrives = arrival < end
            until = jnp.where(arrives, arrival, now)
            more, age = stretch(now, until, estimate, age)
            estimate = jnp.where(arrives, _each(course.states, coming), estimate)
            coming = jnp.where(arrives, _each(successors, coming), coming)
            return estimate, age, coming, _each(arrivals, coming), until, total + more

        *at, totals = carry
        start = *at, jnp.full(len(rules), course.begins[index]), jnp.zeros(len(rules))
        estimate, age, *at, now, total = lax.while_loop(
            lambda x: (x[3] < end).any(), delivery, start
        )
        more, age = stretch(now, end, estimate, age)
        return estimate, age, *at, _added(totals, course.blocks[index], total + more)

    zero = jnp.zeros(len(rules))
    start = zero.astype(int), zero, zero.astype(jnp.int32), zero, jnp.zeros((BLOCKS, len(rules)))
    return lax.fori_loop(0, course.spells, spell, start)[-1]  # type: ignore[no-any-return]


def replay_candidates(
    in_order: bool,
    course: Course,
    thresholds: Float[Array, "source estimate rule"],
    timeouts: Array,
) -> Float[Array, "2 block rule"]:
    """The sums of the AoII and of the updates sent. `in_order` gives each update the next delay."""

    def loops(given: Any) -> Any:
        course, waits, timeouts = given
        arrivals, sent = _sender(course, waits, timeouts, in_order)
        return _receiver(course, arrivals, _successors(course.spells, arrivals)), sent

    return jnp.stack(as_one_kernel(loops, (course, thresholds - 1, timeouts)))
