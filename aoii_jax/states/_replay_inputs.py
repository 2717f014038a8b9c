"""A record, a policy and a link, as the arrays that a replay runs on."""

import math
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._base.durations import exactly, parse_duration
from aoii_jax._model.arguments import TAU, TIMEOUT
from aoii_jax._model.laws import check_law
from aoii_jax._model.rule import PERIOD, PROBABILITY, check_table
from aoii_jax._simulation.record import NEVER, Link, Record, Sender
from aoii_jax.delays import Samples, Slotted, to_slots
from aoii_jax.states._log import Log

MAX_SLOTS = 10**12
POOL = 1 << 16


def _padded(values: np.ndarray, least: int, fill: int = 0) -> Any:
    """To one of few lengths, so that replays share their compiled code."""
    while least < len(values):
        least *= 4
    return np.pad(values, (0, least - len(values)), constant_values=fill)


class Track(NamedTuple):
    """The spells that some slot sees. Slots are counted through the pieces, without the gaps."""

    states: np.ndarray
    ends: np.ndarray
    pieces: np.ndarray
    piece_times: np.ndarray  # when each piece of the log begins, in nanoseconds

    def record(self) -> Record:
        begins = np.append(np.diff(self.pieces, prepend=0) != 0, True)
        return Record(
            _padded(np.append(self.states, 0), 1 << 12),
            _padded(np.append(self.ends, NEVER), 1 << 12),
            _padded(begins, 1 << 12),
        )


def track_of(log: Log, slot: int | None) -> Track:
    """Each slot sees the state at its start."""
    spells = log._spells
    tick, slot = (log._tick, slot) if log._tick and slot else (1, 1)
    ends = np.cumsum(spells.lengths)
    if (count := int(ends[-1]) * tick // slot) > MAX_SLOTS or int(ends[-1]) * tick >= 2**63:
        raise ValueError(
            f"the record is {count:,} slots of {exactly(slot)}, and the limit of a replay is "
            f"{MAX_SLOTS:,}, or 290 years: use a longer slot"
        )
    firsts = np.flatnonzero(np.diff(spells.pieces, prepend=-1))
    within = -((ends - (ends - spells.lengths)[firsts][spells.pieces]) * tick // -slot)
    lengths = np.diff(within, prepend=0)
    lengths[firsts] = within[firsts]
    if not (seen := lengths > 0).any():
        raise ValueError("the record has no length between its gaps, so there is nothing to replay")
    return Track(
        spells.states[seen], np.cumsum(lengths[seen]), spells.pieces[seen], spells.starts[firsts]
    )


def sender_of(policy: Any, probability: Any, period: Any, states: int) -> Sender:
    if (policy is None) == (period is None):
        raise ValueError("give either a policy or a period")
    table, tau = getattr(policy, "send", None), getattr(policy, "threshold", None)
    if table is None and tau is None:
        table, tau = (policy, None) if np.ndim(policy) > 1 else (None, policy)
    if probability is not None and (table is not None or period is not None):
        raise ValueError("probability goes with a threshold, and not with a rule or a period")
    if table is None and period is None:
        chance = getattr(policy, "probability", None) if probability is None else probability
        chance = float(PROBABILITY.check_scalar(1 if chance is None else chance))
        tau = int(min(float(TAU.check_scalar(tau)), NEVER))
        tau, chance = (tau, chance) if chance else (tau + 1, 1.0)
    else:
        tau, chance = 0, 1.0
    chances = np.ones((1, 1, 1)) if table is None else np.asarray(check_table(table, states), float)
    if chances.ndim > 3:
        raise ValueError(f"replay takes one rule, got a batch of shape {chances.shape[:-3]}")

    # A right estimate stays at age 0, and the last row stands for all later ages.
    chances = np.concatenate([chances, chances[-1:]])
    ages = np.arange(len(chances))[:, None, None]
    sends_at = np.minimum.accumulate(np.where(chances > 0, ages, NEVER)[::-1])[::-1]
    waits = np.concatenate([sends_at[1:], sends_at[-1:] + 1]) - ages
    waits[0] = np.where(chances[0] > 0, 1, NEVER)
    ticks = 1 if period is None else int(PERIOD.check_scalar(period))
    numbers: Any = (tau, chance, ticks, len(chances) - 1, 0 if table is None else states)
    return Sender(*numbers, *(_padded(x.ravel(), 1 << 14) for x in (chances, waits)))


class Delays(NamedTuple):
    pmf: np.ndarray  # of 1, 2, … slots. The rest is discarded.
    lost: float
    t_max: int
    sequence: np.ndarray | None  # in measured order, with t_max + 1 for a discard

    @property
    def mean_hold(self) -> float:
        return float(self.pmf @ np.arange(1, len(self.pmf) + 1) + self.lost * self.t_max)

    def link(self, period: int, generator: np.random.Generator) -> Link:
        delays = self.sequence
        if delays is None:
            # One draw from each of many equal strata, so that even a pool used again and again
            # has the law's own mean.
            arrived_by = np.cumsum(self.pmf) / (self.pmf.sum() + self.lost)
            uniform = (np.arange(POOL) + generator.random()) / POOL
            delays = np.searchsorted(arrived_by, uniform, side="right") + 1
            delays = generator.permutation(np.where(delays > len(self.pmf), self.t_max + 1, delays))
        holds = -(np.minimum(delays, self.t_max) // -period) * period
        starts = np.append(0, np.cumsum(holds))
        arrays: Any = (_padded(np.append(delays, 0), POOL + 1), _padded(starts, POOL + 1))
        rest: Any = (len(delays), self.t_max, generator.random(POOL))
        return Link(*arrays, *rest)


def _timeout(timeout: Any, slot: str | None) -> float:
    if not isinstance(timeout, str):
        return math.inf if timeout is None else float(TIMEOUT.check_scalar(timeout))
    if slot is None:
        raise ValueError(f"a timeout of {timeout} needs a slot, or else give it in slots")
    slots = parse_duration("timeout", timeout) / parse_duration("slot", slot)
    if slots.denominator != 1:
        raise ValueError(
            f"timeout must be a whole number of slots, and {timeout} is {float(slots):g}"
        )
    return float(slots)


def delays_of(law: Any, slot: str | None, timeout: Any, in_order: bool) -> Delays:
    limit, sequence = _timeout(timeout, slot), None
    if 10**9 < limit < math.inf:
        raise ValueError(f"timeout must be at most {10**9:,} slots, or None, got {timeout}")
    if isinstance(law, Samples):
        if slot is None:
            raise ValueError("measured delays need a slot, and the record has no period: pass one")
        law = to_slots(law, slot, t_max=None if limit == math.inf else int(limit))
    if isinstance(law, Slotted):
        if slot and not math.isclose(
            law.slot_ms, parse_duration("slot", slot) * 1000, rel_tol=1e-6
        ):
            raise ValueError(f"the delays are in slots of {law.slot_ms:g}ms, and not of {slot}")
        pmf, lost, t_max = law.pmf, law.loss, law.t_max if limit == math.inf else int(limit)
        sequence = law.sequence if in_order else None
    else:
        law = check_law(law)
        if law.shape:
            raise ValueError(f"replay takes one law, got a batch of shape {law.shape}")
        pmf, lost, t_max = np.asarray(law.pmf, float), float(law.lost), int(min(law.t_max, limit))
        if math.isnan(pmf.sum() + lost):
            raise ValueError("law holds NaN")
    if in_order and sequence is None:
        raise ValueError(
            "the measured order needs delays that were measured one by one: a histogram or a "
            "DelayLaw has no order"
        )
    if sequence is not None:
        sequence = sequence.astype(np.int64)
        sequence = np.where((sequence == 0) | (sequence > t_max), t_max + 1, sequence)
    return Delays(pmf[:t_max], lost + float(pmf[t_max:].sum()), t_max, sequence)
