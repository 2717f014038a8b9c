"""How far the answer would move with another set of measurements."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from aoii_jax._model.rule import whole
from aoii_jax.delays._bootstrap import middle_95, wins


class Spread(NamedTuple):
    """Over resamples of the delays, and of the record if there is one."""

    low: float  # this and `high` hold the middle 95% of the AoII
    high: float
    cost: tuple[float, float]
    resamples: int
    seed: int
    wins: dict[float, float] | None  # the share in which each threshold is optimal
    timeouts: dict[float, float] | None  # the share in which each timeout is best


def spread_of(
    aoii: Sequence[float], cost: Sequence[float], seed: int, thresholds: Any, timeouts: Any
) -> Spread:
    """From the figures of each resample, and what it chose, if it chose."""

    def shares(chosen: Any) -> dict[float, float] | None:
        return None if chosen is None else {whole(x): share for x, share in wins(chosen).items()}

    low, high = middle_95(aoii)
    return Spread(low, high, middle_95(cost), len(aoii), seed, shares(thresholds), shares(timeouts))
