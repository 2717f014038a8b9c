"""A penalty or preemption, by the MDP whose AoII is capped at m: grow the cap, read the policy."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from aoii_jax import mdp
from aoii_jax._base.words import named
from aoii_jax._model.laws import DelayLaw
from aoii_jax._model.link import Link
from aoii_jax._model.rule import NEVER, Rule, runs_of
from aoii_jax._solve.budget import Search
from aoii_jax._solve.intervals import Spread
from aoii_jax._solve.policy import BestTimeout, Iteration, NoAnswer, Policy
from aoii_jax._solve.route import CostFunction, Route
from aoii_jax._solve.routes.closed_forms import ClosedForms
from aoii_jax.mdp._baselines import mean_penalty

_FEW_TIMEOUTS = 12  # which are all tried, even if the best was not asked for


class Trusted(NamedTuple):
    """A solution that can be trusted, with the solver and the arguments that gave it."""

    solver: Callable[..., mdp.Solution]
    arguments: dict[str, Any]
    solution: mdp.Solution


class _Diverges(NoAnswer):
    """No policy has a finite mean cost."""


def _statistics(p: float, link: Link, policy: Array) -> dict[str, Any]:
    """The plain figures of a policy table, or none where it is too large to evaluate."""
    law = link.law()
    # A cap that suits the penalty may not suit the AoII, so the last row is repeated as needed.
    while link.t_max <= mdp.MAX_DIRECT_WIDTH and policy.size <= 2 * mdp.MAX_STATES:
        if (found := mdp.policy_evaluation(p, law, policy)).trusted:
            # No AoII passes a deadline at the table's end, which leaves the price alone.
            wrong, longer, rate = (
                float(mdp.policy_evaluation(p, law, policy, price=x, penalty=mdp.deadline(k)).gain)
                for k, x in ((0, 0.0), (1, 0.0), (len(policy), 1.0))
            )
            aoii, spells = float(found.gain), wrong - longer
            return {"aoii": aoii, "rate": rate, "wrong": wrong, "spells": spells}
        policy = jnp.pad(policy, [(0, 3 * len(policy)), (0, 0), (0, 0)], mode="edge")
    return {}


class CappedMDP(ClosedForms):
    """The closed forms still give the plain AoII and the rate of any threshold or period."""

    most_timeouts = 500
    is_quick = False

    def _is_finite_at(self, age: int) -> bool:
        penalty = self.cost.penalty
        return penalty is None or bool(np.isfinite(penalty(jnp.asarray(float(age)))))

    def _require_convergence(self, found: mdp.Solution, other_method: str) -> None:
        if found.diverges:
            raise _Diverges(
                f"the penalty {self.cost.penalty_name} grows too fast for this source and link: no "
                "policy has a finite mean cost. Use a lower rate"
            )
        if not found.converged and max(abs(found.lower), abs(found.upper)) < 1e-290:
            raise NoAnswer(
                "the least cost is below 1e-290, too small for float64: use a shorter deadline, or "
                "scale the penalty up"
            )
        if not found.converged:
            raise NoAnswer(
                f"not converged after {int(found.steps):,} steps: the cost is between "
                f"{float(found.lower):.6g} and {float(found.upper):.6g}. Raise "
                f"{named('max_steps')}, loosen {named('tol')}, or try "
                f"{named('method', other_method)}"
            )

    def solve(self, link: Link, price: float, width: int | None = None) -> Trusted:
        """`width` pads the law, so that several timeouts share a compilation."""
        question, p, law = self.question, self.source.p, link.law(width)
        # Value iteration takes about as many steps as a wrong spell takes slots.
        is_slow = question.method != "rvi" and p < 0.01 and law.width <= 256
        direct = question.method == "pi" or is_slow
        solver: Any = mdp.policy_iteration if direct else mdp.relative_value_iteration
        largest, fixed = mdp.MAX_STATES // law.width - 1, question.mdp_limits.get("m")
        m = 1 << math.ceil(math.log2(min(40 / p, 16 * law.width + 64)))
        while m > 4 and not self._is_finite_at(m):
            m //= 2
        m = max(min(m, largest), 1) if fixed is None else fixed
        problem = {"penalty": self.cost.penalty, "preempt": question.preempt}
        while True:
            arguments = problem | question.mdp_limits | {"m": m}
            found = solver(p, law, price=price, **arguments)
            self._require_convergence(found, "rvi" if direct else "pi")
            if not found.m_too_small:
                return Trusted(solver, arguments, found)
            larger = min(4 * m, largest)
            while larger > m and not self._is_finite_at(larger):
                larger = int(0.8 * larger)
            if fixed is not None or larger <= m:
                remedy = "It can go no higher: use a longer slot, a lower price or a looser "
                raise NoAnswer(
                    f"m = {m:,} is too small: the cap may hide {float(found.truncation_error):.2g} "
                    f"of the cost, found as {float(found.gain):.6g}. "
                    + (f"Raise {named('m')}, or leave it out" if fixed else remedy + named("tol"))
                )
            m = larger

    def at_price(self, link: Link, price: float, enough: float = math.inf) -> Policy:
        """Only the bounds on the cost, which is all that the choice of a timeout needs."""
        width = min(4 ** max(math.ceil(math.log(link.t_max, 4)), 1), link.longest)
        try:
            found = self.solve(link, price, width).solution
        except _Diverges:
            return Policy(NEVER, math.nan, math.nan, math.inf, lower_bound=math.inf)
        lower, upper = float(found.lower), float(found.upper)
        return Policy(NEVER, math.nan, math.nan, upper, lower_bound=lower, slack=upper - lower)

    def settled(self, link: Link, search: Search[Policy]) -> Policy:
        return self.optimum(link)

    def optimum(self, link: Link) -> Policy:
        solver, arguments, found = self.solve(link, self.cost.price)
        read, actions = mdp.threshold_of(found.policy), np.asarray(found.policy)
        preempts = [
            {"elapsed": t + 1, "in_flight_differs": bool(i), "aoii": runs_of(actions[:, t + 1, i])}
            for i, t in np.argwhere(actions[:, 1:].any(axis=0).T).tolist()
        ]
        iteration = Iteration(
            arguments["m"],
            bool(found.converged),
            int(found.steps),
            float(found.lower),
            float(found.upper),
            bool(read.is_threshold),
            runs_of(actions[:, 0, 0]),
            preempts,
        )
        rule = Rule(float(read.threshold), timeout=link.timeout, actions=actions)
        policy = Policy(rule, math.nan, math.nan, float(found.gain), evidence=iteration)
        if read.is_threshold:
            policy = ClosedForms.evaluate(self, link, [rule])[0]._replace(evidence=iteration)
        else:
            policy = policy._replace(**_statistics(self.source.p, link, found.policy))
        return policy._replace(
            cost=float(found.gain),
            certified=bool(found.trusted),
            slack=iteration.upper - float(found.gain),
            method="pi" if solver is mdp.policy_iteration else "rvi",
        )

    def completed(self, link: Link, policy: Policy) -> Policy:
        return policy

    def timeouts_to_try(self, link: Link) -> list[int]:
        """Of many, and unless the best was asked for, only the one that suits the plain AoII."""
        if self.question.wants_best_timeout or len(link.timeouts) <= _FEW_TIMEOUTS:
            return super().timeouts_to_try(link)
        return [self.plain_timeout(link)]

    def best_timeout(self, link: Link) -> BestTimeout | None:
        try:
            return Route.best_timeout(self, link)
        except NoAnswer:
            if self.question.wants_best_timeout:
                raise
            return None

    def cost_function(self, link: Link, optimum: Policy | None) -> CostFunction:
        solver, arguments, _ = self.solve(link, self.cost.price)

        def least(source: Any, law: DelayLaw, price: Array) -> tuple[Any, Any]:
            solution = solver(source, law, price=price, **arguments)
            return solution.gain, mdp.threshold_of(solution.policy).threshold

        return least

    def interval(self, link: Link, policy: Policy, rivals: Sequence[int]) -> Spread | None:
        return None

    def _with_penalty(self, link: Link, rate: Any, **policy: Any) -> Any:
        mean = mean_penalty(self.source.p, link.law(), self.cost.penalty, **policy)
        return mean + self.cost.price * rate

    def evaluate(self, link: Link, rules: Sequence[Rule]) -> list[Policy]:
        plain = super().evaluate(link, rules)
        if self.cost.penalty is None:
            return plain
        return [
            x._replace(cost=float(self._with_penalty(link, x.rate, tau=x.rule.threshold)))
            for x in plain
        ]

    def periodic(self, link: Link, periods: np.ndarray) -> np.ndarray:
        figures = super().periodic(link, periods)
        if self.cost.penalty is not None:
            figures[2] = self._with_penalty(link, figures[1], period=periods)
        return figures
