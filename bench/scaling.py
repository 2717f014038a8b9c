"""How the kernels grow, and how near they come to what this machine can do."""

from functools import partial

import numba
import numpy as np

import aoii_jax as aj
from bench import workloads
from bench.harness import SUSTAINED, Ratio, race
from bench.workloads import SYSTEMS


@numba.njit(parallel=True, fastmath=True)
def _stream(values):
    total = 0.0
    for i in numba.prange(len(values)):
        total += values[i]
    return total


def _call(solver, work):
    return partial(solver, work.solver_p, work.law)


def _growth():
    optimal = partial(aj.optimal_policy, price=0.5)
    for name, solver, small, more, longer in (
        (
            "condition1, grid",
            aj.condition1,
            workloads.grid(40),
            workloads.grid(40, 5120),
            workloads.grid(400),
        ),
        (
            "condition1, own p and PMF",
            aj.condition1,
            workloads.paired(40, 50_000),
            workloads.paired(40, 500_000),
            workloads.paired(400, 50_000),
        ),
        (
            "optimal_policy, grid",
            optimal,
            workloads.grid(40),
            workloads.grid(40, 5120),
            workloads.grid(400),
        ),
    ):
        base, *larger = race(*(_call(solver, work) for work in (small, more, longer)), rounds=5)
        for what, timing in zip(("systems", "t_max"), larger, strict=True):
            details = {"base ms": base.median * 1e3}
            yield Ratio(
                f"{name}, ten times the {what}",
                timing.median / base.median,
                "× the time",
                details=details,
            )


def _limits():
    """Each kernel's least work, at the speed of a large matrix product or of reading memory."""
    square, long = np.ones((2000, 2000)), np.ones(1 << 26)
    product, stream = race(partial(np.matmul, square, square), partial(_stream, long), rounds=5)
    flops, bandwidth = 2 * 2000**3 / product.median, long.nbytes / stream.median
    yield Ratio("the machine, matrix product", flops / 1e9, "GFLOP/s")
    yield Ratio("the machine, reading memory", bandwidth / 1e9, "GB/s")

    # Operations and bytes per system. Four sums take 8 operations a slot as matrix products, and 6
    # by Horner's rule. The closing formulas take about 70, and the results are 33 bytes.
    kernels = {}
    for t_max in (15, 128):
        kernels[f"condition1, grid, t_max {t_max}"] = (
            _call(aj.condition1, workloads.grid(t_max)),
            SYSTEMS,
            8 * t_max + 70,
            33,
        )
        kernels[f"condition1, own p and PMF, t_max {t_max}"] = (
            _call(aj.condition1, workloads.paired(t_max)),
            SYSTEMS,
            6 * t_max + 70,
            8 * t_max + 49,
        )
    # The spells add 16 operations a slot, and about four probes of 200 find the threshold.
    optimal = _call(partial(aj.optimal_policy, price=0.5), workloads.grid(40))
    kernels["optimal_policy, grid, t_max 40"] = optimal, SYSTEMS, 24 * 40 + 870, 33
    # A backup takes 9 operations a state, and stays in the cache.
    iterate = partial(
        aj.mdp.relative_value_iteration,
        np.linspace(0.05, 0.45, 128),
        workloads.paired(15, 128).law,
        400,
    )
    states = 401 * 29
    kernels["relative value iteration"] = (
        iterate,
        128,
        9 * states * float(iterate().steps.mean()),
        9 * states,
    )
    for name, (call, systems, operations, traffic) in kernels.items():
        seconds = race(call, rounds=5, settle=SUSTAINED)[0].median / systems
        shares = {
            "arithmetic %": 100 * operations / flops / seconds,
            "memory %": 100 * traffic / bandwidth / seconds,
        }
        yield Ratio(name, max(shares.values()), "% of the nearer limit", details=shares)


def run():
    yield from _growth()
    yield from _limits()
