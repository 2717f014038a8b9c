"""`aoii sensitivity`."""

import dataclasses
import math
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
from jax import Array
from typer import Option

import aoii_jax as aj
from aoii_jax._cli import methods
from aoii_jax._cli.goal import Goal, goal_from
from aoii_jax._cli.link import Link, describe_slots, link_from
from aoii_jax._cli.options import FileOptions, GoalOptions, LawOptions, with_groups
from aoii_jax._cli.output import Json, print_json, print_table, say, whole

_ROWS = 15


def _differentiate(
    link: Link, goal: Goal
) -> tuple[float, float, dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The cost, the threshold, the parameters, the gradient in them, and that in each delay."""
    limit = {"price": goal.price} if goal.budget is None else {"budget": goal.budget}
    point = {"p": goal.p, **link.values, **limit}
    solver, arguments, _ = methods.solve_mdp(link, goal) if goal.uses_mdp else (None, {}, None)

    def cost(point: dict[str, Array], moved: dict[str, Array]) -> tuple[Array, Array]:
        law, total = link.build(point), 1 + moved["pmf"].sum() + moved["lost"]
        law = dataclasses.replace(law, **{x: (getattr(law, x) + moved[x]) / total for x in moved})
        if solver is not None:
            found = solver(point["p"], law, price=point["price"], **arguments)
            return found.gain, aj.mdp.threshold_of(found.policy).threshold
        if "budget" in point:
            mixed = aj.optimal_under_budget(point["p"], law, point["budget"])
            return mixed.aoii, mixed.threshold
        best = aj.optimal_policy(point["p"], law, point["price"])
        return best.cost, best.threshold

    differentiate = jax.jit(jax.value_and_grad(cost, (0, 1), has_aux=True))
    (value, tau), (gradient, by_delay) = jax.device_get(
        differentiate(point, {"pmf": np.zeros(link.t_max), "lost": 0.0})
    )
    if goal.budget == 0:
        gradient["budget"] = math.nan  # unbounded, and the library's 0 would mislead
    return (
        float(value),
        whole(float(tau)),
        point,
        {name: gradient[name] for name in point},
        by_delay,
    )


@with_groups
def sensitivity(
    options: GoalOptions,
    law: LawOptions,
    file: FileOptions,
    plot: Annotated[
        Path | None, Option(help="Draw which delays hurt most: .png, .pdf or .svg.")
    ] = None,
    json: Json = False,
) -> None:
    """Rank what the optimal cost depends on, by derivatives and elasticities."""
    if options.method in ("paper", "simulate"):
        raise ValueError(f"--method {options.method} gives no derivatives: use exact, rvi or pi")
    if plot is not None:
        from aoii_jax.plots import _style, delay_effects

        _style.check_picture(plot)
    goal, link = goal_from(options, file), link_from(law, file)
    cost, tau, point, gradient, by_delay = _differentiate(link, goal)
    elasticity = {
        name: np.where(gradient[name] == 0, 0, value) * gradient[name] / (cost or math.nan) + 0.0
        for name, value in point.items()
    }
    if plot is not None:
        figure, (ax,) = _style.new_figure()
        slot_ms = link.slotted.slot_ms if link.slotted else None
        delay_effects(by_delay["pmf"], by_delay["lost"], ax, slot_ms=slot_ms).set_title(
            "Which delays hurt most"
        )
        _style.save(figure, plot)
    notes = (
        describe_slots(link.samples, link.slotted, file) if link.samples and link.slotted else []
    )
    if json:
        found = {"cost": cost, "threshold": tau, "gradient": gradient, "elasticity": elasticity}
        return print_json({**found, "by_delay": by_delay, "notes": notes})

    rows: list[list[Any]] = [
        [f"delay of {t + 1}" if name == "pmf" else name, *map(float, row)]
        for name, value in point.items()
        for t, row in enumerate(np.column_stack([value, gradient[name], elasticity[name]]))
    ]
    rows.sort(key=lambda row: (-abs(np.nan_to_num(row[3])), -abs(np.nan_to_num(row[2]))))
    say(f"The optimal cost is {cost:.6g}, at threshold {tau}.")
    print_table(["parameter", "value", "derivative", "elasticity"], rows[:_ROWS])
    say("An elasticity is the change in cost, in percent, for 1% more of the parameter.")
    if "pmf" in point:
        say("More probability for one delay, or for a loss, comes from all others in proportion.")
    if len(rows) > _ROWS:
        say(f"{len(rows) - _ROWS:,} smaller ones are in --json.")
    say(*notes)
