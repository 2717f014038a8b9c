"""The one place where a law, in any form that a user may give, becomes a `Link`."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from aoii_jax._base import checks
from aoii_jax._base.words import named, refuse
from aoii_jax._model.clock import Clock
from aoii_jax._model.laws import DelayLaw
from aoii_jax._model.link import Link, Measurements, link_of_law
from aoii_jax.delays._samples import Samples
from aoii_jax.delays._slots import Slotted, count_by_slot

Law: TypeAlias = DelayLaw | Samples | Slotted | Mapping[str, Any]


def clock_of(slot: str | None, law: object) -> Clock:
    """The slot that was given, or else that of delays which are already counted by slot."""
    own = Clock.of_ms(law.slot_ms if isinstance(law, Slotted) else None)
    return Clock(slot).agreed_with(own, "the delays")


def timeout_of(given: object, clock: Clock) -> tuple[bool, int | None]:
    """Whether the best timeout is asked for, and otherwise the timeout in slots, if any."""
    if isinstance(given, str) and given.strip().lower() == "best":
        return True, None
    if given is None:
        return False, None
    return False, clock.whole_slots("timeout", given, "best, slots or a duration")


def link_of(
    law: Law,
    clock: Clock,
    timeout: int | None = None,
    t_max: int | str | None = None,
    one_way: bool = False,
) -> Link:
    """`t_max` and `one_way` say how to count `Samples` by slot, as they do in `to_slots`."""
    if isinstance(law, Samples):
        if clock.slot is None:
            raise ValueError(
                f"measured delays need {named('slot')}, the length of a slot, such as 10ms"
            )
        slotted = count_by_slot(law, clock, t_max, one_way, timeout)
    else:
        refuse("is for measured delays, as `delays.read` gives them", t_max=t_max, one_way=one_way)
        if not isinstance(law, Slotted):
            return link_of_law(law).with_timeout(timeout)
        slotted = law
    samples = slotted._origin and slotted._origin[0]
    measured = Measurements(
        law,
        slotted.total,
        slotted.lost,
        samples.min_ms if samples else math.nan,
        bool(samples and samples.round_trip),
        slotted._is_halved,
        slotted._t_max_is_given,
        functools.partial(getattr, slotted, "sequence"),
    )
    return Link(slotted.pmf, slotted.loss, measured=measured).with_timeout(timeout)


def with_acknowledgements(link: Link, two_way: bool | None) -> Link:
    """By default a link is two-way if its delays are known to be round trips."""
    measured = link.measured
    if two_way is None:
        two_way = measured is not None and measured.round_trip and not measured.is_halved
    if checks.flag("two_way", two_way) and measured is not None and measured.is_halved:
        raise ValueError(f"{named('two_way')} takes round trips, so leave {named('one_way')} out")
    return dataclasses.replace(link, two_way=bool(two_way))
