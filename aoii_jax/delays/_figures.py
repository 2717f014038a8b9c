"""Compare the delays that were read with the figures that a file gives for them."""

from collections.abc import Mapping, Sequence
from fractions import Fraction

import numpy as np

from aoii_jax._base.durations import unit_name

FIGURES = ("minimum", "mean", "maximum")

_ROUNDING = 0.011  # ping and its kin print three digits of each delay


def figures_of(values: np.ndarray, counts: np.ndarray | None = None) -> Sequence[float]:
    seen = ~np.isnan(values) & (True if counts is None else counts > 0)
    if not seen.any():
        return [np.nan] * 3
    mean = np.average(values[seen], weights=None if counts is None else counts[seen])
    return values[seen].min(), mean, values[seen].max()


def disagreement(stated: str) -> str:
    return f"the file disagrees with its summary, which has {stated}"


def disagreements(
    stated: Mapping[str, float], read: Sequence[float], unit: Fraction, slack: float
) -> list[str]:
    """A warning if the stated figures differ from those read by more than rounding explains.

    `read` is in the order of FIGURES. `slack` is the size of the last digit that the file shows.
    """
    apart = [
        f"a {name} of {stated[name]:g} {unit_name(unit)} where its delays give {value:g}"
        for name, value in zip(FIGURES, read, strict=True)
        if name in stated and abs(stated[name] - value) > slack + _ROUNDING * value
    ]
    return [disagreement(", ".join(apart))] if apart else []
