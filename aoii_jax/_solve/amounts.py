"""Budgets, timeouts and deadlines as people give them, and times as they would like them back."""

import dataclasses
import re
from fractions import Fraction

from aoii_jax._base import checks
from aoii_jax._base.durations import parse_duration
from aoii_jax._base.text import rounded
from aoii_jax._model.arguments import BUDGET

_WORDS = {"second": "s", "minute": "min", "hour": "h", "hr": "h", "d": "day"}
_RATE_NAMES = {"s": "second", "min": "minute", "h": "hour"}
_MOST_SLOTS = 10**15


def _seconds(name: str, text: str) -> Fraction:
    number, unit = _split(text)
    if unit == "day":
        return 24 * parse_duration(name, f"{number}h")
    return parse_duration(name, number + unit if unit in _RATE_NAMES else text)


def _split(text: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.*?)\s*([^\W\d]*)", text.strip(), re.DOTALL)
    assert match is not None
    unit = match[2].casefold()
    return match[1], _WORDS.get(unit.removesuffix("s"), "day" if unit == "days" else unit)


@dataclasses.dataclass(frozen=True)
class Clock:
    """The length of a slot, and the units that the user wrote."""

    slot: str
    per: str = ""  # what rates are counted over, if not seconds

    @property
    def seconds(self) -> Fraction:
        return parse_duration("slot", self.slot)

    @property
    def unit(self) -> str:
        return _split(self.slot)[1]

    @property
    def units_per_slot(self) -> float:
        return float(self.seconds / _seconds("slot", f"1{self.unit}"))

    @property
    def rate_name(self) -> str:
        return f"per {_RATE_NAMES.get(self.per or 's', self.per)}"

    @property
    def slots_per_rate_unit(self) -> float:
        return float(_interval(self.per or "s") / self.seconds)

    def time(self, slots: float, digits: int = 6) -> str:
        """In the slot's unit, unless that takes five figures."""
        amount, unit = slots * self.units_per_slot, self.unit
        for larger in ("ms", "s", "min", "h"):
            other = slots * float(self.seconds / _seconds("slot", f"1{larger}"))
            if other < amount >= 10_000:
                amount, unit = other, larger
        return f"{rounded(amount, digits)} {unit}"


def _interval(per: str) -> Fraction:
    return _seconds("the time of a budget", per if _split(per)[0] else f"1{per}")


def _needs_a_clock(name: str, text: str, clock: Clock | None) -> Clock:
    if clock is None:
        raise ValueError(f"the {name} {text} needs `slot`, the length of a slot, such as 10ms")
    return clock


def _number(name: str, text: str, forms: str) -> float:
    try:
        return float(Fraction(text)) if "/" in text else float(text)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError(f"{name} must be {forms}, got {text!r}") from None


def read_budget(budget: float | str, clock: Clock | None) -> tuple[float, Clock | None]:
    """Transmissions per slot, and the clock that counts rates as the budget does."""
    forms = "transmissions per slot, or a rate such as 10/h"
    if isinstance(budget, str):
        count, slash, per = budget.partition("/")
        if not (slash and _split(per)[1]):
            return read_budget(_number("budget", budget, forms), clock)
        clock = _needs_a_clock("budget", budget, clock)
        clock = dataclasses.replace(clock, per="".join(_split(per)))
        given = float(BUDGET.check(_number("budget", count, forms)))
        return given / clock.slots_per_rate_unit, clock
    return float(BUDGET.check_scalar(budget)), clock


def read_slots(
    name: str, given: float | str, clock: Clock | None, forms: str, least: int = 1
) -> int:
    """A whole number of slots, from a number or a duration."""
    value: float | Fraction | str = given
    if isinstance(given, str):
        number, unit = _split(given)
        if not (number and unit):
            value = _number(name, given, forms)
        else:
            value = _seconds(name, given) / _needs_a_clock(name, given, clock).seconds
            if value.denominator != 1:
                raise ValueError(
                    f"{name} must be a whole number of slots, and {given} is {float(value):g}"
                )
    return checks.static_count(name, value, _MOST_SLOTS, least)


def penalty_in_slots(penalty: str, clock: Clock | None) -> str:
    """A penalty's name, with a deadline that is a duration turned into slots."""
    name, _, argument = penalty.partition(":")
    if name != "deadline" or not all(_split(argument)):
        return penalty
    slots = _seconds("deadline", argument) / _needs_a_clock("deadline", argument, clock).seconds
    return f"deadline:{float(slots)!r}"
