"""`sensitivity`: what one system's cost depends on."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from aoii_jax import _markov, _symmetric
from aoii_jax._base.text import printable, table, wrapped
from aoii_jax._base.words import counted
from aoii_jax._model.families import FAMILIES, by_name
from aoii_jax._model.laws import DelayLaw, with_timeout
from aoii_jax._model.sources import Source
from aoii_jax._solve.answer import whole
from aoii_jax._solve.link import Law
from aoii_jax._solve.question import Question, ask
from aoii_jax._solve.solve import find, measurement_notes

if TYPE_CHECKING:
    from aoii_jax.states import Log

_ROWS = 15

# From a source, a law and the price or the budget, to the cost and the threshold.
Cost = Callable[[Any, DelayLaw, Array], tuple[Any, Any]]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The derivatives of one system's cost. It prints as a ranked table.

    Attributes:
        cost: the least cost, or that of `tau`. Under a budget it is the AoII.
        threshold: as in `Answer`.
        timeout: the slots after which an update is given up, or None.
        values: each parameter of the source and of the law, and the price or the budget, by name.
        gradient: the cost's derivative in each of them.
        elasticity: the change in cost, in percent, for 1% more of each.
        by_delay: the derivatives in the law's "pmf" and "lost", whatever its family.
        slot_ms: the length of a slot, if it is known.
        warnings, notes: reasons for doubt, and what was assumed.
    """

    cost: float
    threshold: float
    timeout: int | None
    values: dict[str, Any]
    gradient: dict[str, Any]
    elasticity: dict[str, Any]
    by_delay: dict[str, Any]
    slot_ms: float | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _question: Question

    def as_dict(self) -> dict[str, Any]:
        """The result by name.

        Returns:
            What `aoii sensitivity --json` prints.
        """
        return {name: x for name, x in vars(self).items() if not name.startswith("_")}

    def __repr__(self) -> str:
        return wrapped([*report(self), *(f"Warning: {x}." for x in self.warnings)], 100)


def report(found: Sensitivity) -> list[str]:
    labels = [printable(x) for x in found._question.origin.labels]

    def title(name: str, index: tuple[int, ...]) -> str:
        if name == "matrix":
            return f"from {labels[index[0]]} to {labels[index[1]]}"
        return f"delay of {index[0] + 1}" if name == "pmf" else name

    parts = found.values, found.gradient, found.elasticity
    rows: list[list[Any]] = [
        [title(name, index), *(float(np.asarray(part[name])[index]) for part in parts)]
        for name, value in found.values.items()
        for index in np.ndindex(np.shape(value))
    ]
    rows.sort(key=lambda row: (-abs(np.nan_to_num(row[3])), -abs(np.nan_to_num(row[2]))))
    settings = [f"at threshold {found.threshold}"] * (not math.isnan(found.threshold))
    settings += [f"with a timeout of {counted(found.timeout, 'slot')}"] if found.timeout else []
    whose = "The optimal cost" if found._question.tau is None else "The cost"
    lines = [
        f"{', '.join([f'{whose} is {found.cost:.6g}', *settings])}.",
        *table(["parameter", "value", "derivative", "elasticity"], rows[:_ROWS]),
        "An elasticity is the change in cost, in percent, for 1% more of the parameter.",
    ]
    if "pmf" in found.values:
        lines.append(
            "More probability for one delay, or for a loss, comes from all others in proportion."
        )
    if "matrix" in found.values:
        lines.append("More probability for one step comes from its whole row in proportion.")
    if "rise" in found.values:
        lines.append(f"rise is the step from {labels[0]} to {labels[1]}, and fall the way back.")
    if len(rows) > _ROWS:
        lines.append(f"{len(rows) - _ROWS:,} smaller ones are in `as_dict()`.")
    return [*lines, *found.notes]


def _cost_function(question: Question) -> tuple[Cost, int | None]:
    """And the timeout. An optimum's derivative is that of its policy, held fixed."""
    needs_solving = question.wants_best_timeout or not question.origin.is_symmetric
    found = find(question) if needs_solving else None
    timeout = found.timeout if found else question.timeout

    if (tau := question.tau) is not None:

        def cost(source: Any, law: DelayLaw, price: Array) -> tuple[Any, Any]:
            rate = _markov.transmission_rate(source, law, tau)
            return _markov.expected_aoii(source, law, tau) + price * rate, tau

    elif found is not None and (send := found.optimum.send) is not None:
        best = found.optimum

        def cost(source: Any, law: DelayLaw, price: Array) -> tuple[Any, Any]:
            rule = _markov.evaluate_rule(source, law, send)
            if question.budget is None:
                return rule.aoii + price * rule.rate, best.threshold
            return rule.aoii + best.shadow_price * (rule.rate - price), best.threshold

    elif question.uses_mdp:
        from aoii_jax import mdp
        from aoii_jax._solve.variants import solve_mdp

        solver, arguments, _ = solve_mdp(question, question.link.cut(timeout))

        def cost(source: Any, law: DelayLaw, price: Array) -> tuple[Any, Any]:
            solution = solver(source, law, price=price, **arguments)
            return solution.gain, mdp.threshold_of(solution.policy).threshold

    else:

        def cost(source: Any, law: DelayLaw, price: Array) -> tuple[Any, Any]:
            if question.budget is None:
                priced = _symmetric.optimal_policy(source, law, price)
                return priced.cost, priced.threshold
            mixed = _symmetric.optimal_under_budget(source, law, price)
            return mixed.aoii, mixed.threshold

    return cost, timeout


def _differentiate(question: Question) -> Sensitivity:
    origin, link = question.origin, question.link
    cost_of, timeout = _cost_function(question)
    of_source = {name: x for name, x in origin.parameters.items() if name != "states"}
    of_law: dict[str, Any] = {"pmf": link.pmf, "lost": link.lost}
    if link.parameter is not None:
        of_law = {FAMILIES[link.family].parameter.name: link.parameter}
    limit = "price" if question.budget is None else "budget"
    point = {**of_source, **of_law, limit: question.limit}

    def cost(point: dict[str, Array], moved: dict[str, Array]) -> tuple[Any, Any]:
        law = by_name(link.family, link.overflow, point, link.t_max)
        total = 1 + moved["pmf"].sum() + moved["lost"]
        law = dataclasses.replace(law, **{x: (getattr(law, x) + moved[x]) / total for x in moved})
        source = origin.build(**{name: point[name] for name in of_source})
        return cost_of(source, law if timeout is None else with_timeout(law, timeout), point[limit])

    differentiate = jax.jit(jax.value_and_grad(cost, (0, 1), has_aux=True))
    (value, tau), (gradient, by_delay) = jax.device_get(
        differentiate(point, {"pmf": np.zeros(link.t_max), "lost": 0.0})
    )
    if question.budget == 0:
        gradient["budget"] = math.nan  # unbounded, and the solver's 0 would mislead
    elasticity = {
        name: np.where(gradient[name] == 0, 0, x) * gradient[name] / (value or math.nan) + 0.0
        for name, x in point.items()
    }
    return Sensitivity(
        float(value),
        whole(float(tau)),
        timeout,
        point,
        {name: gradient[name] for name in point},
        elasticity,
        by_delay,
        float(question.clock.seconds * 1000) if question.clock else None,
        question.warnings,
        (*measurement_notes(question, timeout), *question.notes),
        question,
    )


def sensitivity(
    source: "float | Source | Log | Mapping[str, Any]",
    law: Law,
    **options: float | str | bool | Callable[[Array], Array] | None,
) -> Sensitivity:
    """Rank what one system's optimal cost depends on, by derivatives and elasticities.

    Args:
        source: as for `solve`.
        law: as for `solve`. A family given by name gets the derivative in its own parameter.
        **options: the other arguments of `solve`.

    Returns:
        A `Sensitivity`, which prints as a ranked table.

    Examples:
        >>> law = {"family": "geometric", "p_s": 0.5, "t_max": 4}
        >>> bool(aj.sensitivity(0.1, law, tau=1).gradient["p_s"] < 0)
        True
    """
    if (method := options.get("method")) in ("paper", "simulate"):
        raise ValueError(f'`method="{method}"` gives no derivatives: use exact, rvi or pi')
    if options.get("order") is not None:
        raise ValueError("`order` is for a replay, and derivatives are the model's alone")
    with jax.enable_x64(True):
        question = ask(source, law, **options)  # type: ignore[arg-type]
        if question.tau is not None and (question.budget is not None or question.is_variant):
            raise ValueError("the derivatives for `tau` take a price, but no `budget` or `penalty`")
        return _differentiate(question)
