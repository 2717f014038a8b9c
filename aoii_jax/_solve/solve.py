"""`solve`, the front door for one system."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import jax
from jax import Array

from aoii_jax._model.sources import Source
from aoii_jax._solve.answer import Answer, Baseline, Findings, Policy, whole
from aoii_jax._solve.cases import cases
from aoii_jax._solve.link import Law
from aoii_jax._solve.question import Question, ask
from aoii_jax.delays._slots import discarded, timeout_assumed

if TYPE_CHECKING:
    from aoii_jax.states import Log


def find(question: Question) -> Findings:
    if question.origin.is_symmetric:
        from aoii_jax._solve import symmetric

        return symmetric.find(question)
    from aoii_jax._solve import rules

    return rules.find(question)


def measurement_notes(question: Question, timeout: int | None) -> list[str]:
    """What was assumed in turning measured delays into a law."""
    slotted, clock = question.link.slotted, question.clock
    if slotted is None or clock is None:
        return []
    if timeout is not None:
        return [f"Of the measurements, {discarded(slotted, timeout)} at the timeout."]
    return [timeout_assumed(slotted, clock.time(slotted.t_max), question.t_max_is_given)]


def _judged(question: Question, own: Policy, optimum: Policy) -> tuple[Policy, Baseline]:
    """The user's threshold, certified if it matches the optimum, and the optimum beside it."""
    slack = optimum.details.get("upper", optimum.cost * (1 + 1e-12))
    matches = optimum.certified and own.cost <= slack and question.fits(own.rate)
    settings = {} if math.isnan(optimum.threshold) else {"threshold": whole(optimum.threshold)}
    if optimum.probability < 1:
        settings["probability"] = optimum.probability
    beside = Baseline(optimum.aoii, optimum.rate, optimum.cost, True, **settings)
    return own._replace(certified=bool(matches)), beside


def answer(question: Question) -> Answer:
    optimum, timeout, best_timeout, baselines, own, details = find(question)
    origin, link, policy = question.origin, question.link.cut(timeout), optimum
    warnings, notes = list(question.warnings), [*measurement_notes(question, timeout)]
    if own is not None:
        policy, beside = _judged(question, own, optimum)
        baselines = {"optimal": beside, **baselines}
        details["within_budget"] = bool(question.fits(own.rate))
    replay = None
    if origin.log is not None:
        from aoii_jax._solve import record

        replay, details["replay"] = record.replayed(question, policy, optimum, timeout, baselines)
    if question.method == "simulate":
        from aoii_jax._solve.cross_checks import simulated

        policy = simulated(question, link, policy)
    details |= {**policy.details, **origin.described, "t_max": question.link.t_max}
    details["delivers"] = link.delivers
    if question.clock is not None:
        details["slot_ms"] = float(question.clock.seconds * 1000)
    return Answer(
        aoii=policy.aoii,
        rate=policy.rate,
        cost=policy.cost,
        certified=policy.certified,
        timeout=timeout,
        threshold=whole(policy.threshold),
        probability=policy.probability,
        send=policy.send,
        rule=cases(policy, origin.labels, question.clock),
        wrong_share=policy.wrong,
        mean_spell=policy.wrong / policy.spells if policy.spells else math.inf,
        baselines=baselines,
        best_timeout=best_timeout,
        replay=replay,
        method=policy.method,
        details=details,
        warnings=tuple(warnings),
        notes=(*notes, *question.notes),
        _question=question,
    )


def solve(
    source: "float | Source | Log | Mapping[str, Any]",
    law: Law,
    *,
    price: float = 0.0,
    budget: float | str | None = None,
    penalty: Callable[[Array], Array] | str | None = None,
    preempt: bool = False,
    timeout: int | str | None = None,
    tau: float | str | None = None,
    slot: str | None = None,
    t_max: int | str | None = None,
    one_way: bool = False,
    order: Literal["drawn", "measured"] | None = None,
    method: Literal["exact", "paper", "rvi", "pi", "simulate"] | None = None,
    m: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    slots: int | None = None,
    seed: int = 0,
) -> Answer:
    """Find when to transmit, for one source and one link, in float64 and by the route that suits.

    Args:
        source: a probability p of flipping, a `Source`, or a log from `states.read`, which is
            fitted and replayed. Or a source's parameters by name, as `{"rise": 0.1, "fall": 0.3}`.
        law: a `DelayLaw`, or measured delays from `delays.read` or `delays.to_slots`, which add an
            interval. Or a family by name, as `{"family": "zipf", "a": 1, "t_max": 8}`.
        price: what a transmission costs, in slots of AoII.
        budget: the most transmissions per slot, in place of a price. With `slot`, also "10/h".
        penalty: what a slot costs at each AoII: a function such as `mdp.quadratic`, or one of
            "quadratic", "exponential:RATE", "deadline:SLOTS" and, with `slot`, "deadline:100ms".
            For the symmetric source with two states only, as is `preempt`.
        preempt: let a new update replace one in flight.
        timeout: give an update up after this many slots or this duration, or "best" to choose.
        tau: evaluate this threshold, beside the optimum: slots, a duration or `inf`.
        slot: the length of a slot, such as "10ms". With a state log, one is proposed if needed.
        t_max: for delays from `delays.read`, the longest that an update holds the link.
        one_way: for such delays, halve them, since they are round trips.
        order: how the replay of a log takes measured delays. By default they are drawn at random.
        method: "paper", "rvi" and "pi" find the policy by another route than the exact one.
            "simulate" also runs the policy.
        m: the MDP's cap on the AoII. By default it grows until it is large enough.
        tol: the MDP's tolerance.
        max_steps: the MDP's limit on steps.
        slots: how many to simulate, by default a million.
        seed: for the simulation, the replay and the interval.

    Returns:
        An `Answer`: the policy, its `aoii`, `rate` and `cost`, and baselines. It prints in words.

    Raises:
        ValueError: for a bad argument.
        NoAnswer: if no result can be trusted. The message says what to change.

    Examples:
        >>> answer = aj.solve(0.1, aj.from_pmf([0.5, 0, 0, 0.5]), timeout="best")
        >>> answer.timeout, answer.threshold, answer.certified
        (1, 1, True)
    """
    arguments = dict(locals())
    with jax.enable_x64(True):
        return answer(ask(**arguments))
