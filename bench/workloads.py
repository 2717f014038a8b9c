"""Seeded random systems, as NumPy arrays for the baselines and as a law for the package."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import aoii_jax as aj

GRID = (512, 256)
SYSTEMS = GRID[0] * GRID[1]


class Workload(NamedTuple):
    p: np.ndarray
    pmf: np.ndarray
    lost: np.ndarray
    solver_p: jax.Array  # shaped to broadcast with the law
    law: aj.DelayLaw

    @property
    def arrays(self):
        return self.p, self.pmf, self.lost


def _laws(count, t_max):
    """Uniform on the simplex of delays and loss."""
    drawn = np.random.default_rng(t_max).dirichlet(np.ones(t_max + 1), count)
    return np.ascontiguousarray(drawn[:, :-1]), np.ascontiguousarray(drawn[:, -1])


def grid(t_max, rows=GRID[0], columns=GRID[1]):
    p = np.linspace(0.001, 0.499, rows)
    pmf, lost = _laws(columns, t_max)
    return Workload(p, pmf, lost, jnp.asarray(p[:, None]), aj.from_pmf(pmf, lost))


def paired(t_max, systems=SYSTEMS):
    p = np.random.default_rng(0).uniform(0.001, 0.499, systems)
    pmf, lost = _laws(systems, t_max)
    return Workload(p, pmf, lost, jnp.asarray(p), aj.from_pmf(pmf, lost))
