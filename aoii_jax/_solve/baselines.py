"""The policies that people use, under the same price or budget, penalty and timeout."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from jax import Array

from aoii_jax._markov import periodic
from aoii_jax._model.link import shared_width
from aoii_jax._solve import exact
from aoii_jax._solve.answer import Baseline, whole
from aoii_jax._solve.grids import closing_in
from aoii_jax._solve.link import Link
from aoii_jax._solve.question import Question
from aoii_jax._solve.rule_search import FEW_STATES, system_of
from aoii_jax._xla.programs import run

THRESHOLDS = {"always": 0.0, "threshold_1": 1.0, "never": math.inf}

_PERIODS = 256  # tried at a time
_TERMS = 1 << 24  # periods × slots that are tried one by one
_LONGEST = 1e15


def _of_symmetric(bare: bool, periods: Array, *system: Array) -> dict[str, Array]:
    return dict(periodic(*exact.system_of(bare, *system), periods)._asdict())


def _any_source(periods: Array, *system: Array) -> dict[str, Array]:
    return dict(periodic(*system_of(*system), periods)._asdict())


def _mean_penalty(question: Question, link: Link, **policy: Any) -> Any:
    from aoii_jax.mdp._baselines import mean_penalty

    return np.asarray(mean_penalty(question.origin.p, link.law(), question.penalty, **policy))


def _periodic(question: Question, link: Link, batch: int, periods: np.ndarray) -> np.ndarray:
    count, periods = len(periods), np.resize(periods, batch)  # one shape, and one compilation
    if question.origin.is_symmetric:
        found = exact.call(_of_symmetric, (), [periods], question, link)
    else:
        law = link.padded(), link.lost, link.t_max
        long = question.origin.states > FEW_STATES
        found = run(_any_source, (), periods, question.origin.matrix, *law, long=long)
    mean = _mean_penalty(question, link, period=periods) if question.penalty else found["aoii"]
    return np.array([found["aoii"], found["rate"], mean + question.price * found["rate"]])[
        :, :count
    ]


def best_period(question: Question, link: Link) -> Baseline | None:
    """Every short period is tried. Past t_max the cost is smooth, and a grid closes in on it."""
    if question.budget == 0:
        return None
    affordable = _TERMS // shared_width(link.t_max)
    few = question.origin.is_symmetric or question.origin.states <= FEW_STATES
    batch = int(np.clip(affordable, 16, _PERIODS if few else 16))
    short = max(min(link.t_max, affordable if few else 4 * batch), batch // 2)
    # Past this, the receiver has long forgotten each update before the next one.
    longest = min(max(1e4 / question.origin.slowest_change, 100 * link.t_max), _LONGEST)
    cheapest = min(math.ceil(1 / (question.budget or 1)), _LONGEST)
    grid = np.geomspace(short + 1, max(longest, cheapest), batch // 2 - 1).round()
    periods = np.concatenate([np.arange(1, short + 1), grid, [cheapest]])
    figures = functools.partial(_periodic, question, link, batch)
    tried, best = closing_in(figures, periods, batch, question.most_rate)
    period, aoii, rate, cost = tried[best].tolist()
    return Baseline(aoii, rate, cost, period=whole(period)) if question.fits(rate) else None


def of_threshold(question: Question, link: Link, tau: float, aoii: float, rate: float) -> Baseline:
    aoii, rate = float(aoii), float(rate)
    mean = aoii if question.penalty is None else float(_mean_penalty(question, link, tau=tau))
    return Baseline(aoii, rate, mean + question.price * rate, question.fits(rate), whole(tau))


def baselines(
    question: Question, link: Link, aoii: Any, rate: Any, clock: Baseline | None
) -> dict[str, Baseline]:
    """From the AoII and the rate of `THRESHOLDS`, and `best_period`."""
    found = {
        name: of_threshold(question, link, tau, aoii[i], rate[i])
        for i, (name, tau) in enumerate(THRESHOLDS.items())
    }
    if clock is None or found["never"].cost <= clock.cost * (1 + 1e-12):
        clock = dataclasses.replace(found["never"], threshold=None, period=math.inf)
    return {**found, "periodic": clock}
