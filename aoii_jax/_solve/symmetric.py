"""Answer for a symmetric source: by the closed forms, the MDP or the paper's systems."""

import contextlib
import functools
from typing import Any

import numpy as np

from aoii_jax._model.link import shared_width
from aoii_jax._solve import baselines, exact
from aoii_jax._solve.answer import Findings, NoAnswer, Policy, Timeout, whole
from aoii_jax._solve.link import Link
from aoii_jax._solve.question import Question
from aoii_jax._xla.programs import in_parallel
from aoii_jax.delays import _bootstrap

_FEW_TIMEOUTS = 12  # of a variant, which are all tried even unasked


def _with_resamples(question: Question, link: Link) -> tuple[np.ndarray, np.ndarray] | None:
    """The link's own law and then its resamples, so that one program solves them all."""
    if link.slotted is None or question.is_variant:
        return None
    drawn = _bootstrap.resample(link.slotted, None, question.seed)
    pmf = np.zeros((1 + len(drawn), shared_width(link.t_max)))
    pmf[0, : link.t_max], pmf[1:, : link.t_max] = link.pmf, drawn[:, : link.t_max]
    return pmf, np.append(link.lost, drawn[:, link.t_max :].sum(axis=1))


def _spread(found: dict[str, Any], seed: int) -> dict[str, Any]:
    drawn = {name: x[1:] for name, x in found.items()}

    def wins(name: str) -> dict[float, float]:
        return {whole(x): share for x, share in _bootstrap.wins(drawn[name]).items()}

    low, high = _bootstrap.middle_95(drawn["aoii"])
    spread = {"low": low, "high": high, "wins": wins("threshold"), "resamples": len(drawn["aoii"])}
    timeouts = {"timeouts": wins("timeout")} if "timeout" in drawn else {}
    return {**spread, "seed": seed, "cost": _bootstrap.middle_95(drawn["cost"]), **timeouts}


def _completed(question: Question, link: Link, policy: Policy) -> tuple[Policy, dict[str, Any]]:
    """The policy with each figure that its route left open, and the other thresholds' figures."""
    each = exact.thresholds(question, link, policy)
    if policy.details.get("is_threshold", True):
        names = ("wrong", "spells", *("aoii", "rate") * (policy.table is not None))
        policy = policy._replace(**{name: each[name][3].item() for name in names})
    return policy, each


def _by_another_route(question: Question, link: Link) -> Policy:
    if question.uses_mdp:
        from aoii_jax._solve.variants import optimum
    else:
        from aoii_jax._solve.cross_checks import by_the_paper as optimum
    return optimum(question, link)


def _timeout_of_a_variant(question: Question, plain: int) -> tuple[int, bool]:
    """The best timeout, or where that is dear and was not asked for, the plain AoII's best."""
    from aoii_jax._solve import variants

    timeouts = question.link.timeouts
    if question.wants_best_timeout or len(timeouts) <= _FEW_TIMEOUTS:
        return variants.best_timeout(question, timeouts), True
    return plain, False


def find(question: Question) -> Findings:
    link, asked = question.link, question.wants_best_timeout
    fixed = link.cut(question.timeout)
    drawn = _with_resamples(question, link if asked else fixed)
    free, given = in_parallel(
        lambda: exact.optima(question, link, True, drawn if asked else None),
        lambda: exact.optima(question, fixed, False, None if asked else drawn),
    )
    timeout, chosen = int(free["timeout"].flat[0]), exact.policy_of(free)
    if timeout < link.timeouts[0]:  # all timeouts tie, so take one that lets an update arrive
        timeout = link.timeouts[0]
        chosen = exact.policy_of(exact.optima(question, link.cut(timeout), False))
    policy = chosen if asked else exact.policy_of(given)
    best: Timeout | None = chosen.under(timeout, chosen.certified)
    details: dict[str, Any] = {}
    if asked and not question.is_variant:
        details["without_timeout"] = vars(exact.policy_of(given).under(None))
    if drawn is not None:
        details["bootstrap"] = _spread(free if asked else given, question.seed)

    is_best = chosen.certified
    if asked and question.is_variant:
        timeout, is_best = _timeout_of_a_variant(question, timeout)
    used = link.cut(timeout) if asked else fixed
    if question.uses_mdp or question.method == "paper":
        policy = _by_another_route(question, used)
        policy = policy._replace(certified=policy.certified and (is_best or not asked))
    completed, clock = in_parallel(
        functools.partial(_completed, question, used, policy),
        functools.partial(baselines.best_period, question, used),
    )
    policy, each = completed
    if question.is_variant:
        best = policy.under(timeout, is_best) if asked else None
        with contextlib.suppress(NoAnswer):  # the report then says that the gain is unknown
            if not asked:
                other, is_best = _timeout_of_a_variant(question, timeout)
                cut = link.cut(other)
                found = policy if cut is used else _by_another_route(question, cut)
                best = _completed(question, cut, found)[0].under(other, is_best)

    compared = baselines.baselines(question, used, each["aoii"], each["rate"], clock)
    if question.origin.is_the_papers:
        details |= {name: each[name].item() for name in ("holds", "margin", "tie")}
    own = None
    if question.tau is not None:
        aoii, rate, wrong, spells = (float(each[x][4]) for x in ("aoii", "rate", "wrong", "spells"))
        row = baselines.of_threshold(question, used, question.tau, aoii, rate)
        own = Policy(aoii, rate, row.cost, False, "exact", question.tau, wrong=wrong, spells=spells)
    return Findings(policy, timeout if asked else question.timeout, best, compared, own, details)
