"""The slot-level MDP with the AoII capped at m, for variants that have no closed form.

A state is (Δ, t, i): the AoII, the slots that the update in flight has taken so far, and whether
that update differs from the receiver's estimate. t = 0 is the idle channel. A slot costs
`penalty(Δ) + price · a`, where a = 1 starts a transmission. With `preempt`, a = 1 is also allowed
on a busy channel, and drops the update in flight.

Values and policies are arrays indexed `[..., Δ, t, i]`, of shape (*batch, m + 1, width, 2). At
t = 0 both entries of the last axis are the idle state. Nothing here uses the exact solver.
"""

from aoii_jax._model.penalties import deadline, exponential, linear, quadratic
from aoii_jax.mdp._policies import Threshold, threshold_of, threshold_policy
from aoii_jax.mdp._problem import MAX_BATCH_STATES, MAX_DIRECT_WIDTH, MAX_STATES
from aoii_jax.mdp._solvers import (
    Backup,
    Solution,
    bellman,
    discounted_value_iteration,
    policy_evaluation,
    policy_iteration,
    relative_value_iteration,
)
from aoii_jax.mdp._sparse import SparseMDP, to_sparse

__all__ = [
    "MAX_BATCH_STATES",
    "MAX_DIRECT_WIDTH",
    "MAX_STATES",
    "Backup",
    "Solution",
    "SparseMDP",
    "Threshold",
    "bellman",
    "deadline",
    "discounted_value_iteration",
    "exponential",
    "linear",
    "policy_evaluation",
    "policy_iteration",
    "quadratic",
    "relative_value_iteration",
    "threshold_of",
    "threshold_policy",
    "to_sparse",
]
