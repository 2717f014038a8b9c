"""The exact solver: O(t_max) for each system, with no truncation.

A symmetric source with N states leaves its state with probability p in each slot, for each other
with a = p/(N − 1). Write q = 1 − a and λ = 1 − p − a. The AoII Δ counts the slots for which the
receiver has been wrong. Under threshold τ an update is sent whenever the channel is idle and Δ ≥ τ.
docs/mathematics.md and docs/many-states.md derive each formula, in the letters that the comments
use. The formulas build on each other in this order:

    moves          the source's chances in one slot
    differences    the few numbers through which a law meets p
    transmission   what one transmission costs and where it ends
    spells         the sums that a threshold above 1 needs
    threshold      the AoII and the rate of any threshold
    bellman        when a threshold is optimal, under a price or a budget
    goals          the step from one threshold to the next

How a batch is run through them:

    early          the first few thresholds, in closed form
    walk, search   find each optimum, with no derivatives
    ages           evaluates given thresholds, with derivatives
    edges          moves a useless link just inside its edge, for one-sided derivatives
    envelope       the derivatives of an optimum
    timeout_sums   gives the sums of every timeout of a law at once
    timeout_search finds the best of them

The entry points are in condition, performance, optimal, statistics, timeouts and all_laws.
"""

from aoii_jax._symmetric.bellman import BudgetPolicy, OptimalPolicy
from aoii_jax._symmetric.condition import Condition1, condition1
from aoii_jax._symmetric.optimal import certified_under_budget, optimal_policy, optimal_under_budget
from aoii_jax._symmetric.performance import expected_aoii, transmission_rate
from aoii_jax._symmetric.statistics import RuleStatistics, threshold_statistics

__all__ = [
    "BudgetPolicy",
    "Condition1",
    "OptimalPolicy",
    "RuleStatistics",
    "certified_under_budget",
    "condition1",
    "expected_aoii",
    "optimal_policy",
    "optimal_under_budget",
    "threshold_statistics",
    "transmission_rate",
]
