"""Answer for a source that is not symmetric, whose best policy is a rule for each wrong pair."""

import math
from typing import Any

import numpy as np

from aoii_jax._markov.sizes import widest
from aoii_jax._solve import baselines
from aoii_jax._solve.answer import Baseline, Findings, Policy, Timeout, whole
from aoii_jax._solve.link import Link
from aoii_jax._solve.question import Question
from aoii_jax._solve.rule_search import Search, System, best_threshold, rule_of, search
from aoii_jax._xla.programs import in_parallel
from aoii_jax.delays import _bootstrap

MAX_TIMEOUTS = 5000

_FEW_TIMEOUTS = 64  # which are all tried even unasked
_SPREAD = 12  # of more than those
_RESAMPLES = 200
_RIVALS = 4  # timeouts among which each resample chooses
_DEAR = 1 << 24  # the work of costing a rule, past which both are halved


def _best_timeout(
    question: Question, system: System, timeouts: list[int]
) -> tuple[Policy, list[int]]:
    """The best rule under the best of these timeouts, and the timeouts from the best down.

    At any price, a timeout's least cost, less the price of the budget, is a lower bound for it.
    So most timeouts are ruled out at the leader's price, with no search of their own.
    """
    solved: dict[int, Search] = {}
    bounds, leader, candidate = dict.fromkeys(timeouts, -math.inf), 0, timeouts[0]

    def still_open() -> list[int]:
        """Those that could beat the leader, or tie with it and be shorter."""
        least = solved[leader].cost
        return [
            k
            for k in timeouts
            if k not in solved and bounds[k] < least * (1 + (1e-12 if k < leader else -1e-12))
        ]

    while candidate:
        solved[candidate] = search(system.cut(candidate), question.price, question.budget)
        bounds[candidate] = solved[candidate].lower_bound
        least = min(found.cost for found in solved.values())
        former, leader = leader, min(k for k in solved if solved[k].cost <= least * (1 + 1e-12))
        if (price := solved[leader].price) != (solved[former].price if former else None):
            spent = price * (question.budget or 0)
            for k in still_open():
                bound = system.cut(k).at_price(price, least + spent).lower_bound - spent
                bounds[k] = max(bounds[k], bound)
        candidate = min(still_open(), key=bounds.__getitem__, default=0)
    best = solved[leader]._replace(lower_bound=min(bounds.values()))
    ranked = sorted(timeouts, key=lambda k: (k != leader, bounds[k]))
    return rule_of(system.cut(leader), best, question.budget), ranked


def _timeouts(question: Question) -> list[int]:
    """Every timeout that can be best, or a spread of them if the best was not asked for."""
    timeouts = question.link.timeouts
    if question.budget == 0:
        return timeouts[:1]
    if not question.wants_best_timeout:
        timeouts = [k for k in timeouts if k <= widest(question.origin.states)] or [1]
    if not question.wants_best_timeout and len(timeouts) > _FEW_TIMEOUTS:
        spread = np.unique(np.geomspace(1, len(timeouts), _SPREAD).round().astype(int))
        return [timeouts[i - 1] for i in spread]
    if len(timeouts) > MAX_TIMEOUTS:
        raise ValueError(
            f"for a source that is not symmetric each timeout is solved apart, so the law may have "
            f"{MAX_TIMEOUTS:,} distinct delays, got {len(timeouts):,}: use a longer `slot`, or "
            "give `timeout` a value"
        )
    return timeouts


def _spread(question: Question, policy: Policy, timeouts: list[int | None]) -> dict[str, Any]:
    """The policy's figures on resamples of the record and of the delays, if either is measured."""
    origin, link, seed = question.origin, question.link, question.seed
    if origin.log is None and link.slotted is None:
        return {}
    assert policy.send is not None
    dear = len(policy.send) * link.cut(timeouts[0]).t_max * origin.states**4 > _DEAR
    count, timeouts = _RESAMPLES >> dear, timeouts[: _RIVALS >> dear]
    matrices, links = [origin.matrix] * count, [link] * count
    if origin.log is not None:
        from aoii_jax import states

        slot = question.clock.slot if question.clock else None
        matrices = list(states.resample(origin.log, slot, count, seed=seed))
    if link.slotted is not None:
        count = min(count, _bootstrap.most_resamples(link.slotted))
        drawn = _bootstrap.resample(link.slotted, count, seed)
        links = [Link(shares[:-1], float(shares[-1])) for shares in drawn]

    rows = []
    for matrix, drawn_link in zip(matrices, links, strict=False):
        each = [
            System(matrix, drawn_link.cut(k), link.t_max).policy(policy.send, question.price)
            for k in timeouts
        ]
        best = int(np.argmin([x.aoii + policy.shadow_price * x.rate for x in each]))
        rows.append((each[best].aoii, each[best].cost, timeouts[best] or 0))
    aoii, cost, chosen = zip(*rows, strict=True)
    low, high = _bootstrap.middle_95(aoii)
    spread: dict[str, Any] = {"low": low, "high": high, "resamples": len(rows), "seed": seed}
    if question.wants_best_timeout:
        spread["timeouts"] = {whole(k): share for k, share in _bootstrap.wins(chosen).items()}
    return {"bootstrap": {**spread, "cost": _bootstrap.middle_95(cost)}}


def _baselines(question: Question, system: System, rule: Policy) -> dict[str, Baseline]:
    plain, clock = in_parallel(
        lambda: [system.threshold(tau) for tau in baselines.THRESHOLDS.values()],
        lambda: baselines.best_period(question, system.link),
    )
    figures = [x.aoii for x in plain], [x.rate for x in plain], clock
    best = best_threshold(system, question.price, question.most_rate, rule)
    chance = best.probability if best.probability < 1 else None
    single = Baseline(best.aoii, best.rate, best.cost, True, whole(best.threshold), chance)
    return {"best_threshold": single, **baselines.baselines(question, system.link, *figures)}


def find(question: Question) -> Findings:
    link, asked, timeouts = question.link, question.wants_best_timeout, _timeouts(question)
    uncut = System(question.origin.matrix, link, link.t_max)
    fixed = uncut.cut(question.timeout)
    given = rule_of(fixed, search(fixed, question.price, question.budget), question.budget)
    chosen, ranked = _best_timeout(question, uncut, timeouts)
    is_best = chosen.certified and (timeouts == link.timeouts or question.budget == 0)
    policy, timeout = (chosen, ranked[0]) if asked else (given, question.timeout)
    system = uncut.cut(timeout)
    own = None
    if question.tau is not None:
        own = system.threshold(question.tau, question.price)
    details = _spread(question, policy, [*ranked] if asked else [timeout])
    if asked:
        details["without_timeout"] = vars(given.under(None))
    best: Timeout = chosen.under(ranked[0], is_best)
    return Findings(policy, timeout, best, _baselines(question, system, policy), own, details)
