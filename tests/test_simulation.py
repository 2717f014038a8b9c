import jax
import numpy as np
import pytest
from chain import Chain
from numpy.testing import assert_array_equal
from reference import padded

import aoii_jax as aj

KEY = jax.random.key(0)
DRAWN = [0.3, 0, 0.2, 0.1], 0.4


def assert_calibrated(means, errors, truth):
    """Many runs: the stated error is the actual one, and there is no bias."""
    scores = np.asarray((means - truth) / errors)
    assert np.all(abs(scores.mean(axis=0)) < 4 / np.sqrt(len(scores)))
    assert np.all(abs(scores.std(axis=0) - 1) < 0.2)


def test_thresholds_and_the_budget_policy_agree_within_the_stated_error():
    p, law = np.full((200, 1), 0.05), padded(*DRAWN)
    budget = aj.optimal_under_budget(0.05, law, 0.03)
    assert 0.1 < budget.probability < 0.9
    tau, chance = [0, 1, budget.threshold], [1, 1, budget.probability]
    found = aj.simulate(KEY, p, law, tau, 40_000, probability=chance)
    aoii = [*(aj.expected_aoii(0.05, law, t) for t in (0, 1)), budget.aoii]
    rate = [*(aj.transmission_rate(0.05, law, t) for t in (0, 1)), 0.03]
    assert_calibrated(found.aoii, found.aoii_stderr, np.array([aoii]))
    assert_calibrated(found.rate, found.rate_stderr, np.array([rate]))


def test_a_preempting_policy_table_with_a_penalty():
    law = padded(*DRAWN)
    best = aj.mdp.policy_iteration(0.2, law, 60, penalty=aj.mdp.quadratic, preempt=True)
    assert aj.mdp.threshold_of(best.policy).preempts
    found = aj.simulate(
        KEY, np.full(200, 0.2), law, None, 40_000, policy=best.policy, penalty=aj.mdp.quadratic
    )
    truth = Chain(0.2, *DRAWN, 60, True).optimum(0, np.square)
    assert_calibrated(found.penalty, found.penalty_stderr, truth)


def test_the_path_follows_the_rules():
    found = aj.simulate(KEY, 0.2, aj.from_pmf([0, 0, 1]), 2, 5000, path=True)
    source, estimate, aoii, sent, busy, delivered = map(np.asarray, found.path)
    assert_array_equal(aoii[1:], np.where(source != estimate, np.roll(aoii, 1) + 1, 0)[1:])
    starts = np.flatnonzero(sent[:-3])
    assert_array_equal(np.flatnonzero(delivered[:-1]), starts + 2)
    assert_array_equal(estimate[starts + 3], source[starts])
    assert (aoii[sent] >= 2).all() and (aoii[~busy] < 2).all()
    assert (found.aoii, found.rate) == pytest.approx((aoii.mean(), sent.mean()), rel=1e-14)


def test_a_bad_system_is_nan_and_a_short_run_claims_nothing():
    run = jax.jit(jax.vmap(lambda key, p: aj.simulate(key, p, padded(*DRAWN), 1, 1000)))
    found = run(jax.random.split(KEY, 3), np.array([0.2, 0.9, 1e-4]))
    assert np.isfinite(found.aoii_stderr[0]) and np.isnan(found.aoii[1])
    assert found.aoii_stderr[2] == np.inf


@pytest.mark.parametrize(
    ("key", "tau", "slots", "message"),
    [
        (0, 1, 10, "key must be"),
        (KEY, None, 10, "either a threshold"),
        (KEY, 1, 0, "slots must be"),
    ],
)
def test_bad_arguments(key, tau, slots, message):
    with pytest.raises(ValueError, match=message):
        aj.simulate(key, 0.2, padded(*DRAWN), tau, slots)
