"""The best rule and the best single threshold for any source, at a price or within a budget."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from aoii_jax import _markov
from aoii_jax._markov.sizes import widest
from aoii_jax._markov.thresholds import evaluate_threshold
from aoii_jax._model.arguments import MAX_T_MAX
from aoii_jax._model.laws import DelayLaw, from_pmf
from aoii_jax._model.link import shared_width
from aoii_jax._model.sources import Source, markov
from aoii_jax._solve.answer import NoAnswer, Policy
from aoii_jax._solve.grids import closing_in
from aoii_jax._solve.link import Link
from aoii_jax._xla.programs import Program, run

FEW_STATES = 6  # past which each policy is dear to cost, and any program worth optimising

_TOLERANCE = 1e-9
_AGES = (64, 16_384, 1_000_000)  # the values of m, each of which is a compilation
_WIDTHS = (256, 2048, 16_384, 131_072, MAX_T_MAX)  # as is each of these
_MOST_ENTRIES = 1 << 24  # of a rule's table
_LONG = 1 << 23  # the work of one pass over the ages, past which running outlasts compiling
_MOST_PRICES = 200


def system_of(matrix: Array, pmf: Array, lost: Array, t_max: Array) -> tuple[Source, DelayLaw]:
    return markov(matrix), from_pmf(pmf, lost, t_max=t_max)


def _optimal(m: int, price: Array, *system: Array) -> dict[str, Array]:
    return dict(_markov.optimal_rule(*system_of(*system), price, m=m)._asdict())


def _evaluated(send: Array, *system: Array) -> dict[str, Array]:
    return dict(_markov.evaluate_rule(*system_of(*system), send)._asdict())


def _thresholds(tau: Array, *system: Array) -> dict[str, Array]:
    return dict(evaluate_threshold(*system_of(*system), tau)._asdict())


class Priced(NamedTuple):
    """A rule for one price. No policy costs less than `lower_bound` at that price."""

    send: np.ndarray
    aoii: float
    rate: float
    lower_bound: float = 0.0


def _lengthened(send: np.ndarray, m: int) -> np.ndarray:
    return np.pad(send, [(0, m + 1 - len(send)), (0, 0), (0, 0)], mode="edge")


def _shortened(send: np.ndarray) -> np.ndarray:
    """Without the rows that repeat the last one."""
    changes = np.flatnonzero((send[1:] != send[:-1]).any(axis=(1, 2)))
    return send[: changes.max(initial=0) + 2]


def _policy(found: dict[str, Any], price: float) -> Policy:
    figures = {name: x.item() for name, x in found.items()}
    cost = figures["aoii"] + price * figures["rate"]
    return Policy(**figures, cost=cost, certified=False, method="exact")


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    matrix: np.ndarray
    link: Link
    t_max: int  # before any timeout, so that timeouts share compilations
    too_small: set[int] = dataclasses.field(default_factory=set)  # values of m, for any timeout

    def cut(self, timeout: int | None) -> "System":
        return dataclasses.replace(self, link=self.link.cut(timeout))

    @property
    def ages(self) -> list[int]:
        return sorted({min(m, _MOST_ENTRIES // self.matrix.size) for m in _AGES})

    def _run(self, program: Program, static: tuple[int, ...], first: Any, m: int = 1) -> Any:
        width = min(shared_width(self.t_max), *(x for x in _WIDTHS if x >= self.link.t_max))
        width = max(min(width, widest(len(self.matrix))), self.link.t_max)
        law = self.link.padded(width), self.link.lost, self.link.t_max
        long = m * width * self.matrix.size**2 > _LONG or len(self.matrix) > FEW_STATES
        found = run(program, static, first, self.matrix, *law, long=long)
        if np.isnan(found["aoii"]):
            raise NoAnswer(
                "these numbers are beyond the range of float64: use a longer slot or a lower price"
            )
        return found

    def policy(self, send: np.ndarray, price: float = 0.0) -> Policy:
        """The figures of a rule."""
        send = _shortened(send)
        m = next(m for m in self.ages if m + 1 >= len(send))
        found = self._run(_evaluated, (), _lengthened(send, m), m)
        return _policy(found, price)._replace(send=send)

    def threshold(self, tau: float, price: float = 0.0) -> Policy:
        return _policy(self._run(_thresholds, (), tau), price)._replace(threshold=tau)

    def at_price(self, price: float, enough: float = math.inf) -> Priced:
        """Grow m until the rule is certified, or no rule can cost less than `enough`.

        Spare ages cost little and a search with too few costs much, so m never shrinks again.
        """
        for m in [m for m in self.ages if m not in self.too_small]:
            found = self._run(_optimal, (m,), price, m)
            if found["certified"] or found["lower_bound"] >= enough or m == self.ages[-1]:
                break
            self.too_small.add(m)
        figures = (found[name].item() for name in Priced._fields[1:])
        return Priced(_shortened(found["send"]).astype(float), *figures)

    def parked(self) -> Priced:
        """The best of the rules that bring the estimate to one state and leave it there."""
        rules = []
        for state in range(len(self.matrix)):
            send = np.zeros((2, *self.matrix.shape))
            send[1, state] = np.arange(len(self.matrix)) != state
            rules.append(Priced(send, self.policy(send).aoii, 0.0))
        return min(rules, key=lambda rule: rule.aoii)


def _spending(budget: float, rate_at: Callable[[float], float], steps: int) -> float:
    """The point of [0, steps] at which the rate falls to the budget. Whole points come first."""
    from scipy.optimize import brentq

    low, high, aim = 0, steps, budget * (1 - 1e-14)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if rate_at(middle) > budget else (low, middle)
    if rate_at(high) >= aim:
        return high
    point = float(brentq(lambda x: rate_at(x) - aim, low, high, xtol=1e-16, disp=False))
    # Rounding may leave the root on the wrong side.
    return next(x for x in (point, min(point + 1e-12, high), high) if rate_at(x) <= budget)


def _between(system: System, eager: np.ndarray, thrifty: np.ndarray, budget: float) -> Policy:
    """Change one rule into the other an entry at a time, and toss a coin for the last entry."""
    m = max(len(eager), len(thrifty)) - 1
    eager, thrifty = _lengthened(eager, m), _lengthened(thrifty, m)
    differing = np.flatnonzero(eager != thrifty)

    def policy_at(point: float) -> Policy:
        send = eager.copy()
        share = np.clip(point - np.arange(len(differing)), 0, 1)
        send.flat[differing] += share * (thrifty - eager).flat[differing]
        return system.policy(send)

    return policy_at(_spending(budget, lambda point: policy_at(point).rate, len(differing)))


class Search(NamedTuple):
    """The least cost that was found, from one rule or on the chord between two."""

    cost: float
    lower_bound: float
    price: float  # under a budget, what one more transmission would be worth
    rules: list[np.ndarray]


def search(system: System, price: float, budget: float | None) -> Search:
    """At the price, or else within the budget.

    The least AoII is convex in the rate. So each price tried is the slope of the chord between a
    rule that spends too much and one that does not, until no rule lies below the chord.
    """
    eager = system.at_price(price)
    if budget is None or eager.rate <= budget:
        return Search(eager.aoii + price * eager.rate, eager.lower_bound, price, [eager.send])
    thrifty, bound = system.parked(), eager.lower_bound
    if budget == 0:
        return Search(thrifty.aoii, thrifty.aoii, 0.0, [thrifty.send])
    for _ in range(_MOST_PRICES):
        price = max((thrifty.aoii - eager.aoii) / (eager.rate - thrifty.rate), 0.0)
        found, chord = system.at_price(price), eager.aoii + price * eager.rate
        bound = max(bound, found.lower_bound - price * budget)
        if found.aoii + price * found.rate >= chord * (1 - 1e-13):
            break
        eager, thrifty = (found, thrifty) if found.rate > budget else (eager, found)
    return Search(chord - price * budget, bound, price, [eager.send, thrifty.send])


def rule_of(system: System, found: Search, budget: float | None) -> Policy:
    """The one rule that has the search's cost, with its exact figures and its certificate."""
    if budget is not None and len(found.rules) == 2:
        policy = _between(system, found.rules[0], found.rules[1], budget)
    else:
        policy = system.policy(found.rules[0], found.price * (budget is None))
    # The bound is on the AoII plus the price of the rate, and so is its tolerance.
    bound, scale = found.lower_bound, policy.cost + found.price * (budget or 0)
    details: dict[str, Any] = {"lower_bound": min(bound, policy.cost)}
    if not (certified := policy.cost - bound <= _TOLERANCE * scale):
        details["doubt"] = (
            f"this rule's figures are exact, but another may cost as little as {bound:.6g}. Ages "
            f"past {system.ages[-1]:,} slots are not told apart: a longer slot may settle it"
        )
    return policy._replace(certified=certified, shadow_price=found.price, details=details)


def best_threshold(system: System, price: float, budget: float, rule: Policy) -> Policy:
    """Every short threshold is tried, and a grid closes in on a long one. None beats `rule`."""
    assert rule.send is not None
    alike = system.threshold(int(rule.send.any(axis=(1, 2)).argmax()) or math.inf, price)
    if alike.rate <= budget and alike.cost <= rule.cost * (1 + 1e-12):
        return alike

    def figures(thresholds: np.ndarray) -> np.ndarray:
        return np.transpose([system.threshold(tau, price)[:3] for tau in thresholds])

    short = 32 if len(system.matrix) <= FEW_STATES else 8
    longest = min(1e3 / system.matrix[system.matrix > 0].min(), 1e15)  # no spell gets there
    grid = np.append(np.arange(1, short + 1), np.geomspace(short + 1, longest, 3 * short).round())
    tried, index = closing_in(figures, grid, 6, budget)
    tau, never = tried[index, 0].item(), system.threshold(math.inf)
    found = [never, system.threshold(tau, price)]
    if index and tried[index - 1, 2] > budget >= found[1].rate > 0 and tau <= system.ages[-1]:
        ages = np.arange(tau + 1)[:, None, None] * np.ones_like(system.matrix)

        def tossing(spared: float) -> Policy:
            policy = system.policy(np.where(ages == tau - 1, 1 - spared, ages >= tau))
            return policy._replace(threshold=tau - 1, probability=1 - spared)

        found.append(tossing(_spending(budget, lambda spared: tossing(spared).rate, 1)))
    least = min(policy.cost for policy in found if policy.rate <= budget)
    return next(x for x in found if x.cost <= least * (1 + 1e-12) and x.rate <= budget)
