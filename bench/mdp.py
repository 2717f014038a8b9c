"""Relative value iteration beside SciPy and two general MDP tools, all on the same matrices."""

import time
from functools import partial
from unittest import mock

import mdpsolver
import mdptoolbox.mdp
import numpy as np
from numpy.testing import assert_allclose

import aoii_jax as aj
from bench import baselines, workloads
from bench.harness import Timing, faster, race

SYSTEMS, T_MAX, M, TOL = 128, 15, 400, 1e-9
FEW = range(8, SYSTEMS, 16)  # the general tools get every 16th system


def _mdpsolver(mdp):
    """The seconds in its solver alone, and its policy."""
    rows = [[matrix[s] for matrix in mdp.transitions] for s in range(len(mdp.costs))]
    model = mdpsolver.model()
    model.mdp(
        rewards=(-mdp.costs).tolist(),
        tranMatProbs=[[row.data.tolist() for row in state] for state in rows],
        tranMatColumns=[[row.indices.tolist() for row in state] for state in rows],
    )
    start = time.perf_counter()
    model.solve(algorithm="mpi", tolerance=TOL, criterion="average")
    return time.perf_counter() - start, model.getPolicy()


def _mdptoolbox(mdp):
    # Its check of the input makes the matrices dense, and is no part of the solving.
    with mock.patch("mdptoolbox.util.check"):
        solver = mdptoolbox.mdp.RelativeValueIteration(mdp.transitions, -mdp.costs, TOL, 10**5)
    start = time.perf_counter()
    solver.run()
    return time.perf_counter() - start, solver.policy


def run():
    p, law = np.linspace(0.05, 0.45, SYSTEMS), workloads.paired(T_MAX, SYSTEMS).law
    exported = [aj.mdp.to_sparse(p[i], law[i], M) for i in range(SYSTEMS)]
    ours, scipy = race(
        partial(aj.mdp.relative_value_iteration, p, law, M, tol=TOL),
        lambda: [baselines.scipy_rvi(mdp, TOL)[0] for mdp in exported],
        rounds=7,
    )
    assert ours.result.converged.all()
    assert_allclose(ours.result.gain, scipy.result, rtol=0, atol=2 * TOL)
    yield faster("relative value iteration, against SciPy", ours, scipy, SYSTEMS, 10)

    for name, solve in (("mdpsolver", _mdpsolver), ("pymdptoolbox", _mdptoolbox)):
        seconds = 0
        for i in FEW:
            runs = sorted(solve(exported[i]) for _ in range(3))
            seconds, actions = seconds + runs[1][0], np.array(runs[1][1])
            table, idle = np.zeros((M + 1, T_MAX, 2), bool), exported[i].states[:, 1] == 0
            table[:, 0] = actions[idle, None]
            gain = aj.mdp.policy_evaluation(p[i], law[i], table).gain
            assert_allclose(gain, ours.result.gain[i], rtol=0, atol=2 * TOL)
        theirs = Timing(seconds, 0, None)
        yield faster(
            f"relative value iteration, against {name}",
            ours,
            theirs,
            SYSTEMS,
            their_systems=len(FEW),
        )
