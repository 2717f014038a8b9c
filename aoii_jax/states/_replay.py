"""Run a policy on the record itself."""

import dataclasses
import functools
import math
from typing import Any, Protocol

import jax
import numpy as np

from aoii_jax._base import checks
from aoii_jax._base.checks import Numbers
from aoii_jax._base.durations import SECOND, exactly
from aoii_jax._model.clock import Clock
from aoii_jax._model.cost import cost_of
from aoii_jax._model.laws import DelayLaw
from aoii_jax._model.link import Link
from aoii_jax._model.rule import Setup, rule_of
from aoii_jax._simulation import record
from aoii_jax._simulation.record import Position, Sender
from aoii_jax._simulation.slot import Path
from aoii_jax.delays import Samples, Slotted
from aoii_jax.delays._link import clock_of, link_of
from aoii_jax.states._log import Log, check_log
from aoii_jax.states._replay_inputs import POOL, Track, pool_of, sender_of, track_of

MAX_STEPS = 10**9
MAX_STRETCH = 5_000_000

_LONGEST_TIMEOUT = 10**9
_MOST_PASSES, _FEWEST_PASSES = 200, 3
_STEPS_FOR_ALL_PASSES = 2_000_000
_CHANGES_SHOWN, _UPDATES_SHOWN = 6, 4
_MOST_WINDOWS = 40


class Solved(Protocol):
    """A solver's result, with a `send` table or a `threshold`."""

    @property
    def aoii(self) -> object: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Stretch:
    """A part of one pass, slot by slot.

    Attributes:
        path: NumPy arrays `source`, `estimate`, `aoii`, `sent`, `busy` and `delivered`.
        states: the labels of the states' numbers.
        start: its first slot, counted through the record without the gaps.
        began: the time of that slot, if the log has a clock. In UTC if its times have zones.
        slot_s: the slot in seconds, if it is known.
        gaps: the slots of the stretch that follow a gap.
    """

    path: Path
    states: tuple[str, ...]
    start: int
    began: str | None
    slot_s: float | None
    gaps: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Replay:
    """What a policy cost on a record, as means over several passes of it.

    Attributes:
        aoii: the mean AoII, in slots.
        rate: transmissions per slot.
        cost: `aoii + price * rate`.
        wrong: the share of slots with a wrong estimate.
        aoii_stderr, rate_stderr, cost_stderr: from the spread between passes, and infinite for
            one pass. They cover the luck of the delays, and not that of the record.
        slots: in one pass.
        repeats: how many passes there were.
        stretch: if `path` asked for one.
    """

    aoii: float
    rate: float
    cost: float
    wrong: float
    aoii_stderr: float
    rate_stderr: float
    cost_stderr: float
    slots: int
    repeats: int
    stretch: Stretch | None = None


class _Runner:
    """Takes passes through a record, and renews the random numbers as they are used up."""

    def __init__(self, track: Track, sender: Sender, link: Link, order: str, seed: int) -> None:
        self.link, self.sequence, self.period = link, link.delays_in(order), int(sender.period)
        self.generator = np.random.default_rng(seed)
        self.fixed = jax.device_put((track.record(), sender))
        self.pool = jax.device_put(pool_of(link, self.sequence, self.period, self.generator))
        self.steps, self.renew_at = 0, POOL

    def start(self, anywhere: bool) -> Position:
        """`anywhere` in the delays and between two ticks, so that no pass is in step with them."""
        count = POOL if self.sequence is None else len(self.sequence)
        clock, turn = self.generator.integers([self.period, count]) * anywhere
        at: Position = record.begin(self.fixed[0], np.array([clock, turn, self.steps]))
        return at

    def _renew(self, at: Position) -> None:
        self.steps = int(at.steps)
        if self.steps >= self.renew_at:
            self.renew_at = self.steps + POOL
            if self.sequence is None:
                self.pool = jax.device_put(pool_of(self.link, None, self.period, self.generator))
            else:
                self.pool = self.pool._replace(coins=jax.device_put(self.generator.random(POOL)))

    def advance(self, at: Position, stop: int) -> Position:
        while int(at.slot) < stop:
            at = record.advance(*self.fixed, self.pool, at, np.int64(stop), np.int64(self.renew_at))
            self._renew(at)
        return at

    def trace(self, at: Position, stop: int) -> Path:
        parts = []
        while int(at.slot) < stop:
            at, part = record.trace(*self.fixed, self.pool, at, np.int64(stop))
            parts.append(part)
            self._renew(at)
        seen, spans = jax.tree.map(lambda *x: np.concatenate(x), *parts)
        seen = jax.tree.map(lambda x: np.repeat(x, spans), seen)
        since = np.arange(spans.sum()) - np.repeat(np.cumsum(spans) - spans, spans)
        path: Path = seen._replace(
            aoii=seen.aoii + since * (seen.aoii > 0),
            sent=seen.sent & (since == 0),
            delivered=seen.delivered & (since == np.repeat(spans, spans) - 1),
        )
        return path


def _check_work(track: Track, sender: Sender, link: Link) -> None:
    """Refuse a pass in which hardly any slot can be skipped."""
    slots, arrives = float(track.ends[-1]), float(link.pmf.sum())
    most = slots / max(link.mean_hold, float(sender.period), 1)
    steps = min(most, len(track.ends) / max(arrives, 1e-18)) * (int(sender.tau) < slots)
    pairs = max(int(sender.states), 1) ** 2
    table = np.asarray(sender.chances)[: (int(sender.last_age) + 1) * pairs].reshape(-1, pairs)
    when_right = table[0, :: int(sender.states) + 1] * sender.probability * (sender.tau == 0)
    if np.any((when_right > 0) & (when_right < 1)):
        steps = slots
    elif np.any(table[-1] > 0):
        steps = min(slots, steps / table[-1][table[-1] > 0].min())
    if steps > MAX_STEPS:
        raise ValueError(
            f"this replay would take about {steps:.1e} steps, and the limit is {MAX_STEPS:.0e}, "
            "since almost no update arrives or the policy tosses a coin in most slots: use a "
            "longer slot or a shorter record"
        )


def _windows(track: Track, path: object) -> list[tuple[int, int]]:
    """Stretches to choose from, the busiest first."""
    total = int(track.ends[-1])
    if isinstance(path, tuple | list) and len(path) == 2:
        start = checks.static_count("the start of path", path[0], total - 1, 0)
        last = min(total, start + MAX_STRETCH)
        return [(start, checks.static_count("the end of path", path[1], last, start + 1))]
    if path is not True:
        raise ValueError(f"path must be True, False or (start, stop) in slots, got {path!r:.60}")
    changed = (np.diff(track.states) != 0) & (np.diff(track.pieces) == 0)
    at, pieces = track.ends[:-1][changed], track.pieces[:-1][changed]
    if len(at) < 2:
        return [(0, min(total, MAX_STRETCH))]
    # Busier than most stretches, so that single slots show, but not the very busiest.
    reach = min(_CHANGES_SHOWN, len(at)) - 1
    spans = at[reach:] - at[:-reach]
    unbroken = pieces[reach:] == pieces[:-reach]
    among = np.flatnonzero(unbroken) if unbroken.any() else np.arange(len(spans))
    among = among[np.argsort(spans[among], kind="stable")[len(among) // 20 :]]
    picks = among[:: -(len(among) // -_MOST_WINDOWS)]
    margins = np.maximum(spans[picks] // 8, 10)
    starts = np.maximum(at[picks] - np.minimum(margins, MAX_STRETCH // 8), 0)
    stops = np.minimum(at[picks + reach] + margins, np.minimum(total, starts + MAX_STRETCH))
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def _with_updates(runner: _Runner, at: Position, windows: list[tuple[int, int]]) -> tuple[int, int]:
    """The first that shows the policy at work, since it may well sit out a run of brief spells."""
    sent = {}
    for slot in sorted({slot for window in windows for slot in window}):
        at = runner.advance(at, slot)
        sent[slot] = int(at.sent)
    return max(windows, key=lambda x: min(sent[x[1]] - sent[x[0]], _UPDATES_SHOWN))


def _stretch(log: Log, track: Track, slot: int | None, start: int, path: Path) -> Stretch:
    piece = track.pieces[np.searchsorted(track.ends, start, side="right")]
    begins = track.ends[:-1][np.diff(track.pieces) != 0] - start
    into = -int(begins[begins <= 0].max(initial=-start))
    time = int(track.piece_times[piece]) + into * (slot or 0)
    stamp = str(np.datetime64(time // SECOND, "s")).replace("T", " ")
    return Stretch(
        path,
        log.states,
        start,
        {"date": stamp, "clock": stamp[-8:]}.get(log._times or ""),
        slot and slot / SECOND,
        begins[(begins > 0) & (begins < len(path.aoii))],
    )


def _setup_of(
    log: Log, law: Any, policy: Any, slot: str | None, timeout: Any, price: Any, **settings: Any
) -> Setup:
    """The arguments of `replay`. An answer of `solve` brings whichever of them are left out."""
    known: Setup | None = getattr(policy, "_setup", None)
    if known is not None:
        if known.rule.preempts:
            raise ValueError("a replay cannot preempt: solve with a timeout instead")
        if known.labels not in (None, log.states):
            raise ValueError(
                f"the policy is for the states {known.labels}, and the log has {log.states}"
            )
        slot, price = slot or known.clock.slot, known.cost.price if price is None else price
    clock = clock_of(slot, law)
    if clock.slot is None and (period := log._slot(None)) is not None:
        clock = Clock(exactly(period))
    timeout = getattr(policy, "timeout", None) if timeout is None else timeout
    timeout = None if timeout in (None, math.inf) else clock.whole_slots("timeout", timeout)
    if timeout is not None and timeout > _LONGEST_TIMEOUT:
        raise ValueError(f"timeout must be at most {_LONGEST_TIMEOUT:,} slots, got {timeout:,}")
    if (
        known
        and known.link.measured
        and law is known.link.measured.given
        and slot == known.clock.slot
    ):
        link = known.link.with_timeout(timeout)  # halved or cut short, as it was for the answer
    else:
        link = link_of(law, clock, timeout)
    rule = rule_of(policy, **settings, states=len(log.states))
    return Setup(rule, clock, link, cost_of(clock, price), log.states)


def replay_setup(
    log: Log,
    setup: Setup,
    order: str,
    repeats: int | None,
    seed: int,
    path: bool | tuple[int, int] = False,
) -> Replay:
    """`replay`, once its arguments are resolved. It needs 64 bits."""
    length = log._slot(setup.clock.slot)
    track, sender = track_of(log, length), sender_of(setup.rule)
    _check_work(track, sender, setup.link)
    windows = [] if path is False else _windows(track, path)
    new_runner = functools.partial(_Runner, track, sender, setup.link, order, seed)
    runner, slots, passes = new_runner(), int(track.ends[-1]), repeats
    totals: list[tuple[float, ...]] = []
    while len(totals) < (passes or 1):
        end = runner.advance(runner.start(repeats != 1), slots)
        totals.append((float(end.aoii), float(end.sent), float(end.wrong)))
        passes = passes or int(
            np.clip(_STEPS_FOR_ALL_PASSES // runner.steps, _FEWEST_PASSES, _MOST_PASSES)
        )
    stretch = None
    if windows:
        window = windows[0]
        if len(windows) > 1:
            runner = new_runner()
            window = _with_updates(runner, runner.start(repeats != 1), windows)
        runner = new_runner()
        seen = runner.trace(runner.advance(runner.start(repeats != 1), window[0]), window[1])
        stretch = _stretch(log, track, length, window[0], seen)

    aoii, rate, wrong = np.transpose(totals) / slots
    columns = (aoii, rate, aoii + setup.cost.price * rate)
    # From the first pass, so that passes that are all alike give exactly 0.
    errors = (
        (x - x[0]).std(ddof=1) / math.sqrt(len(x)) if len(x) > 1 else math.inf for x in columns
    )
    numbers: Any = map(float, (*(x.mean() for x in (*columns, wrong)), *errors))
    return Replay(*numbers, slots=slots, repeats=len(totals), stretch=stretch)  # type: ignore[misc]


def replay(
    log: Log,
    law: DelayLaw | Samples | Slotted,
    policy: Solved | Numbers | None = None,
    *,
    slot: str | None = None,
    period: int | None = None,
    probability: float | None = None,
    timeout: float | str | None = None,
    price: float | None = None,
    order: str = "drawn",
    repeats: int | None = None,
    seed: int = 0,
    path: bool | tuple[int, int] = False,
) -> Replay:
    """Run a policy on the record itself, several times over with other delays.

    Each unbroken piece of the record starts with a right estimate and an idle link. So a policy
    that never sends keeps the first state of each piece.

    Args:
        log: from `read`.
        law: the delays: a `DelayLaw` in slots, or measured ones from `aj.delays`.
        policy: a threshold (0 is always, `inf` never), a table `[age, source, estimate]` of
            booleans or probabilities, or the result of `aj.solve`, `optimal_rule`,
            `optimal_policy` or `optimal_under_budget`. An answer of `aj.solve` brings its own
            slot, timeout and price, and for the delays that it was given, `one_way` and `t_max`.
        slot: the length of a slot, such as "10ms". By default that of the policy or of slotted
            delays, or else the log's period.
        period: in place of a policy, send at each tick of this many slots that finds the link free.
        probability: the chance of sending when the AoII equals the threshold.
        timeout: give an update up after this many slots, or after a time such as "2s". A measured
            loss holds the link that long, and with no timeout as long as the longest delay.
        price: of a transmission, in slots of AoII. By default the policy's, or 0.
        order: "drawn" for independent delays, or "measured" for measured ones in their order,
            losses included: each update takes the next, round and round.
        repeats: passes of the record. By default 200, and down to 3 for a busy record. Each starts
            at a random delay and between two ticks, but a single pass starts at the first of both.
        seed: for all that is random.
        path: keep a stretch of one pass: True for a busy one, or `(start, stop)` in slots.

    Returns:
        A `Replay`, with `aoii`, `rate`, `cost` and their standard errors.
    """
    seed = checks.static_count("seed", seed, least=0)
    repeats = None if repeats is None else checks.static_count("repeats", repeats, 100_000)
    with jax.enable_x64(True):
        settings = {"probability": probability, "period": period}
        setup = _setup_of(check_log(log), law, policy, slot, timeout, price, **settings)
        return replay_setup(log, setup, order, repeats, seed, path)
