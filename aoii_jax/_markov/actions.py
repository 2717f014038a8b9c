"""What waiting and sending cost, and where they lead.

The wrong pairs of estimate y and source x are indexed [y, j], where x = y + 1 + j modulo N. A value
is a row of columns. The first N² are the chances of reaching each *renewal* first: an idle link
with each right estimate, and then, for each wrong pair, the end of its transmission if the spell
began anew on the way. The rest are what is gathered until then, in the order of `ValueColumn`.
"""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from aoii_jax._markov.batches import LawArrays, long_scan
from aoii_jax._markov.chains import pick, product, stationary


class ValueColumn(enum.IntEnum):
    """The last columns of a value, counted from the end."""

    SLOTS = -1
    AGE = -2
    SENDS = -3
    WRONG = -4
    SPELLS = -5
    TRAPPED = -6  # the chance of staying wrong for ever
    TRAPPED_RATE = -7  # the same, weighted by the rate of transmissions from then on


def wrong_pairs(states: int) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and the source of each pair."""
    estimate, step = np.mgrid[:states, 1:states]
    return estimate, (estimate + step) % states


def flipped(array: Array) -> Array:
    """With the estimate and the source of each pair exchanged."""
    states = len(array)
    if states == 2:
        return array[::-1]
    return array[wrong_pairs(states)[1], np.arange(states - 1)[None, ::-1]]


def as_table(send: Array) -> Array:
    """A rule by [pair, age] as one by [age, source, estimate]."""
    source, estimate = np.indices((len(send),) * 2)
    padded = jnp.pad(send, ((0, 0), (1, 0), (0, 0)))
    return jnp.moveaxis(padded[estimate, (source - estimate) % len(send)], 2, 0)


class Rest(NamedTuple):
    """An action taken with a right estimate."""

    own: Array  # [y]: its value
    leads: Array  # [y, 1, k, j]: it ends in a wrong pair at age k

    def value(self, window: Array) -> Array:
        return self.own + _over_window(self.leads, window[:, : self.leads.shape[2]])[:, 0]


class Actions(NamedTuple):
    """One system. A *window* holds the values at the next t_max ages, as [y, age, j, column].

    The chances of a delivery are by flipped pair, so that their first axis is the new estimate.
    """

    start: Array  # the source's stationary law
    stays_wrong: Array  # [pair, j]: Q_y
    delivered: Array  # [flipped pair, t, j]: the update arrives after t slots, and the spell lasts
    discarded: Array  # [pair, j]: it is discarded after t_max slots, and the spell lasts
    t_max: Array
    restarts: Array  # [flipped pair, k, j]: it arrives, and a new spell has age k
    restarts_lost: Array  # [pair, k, j]: it is discarded, and a new spell has age k
    mass: Array  # [renewal]: a restart's value is not divided by its chance, which may be 0
    wait: Array  # the value of the slot itself, from age 0
    send: Array  # the value of the transmission itself, from age 0
    carried: Array  # B: the slots of a transmission for which the spell lasts
    per_age: Array  # the value of one slot of age
    resting: Rest
    repeating: Rest  # sending what the receiver already has

    @property
    def size(self) -> int:
        return len(self.start)

    @property
    def width(self) -> int:
        return self.delivered.shape[2]

    def weighted(self, weights: Array) -> "Actions":
        """With the values of the actions that can be best multiplied by the matrix `weights`."""
        return self._replace(
            wait=product(self.wait, weights),
            send=product(self.send, weights),
            per_age=weights[ValueColumn.AGE],
            resting=self.resting._replace(own=product(self.resting.own, weights)),
        )

    def waiting(self, age: Array, later: Array) -> Array:
        """The value of waiting, given the values one slot `later`."""
        return self.wait + age * self.per_age[None, None] + product(self.stays_wrong, later)

    def sending(self, age: Array, window: Array) -> Array:
        """The value of sending."""
        own = self.send + age * self.carried[..., None] * self.per_age[None, None]
        lost = product(self.discarded, pick(window, self.t_max - 1, 1))
        return own + lost + flipped(_over_window(self.delivered, window, few=48))

    def restarting(self, window: Array) -> Array:
        """The value of each restart times its chance, given the values from age 1."""
        new = flipped(_over_window(self.restarts, window))
        return new + _over_window(self.restarts_lost, window)


def _over_window(chances: Array, window: Array, few: int = 8) -> Array:
    return product(lax.collapse(chances, 2, 4), lax.collapse(window, 1, 3), few)


def shifted(window: Array, values: Array) -> Array:
    """The window one age earlier."""
    return jnp.concatenate([values[:, None], window[:, :-1]], axis=1)


def _before_the_end(matrix: Array, endings: Array) -> Any:
    """Σ_{t>k} w_t P^(t−k) for deliveries and for discards, and S_k: at k = 0, then from k = 1."""
    same = np.eye(len(matrix), dtype=matrix.dtype)[None]

    def back(carry: Any, ending: Array) -> tuple[Any, Any]:
        later, survival = carry
        earlier = product(matrix, later + ending[:, None, None] * same)
        return (earlier, survival + ending.sum()), carry

    nothing = jnp.zeros((2, *matrix.shape), matrix.dtype), jnp.zeros((), matrix.dtype)
    return lax.scan(back, nothing, endings, reverse=True)


def _in_flight(matrix: Array, endings: Array, outlasts: Array) -> tuple[Array, Array, Array]:
    """By [y, x]: a transmission's tallies, ℓ Q_y^t_max, and Q_y^(t−1) P for each t."""
    n = len(matrix)
    same = np.eye(n, dtype=matrix.dtype)
    other = 1 - same
    avoids = product(matrix, other)

    def fly(carry: Any, slot: Any) -> tuple[Any, Any]:
        (power, spell, ages, sums, discarded), ((arrives, lost), outlasts) = carry, slot
        turns = (outlasts + lost) * (avoids * same).sum(axis=1)[:, None] + arrives * avoids
        during = [spell.sum(axis=2), ages.sum(axis=2), product(power, other).T]
        sums += jnp.stack([*((outlasts + arrives + lost) * x for x in during), power.T * turns])
        moved = product(spell, matrix)
        spell, ages = moved * other[:, None], product(ages + power[None], matrix) * other[:, None]
        return (product(power, matrix), spell, ages, sums, discarded + lost * spell), moved

    none = np.zeros((n, n, n), matrix.dtype)
    carry = same, none + same[None], none, np.zeros((4, n, n), matrix.dtype), none
    (*_, sums, discarded), moved = long_scan(fly, carry, (endings, outlasts), len(endings))
    return sums, discarded, jnp.moveaxis(moved, 0, 2)


def actions_of(matrix: Array, law: LawArrays, tallies: int = len(ValueColumn)) -> Actions:
    """The actions of one system, with the first few `tallies`."""
    n, dtype = len(matrix), matrix.dtype
    (y, x), states, slots = wrong_pairs(n), np.arange(n), np.arange(1, len(law.pmf) + 1)
    last = slots == law.t_max
    endings = jnp.stack([law.pmf, jnp.where(last, law.lost, 0)], axis=1)
    (ends, duration), (remaining, outlasts) = _before_the_end(matrix, endings)
    (carried, *sums), discarded, moved = _in_flight(matrix, endings, outlasts)
    late, lost = remaining.transpose(1, 2, 3, 0)
    duration += outlasts.sum()

    def spell(old: np.ndarray, sent: np.ndarray) -> Array:
        """[y, ·, t, j]: Q_old^(t−1) P from the state `sent`, to each pair of the estimate y."""
        return moved[
            old[..., None, None], sent[..., None, None], slots[:, None] - 1, x[:, None, None]
        ]

    def value(renewals: Array, *tallied: Any) -> Array:
        shape = renewals.shape[:-1]
        columns = [jnp.broadcast_to(x, shape).astype(dtype) for x in (*tallied, 0, 0)[:tallies]]
        return jnp.concatenate([renewals, jnp.stack(columns[::-1], axis=-1)], axis=-1)

    def sending(y: np.ndarray, x: np.ndarray, restart: Any) -> Array:
        right = ends[0, x, x][..., None] * renewal[x] + ends[1, x, y][..., None] * renewal[y]
        ages, wrong, spells = (tally[y, x] for tally in sums)
        return value(right + restart, duration, ages, 1, wrong, spells)

    renewal, own = np.eye(n * n, dtype=dtype), states[:, None]
    anew, leaving, arrives = spell(own, own), matrix[y, x], law.pmf[None, None, :, None]
    restarts, restarts_lost = late[y, x][..., None] * spell(x, x), lost[x, y][..., None] * anew
    chances = flipped(restarts.sum(axis=(2, 3))) + restarts_lost.sum(axis=(2, 3))
    stays = matrix[states, states][:, None] * renewal[:n]
    repeats = endings.sum(axis=1)[None] + (late + lost)[states, states]
    return Actions(
        start=stationary(matrix),
        stays_wrong=matrix[x[..., None], x[:, None]],
        delivered=arrives * spell(x, y),
        discarded=discarded[y[..., None], x[..., None], x[:, None]],
        t_max=law.t_max,
        restarts=restarts,
        restarts_lost=restarts_lost,
        mass=jnp.append(np.ones(n, dtype), chances),
        wait=value(matrix[x, y][..., None] * renewal[y], 1, 0, 0, 1, 0),
        send=sending(y, x, renewal[n:].reshape(n, n - 1, -1)),
        carried=carried[y, x],
        per_age=jnp.eye(n * n + tallies, dtype=dtype)[ValueColumn.AGE],
        resting=Rest(value(stays, 1, 0, 0, 0, leaving.sum(axis=1)), leaving[:, None, None]),
        repeating=Rest(sending(states, states, 0), repeats[:, None, :, None] * anew),
    )
