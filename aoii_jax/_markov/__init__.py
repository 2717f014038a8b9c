"""Exact solvers for any Markov source."""

from aoii_jax._markov.evaluation import evaluate_rule
from aoii_jax._markov.optimal import OptimalRule, optimal_rule
from aoii_jax._markov.periodic import Periodic, periodic
from aoii_jax._markov.shares import error_shares
from aoii_jax._markov.tail import aoii_quantile, aoii_tail
from aoii_jax._markov.thresholds import evaluate_threshold, expected_aoii, transmission_rate
from aoii_jax._symmetric import RuleStatistics

__all__ = [
    "OptimalRule",
    "Periodic",
    "RuleStatistics",
    "aoii_quantile",
    "aoii_tail",
    "error_shares",
    "evaluate_rule",
    "evaluate_threshold",
    "expected_aoii",
    "optimal_rule",
    "periodic",
    "transmission_rate",
]
