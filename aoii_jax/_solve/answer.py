"""What `solve` returns."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from aoii_jax._solve.question import Question
    from aoii_jax.states import Replay


class NoAnswer(RuntimeError):
    """The input was good, but no result can be trusted. The message says what to change."""


@dataclasses.dataclass(frozen=True)
class Baseline:
    """Another policy on the same link, with the same timeout.

    Attributes:
        aoii, rate: its mean AoII in slots, and its transmissions per slot.
        cost: the mean penalty, which is the AoII unless one was given, plus `price * rate`.
        within_budget: false if its rate is above the budget.
        threshold, probability, period: its settings, where it has them.
    """

    aoii: float
    rate: float
    cost: float
    within_budget: bool = True
    threshold: float | None = None
    probability: float | None = None
    period: float | None = None


@dataclasses.dataclass(frozen=True)
class Timeout:
    """The optimal policy's figures under one timeout.

    Attributes:
        timeout: in slots, or None for no timeout.
        aoii, rate, cost: as in `Answer`.
        is_best: whether this timeout was shown to be the best of all.
    """

    timeout: int | None
    aoii: float
    rate: float
    cost: float
    is_best: bool = False


class Policy(NamedTuple):
    """What a route finds for one link."""

    aoii: float
    rate: float
    cost: float
    certified: bool
    method: str
    threshold: float = math.nan
    probability: float = 1.0
    send: np.ndarray | None = None  # a rule that is not a threshold
    table: np.ndarray | None = None  # the MDP's policy
    shadow_price: float = 0.0
    wrong: float = math.nan  # the share of slots with a wrong estimate
    spells: float = math.nan  # wrong spells begun per slot
    details: dict[str, Any] = {}  # noqa: RUF012  (never changed in place)

    def under(self, timeout: int | None, is_best: bool = False) -> Timeout:
        return Timeout(timeout, self.aoii, self.rate, self.cost, is_best)


class Findings(NamedTuple):
    """All that the model says, before any run of the policy."""

    optimum: Policy
    timeout: int | None
    best_timeout: Timeout | None
    baselines: dict[str, Baseline]
    own: Policy | None  # the user's threshold
    details: dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Answer:
    """The policy for one system, and how it compares. It prints in words.

    Attributes:
        aoii: the long-run mean AoII, in slots.
        rate: transmissions per slot.
        cost: the mean penalty, which is the AoII unless one was given, plus `price * rate`.
        certified: whether no policy is shown to cost less, within any budget. That covers the
            link with this timeout, or every fixed timeout if the best was asked for. It covers
            preemption only if that was asked for.
        timeout: the slots after which an update is given up, or None.
        threshold: send when the link is idle and the AoII is this or more. `inf` is never, and NaN
            a policy that is not one threshold.
        probability: the chance of sending at the threshold itself. Below 1 only under a budget.
        send: for a source that is not symmetric, the chance of sending at
            `[age, source, estimate]`. The last age stands for all later ones. Otherwise None.
        rule: the policy case by case, each with its `words`.
        wrong_share: the share of time for which the receiver is wrong.
        mean_spell: the mean length of a wrong spell, in slots.
        baselines: a `Baseline` each for "threshold_1" (on change), "always", "never" and
            "periodic". With a rule there is also "best_threshold", and with `tau`, "optimal".
        best_timeout: the optimum under the best timeout, whether or not that was asked for.
        replay: for a state log, what the policy costs on the record itself. Otherwise None.
        method: the route that was taken.
        details: what the route, the measurements and the record add, under the keys of `as_dict`.
        warnings, notes: reasons for doubt, and what was assumed.
    """

    aoii: float
    rate: float
    cost: float
    certified: bool
    timeout: int | None
    threshold: float
    probability: float
    send: np.ndarray | None
    rule: list[dict[str, Any]]
    wrong_share: float
    mean_spell: float
    baselines: dict[str, Baseline]
    best_timeout: Timeout | None
    replay: "Replay | None"
    method: str
    details: dict[str, Any]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    _question: "Question"

    @property
    def slot(self) -> str | None:
        """The length of a slot, as it was given or proposed."""
        return self._question.clock.slot if self._question.clock else None

    def as_dict(self) -> dict[str, Any]:
        """The answer in plain types.

        Returns:
            What `aoii solve --json` prints.
        """
        names = ["threshold", "aoii", "rate", "cost", "certified", "timeout"]
        names += ["probability"] * (self._question.budget is not None)
        names += ["rule", "wrong_share", "mean_spell", "method"]
        baselines = {
            name: {key: x for key, x in vars(baseline).items() if x is not None}
            for name, baseline in self.baselines.items()
        }
        return {
            **{name: getattr(self, name) for name in names},
            "baselines": baselines,
            "best_timeout": self.best_timeout and vars(self.best_timeout),
            **self.details,
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    def __repr__(self) -> str:
        from aoii_jax._base.text import wrapped
        from aoii_jax._solve.report import report

        return wrapped([*report(self), *(f"Warning: {x}." for x in self.warnings)], 100)


def whole(slots: float) -> float:
    return int(slots) if math.isfinite(slots) else slots
