"""The closed forms, for a symmetric source. Each program takes (p, states, pmf, lost, t_max)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array

from aoii_jax import _symmetric
from aoii_jax._model.laws import DelayLaw, from_pmf
from aoii_jax._model.sources import symmetric
from aoii_jax._solve.answer import NoAnswer, Policy
from aoii_jax._solve.link import Link
from aoii_jax._solve.question import Question
from aoii_jax._xla.programs import Program, run


def system_of(bare: bool, p: Array, states: Array, *law: Array) -> tuple[Any, DelayLaw]:
    pmf, lost, t_max = law
    return p if bare else symmetric(p, states), from_pmf(pmf, lost, t_max=t_max)


def _optimum(bare: bool, budgeted: bool, limit: Array, *system: Array) -> dict[str, Array]:
    source, law = system_of(bare, *system)
    if not budgeted:
        return _symmetric.optimal_policy(source, law, limit)._asdict()
    found, certified = _symmetric.certified_under_budget(source, law, limit)
    return {**found._asdict(), "certified": certified}


def _best_timeout(bare: bool, budgeted: bool, limit: Array, *system: Array) -> dict[str, Array]:
    from aoii_jax._symmetric import timeouts

    search = timeouts.timeout_under_budget if budgeted else timeouts.optimal_timeout
    return dict(search(*system_of(bare, *system), limit)._asdict())


def _thresholds(bare: bool, tau: Array, probability: Array, *system: Array) -> dict[str, Array]:
    source, law = system_of(bare, *system)
    found = _symmetric.threshold_statistics(source, law, tau, probability)._asdict()
    if bare:
        condition = _symmetric.condition1(source, law)
        found |= {"holds": condition.holds, "margin": condition.margin, "tie": condition.tie}
    return found


def call(
    program: Program,
    static: tuple[bool, ...],
    numbers: Sequence[Any],
    question: Question,
    link: Link,
    drawn: tuple[np.ndarray, np.ndarray] | None = None,
) -> dict[str, Any]:
    """Run a program on the link, or on a batch of laws of its t_max."""
    origin = question.origin
    pmf, lost = drawn or (link.padded(), link.lost)
    system = origin.p, origin.states, pmf, lost, link.t_max
    return run(program, (origin.is_the_papers, *static), *numbers, *system)


def optima(
    question: Question,
    link: Link,
    best_timeout: bool,
    drawn: tuple[np.ndarray, np.ndarray] | None = None,
) -> dict[str, Any]:
    program = _best_timeout if best_timeout else _optimum
    found = call(program, (question.budget is not None,), [question.limit], question, link, drawn)
    if np.isnan(found["aoii"]).any() or np.isnan(found.setdefault("cost", found["aoii"])).any():
        raise NoAnswer(
            "these numbers are beyond the range of float64: use a larger p or a lower price"
        )
    return found


def policy_of(found: dict[str, Any]) -> Policy:
    """Of the first system in `optima`."""
    first = {name: x.flat[0].item() for name, x in found.items()}
    fields = {name: first[name] for name in Policy._fields if name in first}
    return Policy(**fields, method="exact")


def thresholds(question: Question, link: Link, policy: Policy) -> dict[str, Any]:
    """The statistics of thresholds 0, 1 and ∞, of the policy and of `tau`, and Condition 1."""
    own = 1 if math.isnan(policy.threshold) else policy.threshold
    tau = [0, 1, math.inf, own, 1 if question.tau is None else question.tau]
    return call(_thresholds, (), [tau, [1, 1, 1, policy.probability, 1]], question, link)
