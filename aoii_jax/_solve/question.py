"""The arguments of `solve`, checked together and turned into slots."""

import dataclasses
import math
import sys
from typing import TYPE_CHECKING, Any

from aoii_jax import delays
from aoii_jax._base import checks
from aoii_jax._base.words import unknown
from aoii_jax._model.arguments import PRICE
from aoii_jax._solve import amounts
from aoii_jax._solve.amounts import Clock
from aoii_jax._solve.link import Law, Link, link_of
from aoii_jax._solve.origin import Origin, origin_of

if TYPE_CHECKING:
    from aoii_jax._model.penalties import Penalty

METHODS = ("exact", "paper", "rvi", "pi", "simulate")


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    origin: Origin
    link: Link  # before any timeout
    clock: Clock | None
    price: float
    budget: float | None
    penalty: "Penalty | None"  # None is the AoII itself
    penalty_name: str
    preempt: bool
    timeout: int | None
    wants_best_timeout: bool
    tau: float | None
    method: str | None
    limits: dict[str, Any]  # the MDP's m, tol and max_steps, where given
    slots: int
    seed: int
    order: str
    t_max_is_given: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def is_variant(self) -> bool:
        return self.penalty is not None or self.preempt

    @property
    def uses_mdp(self) -> bool:
        return self.is_variant or self.method in ("rvi", "pi")

    @property
    def limit(self) -> float:
        """The budget if there is one, and else the price."""
        return self.price if self.budget is None else self.budget

    @property
    def most_rate(self) -> float:
        return math.inf if self.budget is None else self.budget * (1 + 1e-12)

    def fits(self, rate: float) -> bool:
        return bool(rate <= self.most_rate)


def _refuse(reason: str, **given: object) -> None:
    for name, value in given.items():
        if value is not None and value is not False:
            raise ValueError(f"`{name}` {reason}")


def _is_a_log(source: object) -> bool:
    states = sys.modules.get("aoii_jax.states")  # with no log made, it need not be loaded
    return states is not None and isinstance(source, states.Log)


def _penalty(given: "Penalty | str | None", clock: Clock | None) -> tuple["Penalty | None", str]:
    name = given.strip().lower() if isinstance(given, str) else "custom"
    if given is None or name == "linear":
        return None, "linear"
    from aoii_jax._model.penalties import linear, parse_penalty

    if callable(given):
        return (None, "linear") if given is linear else (given, name)
    return parse_penalty(amounts.penalty_in_slots(name, clock) if name != "custom" else given), name


def _link(
    law: Law, clock: Clock | None, timeout: int | None, t_max: int | str | None, one_way: bool
) -> Link:
    if not isinstance(law, delays.Samples):
        _refuse("is for measured delays, as `delays.read` gives them", t_max=t_max, one_way=one_way)
        return link_of(law)
    if clock is None:
        raise ValueError("measured delays need `slot`, the length of a slot, such as 10ms")
    if t_max is None and timeout is not None:
        longest = delays.to_slots(law, clock.slot, one_way=one_way).t_max if law.delivered else 0
        # A lost update holds the link until the timeout, even past the longest delay seen.
        t_max = timeout if timeout > longest else None
    return link_of(delays.to_slots(law, clock.slot, t_max=t_max, one_way=one_way), law)


def _clock(slot: str | None, law: Law) -> Clock | None:
    own = f"{law.slot_ms:.15g}ms" if isinstance(law, delays.Slotted) else None
    if slot is None:
        return None if own is None else Clock(own)
    clock = Clock(slot)
    if clock.seconds and own and not math.isclose(clock.seconds, Clock(own).seconds):
        raise ValueError(f"`slot` is {slot}, and the delays were counted in slots of {own}")
    return clock


def _for_its_route(question: Question, slots: int | None) -> Question:
    """Refuse what no route answers."""
    method, origin = question.method, question.origin
    if question.budget is not None and (question.uses_mdp or method == "paper"):
        raise ValueError(
            "`budget` needs the exact solver: with another method or a variant, use `price`"
        )
    if question.is_variant and method in ("exact", "paper"):
        raise ValueError(
            f'`method="{method}"` has no `penalty` or `preempt`: use rvi or pi, or leave it out'
        )
    if not question.uses_mdp:
        _refuse('is for the MDP: add `method="rvi"` or `method="pi"`', **question.limits)
    if method != "simulate":
        _refuse('needs `method="simulate"`', slots=slots)
    if question.tau is not None and (question.preempt or method in ("paper", "rvi", "pi")):
        raise ValueError(
            "`tau` is evaluated exactly, with no preemption: leave `method` and `preempt` out"
        )
    if not (question.uses_mdp or method == "paper"):
        return question
    if (plain := origin.as_the_papers()) is None or origin.log is not None:
        what = "`penalty`" if question.penalty else "`preempt`" if question.preempt else None
        raise ValueError(
            f"{what or f'the method {method}'} is for the symmetric source with two states only: "
            "leave it out, or give the source as `p`"
        )
    return dataclasses.replace(question, origin=plain)


def ask(
    source: Any,
    law: Law,
    *,
    price: float | None = None,
    budget: float | str | None = None,
    penalty: "Penalty | str | None" = None,
    preempt: bool = False,
    timeout: int | str | None = None,
    tau: float | str | None = None,
    slot: str | None = None,
    t_max: int | str | None = None,
    one_way: bool = False,
    order: str | None = None,
    method: str | None = None,
    m: int | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    slots: int | None = None,
    seed: int = 0,
) -> Question:
    if method is not None and method not in METHODS:
        raise unknown("method", method, METHODS)
    clock = _clock(slot, law)
    if _is_a_log(source):
        from aoii_jax._solve import record

        origin, clock, warnings, notes = record.fitted(source, law, clock, one_way, order)
    else:
        _refuse("is for the replay of a state log", order=order)
        origin, warnings, notes = origin_of(source), [], []

    price = float(PRICE.check_scalar(0.0 if price is None else price))
    if budget is not None:
        if price:
            raise ValueError("`price` does not go with `budget`: give one of them")
        given, (budget, clock) = budget, amounts.read_budget(budget, clock)
        if budget > 1:
            warnings.append(
                f"the budget {given} is more than one transmission a slot, so it limits nothing"
                + ". For a rate in time, write it as 10/s or 10/h" * ("/" not in str(given))
            )
    best = isinstance(timeout, str) and timeout.strip().lower() == "best"
    if timeout is not None and not best:
        timeout = amounts.read_slots("timeout", timeout, clock, "best, slots or a duration")
    else:
        timeout = None
    if tau is not None:
        never = str(tau).strip().lower() == "inf"
        tau = math.inf if never else amounts.read_slots("tau", tau, clock, "slots or inf", 0)

    link = _link(law, clock, timeout, t_max, one_way)
    if timeout is not None and timeout > link.t_max:
        warnings.append(
            f"no update holds the link past t_max = {link.t_max:,} slots, so a timeout of "
            f"{timeout:,} changes nothing"
        )
    if link.samples is not None:
        warnings[:0] = link.samples.warnings
        notes += [x.replace("--one-way", "`one_way`") for x in link.samples.notes(one_way)]
    limits = {"m": m, "tol": tol, "max_steps": max_steps}
    question = Question(
        origin,
        link,
        clock,
        price,
        budget,
        *_penalty(penalty, clock),
        checks.flag("preempt", preempt),
        timeout,
        best,
        tau,
        method,
        {name: value for name, value in limits.items() if value is not None},
        1_000_000 if slots is None else slots,
        checks.static_count("seed", seed, 2**32 - 1, 0),
        order or "drawn",
        t_max is not None or link.samples is None,
        tuple(warnings),
        tuple(notes),
    )
    return _for_its_route(question, slots)
