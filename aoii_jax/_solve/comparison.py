"""The policy beside its baselines, in the model and in the replay."""

import dataclasses
import math

from aoii_jax._base.text import table
from aoii_jax._base.words import counted
from aoii_jax._solve.amounts import Clock
from aoii_jax._solve.answer import Answer, Baseline


def _rate_unit(answer: Answer) -> Clock | None:
    """The budget's unit of time, or else one in which the policy sends about once or more."""
    clock = answer._question.clock
    if clock is None or clock.per or not answer.rate:
        return clock
    clocks = [dataclasses.replace(clock, per=per) for per in ("s", "min", "h")]
    return next((x for x in clocks if answer.rate * x.slots_per_rate_unit >= 0.1), clocks[-1])


def what_is_minimised(answer: Answer) -> str:
    question = answer._question
    return "cost" if question.price or question.penalty else "AoII"


def _title(answer: Answer, name: str, baseline: Baseline | None = None) -> str:
    if baseline is None:
        return "optimal" if answer._question.tau is None else f"your threshold {answer.threshold}"
    if name == "periodic":
        clock, period = answer._question.clock, baseline.period or math.inf
        if period == math.inf:
            return "periodic (best: never)"
        every = clock.time(period) if clock else counted(period, "slot").removeprefix("1 ")
        return f"periodic, every {every}"
    if baseline.threshold is not None and name in ("optimal", "best_threshold"):
        on_change = answer.baselines["threshold_1"].rate
        if name == "best_threshold" and 0 < baseline.rate < 1e-9 * on_change:
            return "best single threshold (so high that it parks)"
        kind = "optimal" if name == "optimal" else "best single"
        return f"{kind} threshold ({baseline.threshold})"
    titles = {"threshold_1": "on change (threshold 1)", "optimal": "optimal"}
    return titles.get(name, f"{name} transmit")


def _ordered(answer: Answer) -> list[tuple[str, Baseline]]:
    order = ("optimal", "best_threshold", "threshold_1", "periodic", "always", "never")
    return [(name, answer.baselines[name]) for name in order if name in answer.baselines]


def comparison(answer: Answer) -> list[str]:
    question, own = answer._question, _title(answer, "")
    fits = answer.details.get("within_budget", True)
    rows = {own: Baseline(answer.aoii, answer.rate, answer.cost, fits)}
    if predicted := answer.details.get("predicted"):
        figures = (predicted[name] for name in ("aoii", "rate", "cost"))
        rows = {f"{own}, simulated": rows[own], f"{own}, predicted": Baseline(*figures)}
    rows |= {_title(answer, name, baseline): baseline for name, baseline in _ordered(answer)}
    columns = {"AoII (slots)": ("aoii", 1.0), "sent per slot": ("rate", 1.0)}
    if clock := _rate_unit(answer):
        columns[f"AoII ({clock.unit})"] = "aoii", clock.units_per_slot
        columns[f"sent {clock.rate_name}"] = "rate", clock.slots_per_rate_unit
    if question.price or question.penalty:
        columns["cost"] = "cost", 1.0
    cells = [
        [
            title,
            *(float(getattr(row, name) * scale) for name, scale in columns.values()),
            "" if row.within_budget else "over budget",
        ]
        for title, row in rows.items()
    ]
    lines = table(["policy", *columns, ""], cells)
    if question.penalty:
        priced = ", plus the price of the transmissions" * bool(question.price)
        lines.append(f"The cost is the mean of the penalty ({question.penalty_name}){priced}.")
    return lines


def replayed(answer: Answer) -> list[str]:
    replay, clock = answer.details.get("replay"), _rate_unit(answer)
    if replay is None:
        return []
    measure, own = what_is_minimised(answer), _title(answer, "")
    scale = clock.slots_per_rate_unit if clock else 1.0
    titles = {name: _title(answer, name, baseline) for name, baseline in _ordered(answer)}
    model = answer.details.get("predicted", vars(answer))["cost"]
    rows = [(own, model, replay)]
    rows += [(titles[x], answer.baselines[x].cost, replay["baselines"][x]) for x in titles]
    header = ["policy", f"model's {measure}", f"replay's {measure}", "standard error"]
    header += [f"sent {clock.rate_name if clock else 'per slot'}", ""]
    cells = (
        [
            title,
            cost,
            run["cost"],
            float(f"{run['cost_stderr']:.2g}"),
            run["rate"] * scale,
            "" if run["within_budget"] else "over budget",
        ]
        for title, cost, run in rows
    )
    how = "in their measured order" if answer._question.order == "measured" else "drawn at random"
    lines = [f"Replayed on the record itself, with delays {how}:", *table(header, cells)]
    low, high = sorted([answer.baselines["never"].cost, replay["baselines"]["never"]["cost"]])
    if high > 2 * low:
        lines.append(
            "Never sending keeps the first estimate, which the model draws at random and the "
            "replay takes from the record."
        )
    if winners := [titles[name] for name in replay["beaten_by"]]:
        lines.append(
            f"In the replay {own if 'your' in own else 'the optimal rule'} is beaten by: "
            + "; ".join(winners)
            + (
                ". Trust the replay where the record and the model differ."
                if replay["clearly"]
                else ", though by less than two standard errors."
            )
        )
    return lines
