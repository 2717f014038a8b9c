"""The exact solver beside NumPy, Numba and the paper's linear systems."""

from functools import partial

import numpy as np
from numpy.testing import assert_allclose

import aoii_jax as aj
from bench import baselines, workloads
from bench.harness import BURST, SUSTAINED, faster, race
from bench.workloads import SYSTEMS


def _agree(ours, theirs):
    assert_allclose(ours.result.margin, theirs.result, rtol=1e-9, atol=1e-10)


def run():
    for t_max, turn in ((15, SUSTAINED), (15, BURST), (128, SUSTAINED)):
        work = workloads.grid(t_max)
        ours, numba, numpy = race(
            partial(aj.condition1, work.solver_p, work.law),
            partial(baselines.numba_grid, *work.arrays),
            partial(baselines.numpy_grid, *work.arrays),
            rounds=15,
            settle=turn,
        )
        for name, theirs, target in (("NumPy", numpy, 20), ("Numba", numba, 3)):
            _agree(ours, theirs)
            label = f"condition1, grid, t_max {t_max}, against {name}"
            if turn == BURST:
                yield faster(f"{label}, in bursts", ours, theirs, SYSTEMS)
            else:
                yield faster(label, ours, theirs, SYSTEMS, target)

    for t_max, target in ((15, 1), (128, 0.5)):
        work = workloads.paired(t_max)
        ours, numba = race(
            partial(aj.condition1, work.solver_p, work.law),
            partial(baselines.numba_paired, *work.arrays),
            rounds=15,
            settle=SUSTAINED,
        )
        _agree(ours, numba)
        yield faster(
            f"condition1, own p and PMF, t_max {t_max}, against Numba", ours, numba, SYSTEMS, target
        )

    work = workloads.grid(40)
    ours, numba = race(
        partial(aj.optimal_policy, work.solver_p, work.law, 0.5),
        partial(baselines.numba_grid, *work.arrays),
    )
    best, sample = ours.result, np.s_[::32, ::16]
    assert best.certified.all() and (best.threshold[numba.result < 0] > 1).all()
    check = aj.mdp.policy_iteration(work.solver_p[32::32], work.law[sample[1]], 1000, price=0.5)
    assert_allclose(best.cost[sample][1:], check.gain, rtol=1e-8)
    yield faster(
        "optimal_policy, grid, t_max 40, against Numba's Condition 1", ours, numba, SYSTEMS, 0.1
    )

    work, few = workloads.grid(15), np.s_[::16]
    ours, paper = race(
        partial(aj.expected_aoii, work.solver_p, work.law, 1),
        partial(aj.paper.expected_aoii, work.solver_p[few], work.law, 1),
        rounds=5,
    )
    assert_allclose(ours.result[few], paper.result, rtol=1e-9)
    name = "expected_aoii, grid, t_max 15, against the paper's systems"
    yield faster(name, ours, paper, SYSTEMS, their_systems=paper.result.size)
