"""What is to be made small: the mean AoII or a penalty on it, at a price or within a budget."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from aoii_jax._base import checks
from aoii_jax._base.durations import is_duration
from aoii_jax._base.words import named, unknown
from aoii_jax._model.arguments import BUDGET, PRICE
from aoii_jax._model.clock import Clock
from aoii_jax._model.penalties import Penalty, linear, parse_penalty
from aoii_jax._model.sources import check_distortion

Distortion: TypeAlias = checks.Numbers | Mapping[str, float]


@dataclasses.dataclass(frozen=True, eq=False)
class Cost:
    """The cost of a policy is its mean penalty plus `price * rate`, with `rate <= budget`."""

    price: float = 0.0
    budget: float | None = None  # transmissions per slot
    penalty: Penalty | None = None  # None is the AoII itself
    penalty_name: str = "linear"
    distortion: np.ndarray | None = None  # [source, estimate]: what a slot of AoII counts for

    def weights(self, states: int) -> np.ndarray:
        """The distortion. Where none was given, every error counts for 1."""
        return 1 - np.eye(states) if self.distortion is None else self.distortion

    def weighted(self, given: Distortion | None, labels: Sequence[str]) -> "Cost":
        """With a distortion: a matrix, or by label the weight of missing each state."""
        if isinstance(given, Mapping):
            for label in given.keys() - set(labels):
                raise unknown("state", label, labels)
            rows = checks.host_array("distortion", [given.get(label, 1) for label in labels])
            given = np.where(np.eye(len(labels)), 0, rows[:, None])
        if given is None:
            return self
        if (matrix := np.asarray(check_distortion(given, len(labels)), float)).ndim > 2:
            raise ValueError(f"this call takes one distortion, got shape {matrix.shape}")
        return dataclasses.replace(self, distortion=matrix)

    @property
    def limit(self) -> float:
        """The budget if there is one, and else the price."""
        return self.price if self.budget is None else self.budget

    @property
    def most_rate(self) -> float:
        """The budget, with room for rounding."""
        return math.inf if self.budget is None else self.budget * (1 + 1e-12)

    def fits(self, rate: float) -> bool:
        return bool(rate <= self.most_rate)

    @property
    def name(self) -> str:
        """What to call it: with no price and no penalty, the cost is simply the AoII."""
        return "cost" if self.price or self.penalty else "AoII"


def _penalty_of(given: Penalty | str | None, clock: Clock) -> tuple[Penalty | None, str]:
    if given is None or callable(given):
        return (None, "linear") if given in (None, linear) else (given, "custom")
    name = str(given).strip().lower()
    kind, _, argument = name.partition(":")
    if kind == "deadline" and is_duration(argument):
        return parse_penalty(f"deadline:{float(clock.in_slots('deadline', argument))!r}"), name
    return None if name == "linear" else parse_penalty(given), name


def cost_of(
    clock: Clock,
    price: float | None = None,
    budget: float | str | None = None,
    penalty: Penalty | str | None = None,
) -> Cost:
    """From the arguments of a public call, in which a budget or a deadline may be in time."""
    price = float(PRICE.check_scalar(0.0 if price is None else price))
    if budget is not None:
        if price:
            raise ValueError(
                f"{named('price')} does not go with {named('budget')}: give one of them"
            )
        rate = clock.per_slot("budget", budget) if isinstance(budget, str) else budget
        budget = float(BUDGET.check_scalar(rate))
    return Cost(price, budget, *_penalty_of(penalty, clock))
