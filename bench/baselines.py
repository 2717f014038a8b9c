"""What a careful user would write by hand, from the recurrences in docs/mathematics.md."""

import numba
import numpy as np


def _margin(p, pmf, lost, slots):
    """The Condition 1 margin. `pmf[t - 1]` is a number, or an array over systems."""
    q = 1.0 - p
    e, r, m, n, power = 0.0, 1.0, 0.0, 0.0, 1.0
    survival = 1.0
    et = b = g = c0 = c1 = w0 = z = m0 = m1 = 0.0
    for t in range(slots):
        w = pmf[t]
        et = et + survival
        b = b + survival * power
        c0 = c0 + survival * m
        c1 = c1 + survival * n
        g = g + w * power
        e, r = q * e + p * r, q * r + p * e
        m1 = m1 + w * (p * n + e)
        m, n, power = q * m + e, q * n + r, q * power
        w0 = w0 + w * e
        z = z + w * r
        m0 = m0 + w * m
        survival = survival - w
    w0, z, m0, m1 = w0 + lost * e, z + lost * e, m0 + lost * m, m1 + lost * n
    sigma = b / (p * b + (1.0 - 2.0 * p) * g)
    aoii_0 = (z * (c0 + sigma * m0) + w0 * (c1 + sigma * m1)) / (et * (z + w0))
    aoii_1 = p * (c1 + sigma * (z + m1)) / (z + p * et)
    return np.minimum(aoii_0, (1.0 + q * sigma) / 2.0) - aoii_1


def numpy_grid(p, pmf, lost):
    """The recurrences, vectorised over a grid of p × laws."""
    return _margin(p[:, None], np.ascontiguousarray(pmf.T), lost, pmf.shape[1])


_compiled_margin = numba.njit(fastmath=True, error_model="numpy", inline="always")(_margin)


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_grid(p, pmf, lost):
    margin = np.empty((len(p), len(pmf)))
    for i in numba.prange(len(p)):
        for j in range(len(pmf)):
            margin[i, j] = _compiled_margin(p[i], pmf[j], lost[j], pmf.shape[1])
    return margin


@numba.njit(parallel=True, fastmath=True, error_model="numpy")
def numba_paired(p, pmf, lost):
    margin = np.empty(len(p))
    for i in numba.prange(len(p)):
        margin[i] = _compiled_margin(p[i], pmf[i], lost[i], pmf.shape[1])
    return margin


def scipy_rvi(mdp, tol):
    """Plain relative value iteration on sparse matrices: the gain and the number of steps."""
    (wait, send), (wait_cost, send_cost) = mdp.transitions, np.ascontiguousarray(mdp.costs.T)
    values = np.zeros(len(wait_cost))
    for steps in range(1, 100_000):
        new = np.minimum(wait_cost + wait @ values, send_cost + send @ values)
        change = new - values
        values = new - new[0]
        if change.max() - change.min() <= tol:
            return change[0], steps
    raise RuntimeError("the baseline did not converge")
