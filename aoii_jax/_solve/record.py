"""A state log as the source: fit it, and try each policy on the record itself."""

import math
from typing import Any

from aoii_jax import delays, states
from aoii_jax._base.words import unknown
from aoii_jax._solve.amounts import Clock
from aoii_jax._solve.answer import Baseline, Policy
from aoii_jax._solve.link import Law
from aoii_jax._solve.origin import Origin, of_matrix
from aoii_jax._solve.question import Question

ORDERS = ("drawn", "measured")


def fitted(
    log: states.Log, law: Law, clock: Clock | None, one_way: bool, order: str | None
) -> tuple[Origin, Clock | None, list[str], list[str]]:
    """The source, the slot, and the warnings and notes of the fit."""
    samples, notes = law if isinstance(law, delays.Samples) else None, []
    if order not in (None, *ORDERS):
        raise unknown("order", order, ORDERS)
    if order == "measured" and (samples is None or samples.counts is not None):
        raise ValueError('`order="measured"` needs a file of single delays, and no histogram')
    if clock is None and log.seconds is not None:
        proposal = states.propose_slot(log, samples, one_way=one_way)
        clock = Clock(proposal.slot)
        notes.append(f"{proposal.reason} `slot` sets another.")
    slot = clock.slot if clock else None
    summary = states.summarise(log, slot)
    if summary.matrix is None:
        states.fit(log, slot)  # raises, and says why
    assert summary.matrix is not None
    return of_matrix(summary.matrix, log), clock, list(summary.warnings), notes


def replayed(
    question: Question,
    policy: Policy,
    optimum: Policy,
    timeout: int | None,
    baselines: dict[str, Baseline],
) -> tuple[states.Replay, dict[str, Any]]:
    """The policy's replay, and the figures of all the replays."""
    link, log, slot = (
        question.link,
        question.origin.log,
        question.clock.slot if question.clock else None,
    )
    assert log is not None
    law = link.slotted or link.law()

    def run(**chosen: Any) -> states.Replay:
        chosen |= {"slot": slot, "timeout": timeout, "price": question.price}
        return states.replay(log, law, **chosen, seed=question.seed, order=question.order)

    def settings(of: Policy | Baseline) -> dict[str, Any]:
        if isinstance(of, Baseline) and of.period is not None:
            return {"period": of.period} if of.period < math.inf else {"policy": math.inf}
        if isinstance(of, Policy) and of.send is not None:
            return {"policy": of.send}
        return {"policy": of.threshold, "probability": of.probability}

    own = run(**settings(policy), path=True)
    others = {
        name: run(**settings(optimum if name == "optimal" else baseline))
        for name, baseline in baselines.items()
    }

    def figures(replay: states.Replay) -> dict[str, Any]:
        names = ("aoii", "rate", "cost", "cost_stderr")
        fits = bool(question.fits(replay.rate - 2 * replay.rate_stderr))
        return {**{name: getattr(replay, name) for name in names}, "within_budget": fits}

    # A policy that spends no more than this one competes, even if both pass the budget.
    leads = {
        name: (own.cost - x.cost, math.hypot(own.cost_stderr, x.cost_stderr))
        for name, x in others.items()
        if x.cost < own.cost * (1 - 1e-9) and (question.fits(x.rate) or x.rate <= own.rate)
    }
    return own, {
        **figures(own),
        "order": question.order,
        "baselines": {name: figures(replay) for name, replay in others.items()},
        "beaten_by": list(leads),
        "clearly": any(lead > 2 * error for lead, error in leads.values()),
    }
