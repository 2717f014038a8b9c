"""A record, a policy and a link, as the arrays that a replay runs on."""

import math
from typing import Any, NamedTuple

import numpy as np

from aoii_jax._base.durations import exactly
from aoii_jax._model.link import Link
from aoii_jax._model.rule import Rule
from aoii_jax._simulation.record import NEVER, DelayPool, Record, Sender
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


def sender_of(rule: Rule) -> Sender:
    tau, chance = 0, 1.0
    if not math.isnan(rule.threshold):
        tau = int(min(rule.threshold, NEVER))
        tau, chance = (tau, rule.probability) if rule.probability else (tau + 1, 1.0)
    chances = np.ones((1, 1, 1)) if rule.send is None else rule.send

    # A right estimate stays at age 0, and the last row stands for all later ages.
    chances = np.concatenate([chances, chances[-1:]])
    ages = np.arange(len(chances))[:, None, None]
    sends_at = np.minimum.accumulate(np.where(chances > 0, ages, NEVER)[::-1])[::-1]
    waits = np.concatenate([sends_at[1:], sends_at[-1:] + 1]) - ages
    waits[0] = np.where(chances[0] > 0, 1, NEVER)
    states = 0 if rule.send is None else rule.send.shape[-1]
    numbers: Any = (tau, chance, int(rule.period or 1), len(chances) - 1, states)
    return Sender(*numbers, *(_padded(x.ravel(), 1 << 14) for x in (chances, waits)))


def drawn_delays(link: Link, generator: np.random.Generator) -> np.ndarray:
    """Many delays from the law, with t_max + 1 for a discard.

    There is one draw from each of many equal strata, so that even a pool that is used again and
    again has the law's own mean.
    """
    arrived_by = np.cumsum(link.pmf) / (link.pmf.sum() + link.lost)
    uniform = (np.arange(POOL) + generator.random()) / POOL
    delays = np.searchsorted(arrived_by, uniform, side="right") + 1
    return generator.permutation(np.where(delays > len(link.pmf), link.t_max + 1, delays))


def pool_of(
    link: Link, sequence: np.ndarray | None, period: int, generator: np.random.Generator
) -> DelayPool:
    """The measured sequence, or else drawn delays."""
    delays = drawn_delays(link, generator) if sequence is None else sequence
    holds = -(np.minimum(delays, link.t_max) // -period) * period
    starts = np.append(0, np.cumsum(holds))
    arrays: Any = (_padded(np.append(delays, 0), POOL + 1), _padded(starts, POOL + 1))
    rest: Any = (len(delays), link.t_max, generator.random(POOL))
    return DelayPool(*arrays, *rest)
