"""One delay law on the host, from any of the ways to give it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from jax import Array

from aoii_jax._base import checks
from aoii_jax._base.words import unknown
from aoii_jax._model.arguments import MAX_T_MAX
from aoii_jax._model.families import FAMILIES, Overflow, discards
from aoii_jax._model.laws import DelayLaw, check_one_pmf, from_pmf
from aoii_jax._model.link import shared_width
from aoii_jax._xla.programs import run
from aoii_jax.delays import Samples, Slotted

Law: TypeAlias = DelayLaw | Samples | Slotted | Mapping[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Link:
    """The probabilities, and where they came from."""

    pmf: np.ndarray
    lost: float
    family: str = "pmf"
    overflow: Overflow = "deliver"
    parameter: float | None = None  # of the family
    slotted: Slotted | None = None
    samples: Samples | None = None

    @property
    def t_max(self) -> int:
        return len(self.pmf)

    @property
    def delivers(self) -> bool:
        return bool(self.pmf.any())

    @property
    def timeouts(self) -> list[int]:
        """Those that can be best: an update may arrive in their last slot."""
        return [int(k) + 1 for k in np.flatnonzero(self.pmf)] or [1]

    def cut(self, timeout: int | None) -> "Link":
        """The probabilities under a timeout, as `with_timeout` gives them, with no compiling."""
        if timeout is None or timeout >= self.t_max:
            return self
        lost = self.lost + float(self.pmf[timeout:].sum())
        return dataclasses.replace(self, pmf=self.pmf[:timeout], lost=lost)

    def padded(self, width: int | None = None) -> np.ndarray:
        return np.pad(self.pmf, (0, (width or shared_width(self.t_max)) - self.t_max))

    def law(self, width: int | None = None) -> DelayLaw:
        if width is None:
            return from_pmf(self.pmf, self.lost)
        return from_pmf(self.padded(width), self.lost, t_max=self.t_max)


def _of_family(
    name: str, overflow: Overflow, width: int, parameter: Array, t_max: Array
) -> dict[str, Array]:
    law = FAMILIES[name].law(parameter, t_max, overflow, width)
    return {"pmf": law.pmf, "lost": law.lost}


def _described(law: Mapping[str, Any]) -> Link:
    """From the keys of a sweep file's [[laws]] table, each with one value."""
    name = str(law.get("family", "pmf" if "pmf" in law else None)).replace("-", "_")
    if name != "pmf" and name not in FAMILIES:
        raise unknown("family", law.get("family"), (*FAMILIES, "pmf"))
    family = FAMILIES.get(name)
    needed = (family.parameter.name, "t_max") if family else ("pmf",)
    known = ("family", *needed, *(["overflow"] * family.overflows if family else ["lost"]))
    for key in law.keys() - set(known):
        raise unknown(f"key of a {name} law,", key, known)
    if missing := [key for key in needed if key not in law]:
        raise ValueError(f"a {name} law needs {' and '.join(missing)}")
    if family is None:
        pmf, lost = checks.host_array("pmf", law["pmf"]).astype(float), law.get("lost", 0.0)
        check_one_pmf(pmf, lost)
        return Link(pmf, float(lost))
    parameter = float(family.parameter.check_scalar(law[family.parameter.name]))
    t_max = checks.static_count("t_max", law["t_max"], MAX_T_MAX)
    overflow: Overflow = "discard" if discards(law.get("overflow", "deliver")) else "deliver"
    built = run(_of_family, (name, overflow, shared_width(t_max)), parameter, t_max)
    return Link(built["pmf"][:t_max], float(built["lost"]), name, overflow, parameter)


def link_of(law: DelayLaw | Slotted | Mapping[str, Any], samples: Samples | None = None) -> Link:
    if isinstance(law, Slotted):
        return Link(law.pmf, law.loss, slotted=law, samples=samples)
    if isinstance(law, Mapping):
        return _described(law)
    if not isinstance(law, DelayLaw):
        raise ValueError(
            "law must be a DelayLaw from geometric, zipf, two_point or from_pmf, or measured "
            f"delays from delays.read, got {type(law).__name__}"
        )
    if checks.is_traced(law.pmf):
        raise ValueError("this call chooses its route, so the law cannot be traced")
    if law.shape:
        raise ValueError(
            f"this call takes one law, got a batch of shape {law.shape}: for batches use "
            "optimal_policy, optimal_timeout or optimal_rule"
        )
    pmf, lost = np.asarray(law.pmf, float)[: int(law.t_max)], float(law.lost)
    total = pmf.sum() + lost  # which float32 leaves a little off 1
    check_one_pmf(pmf / total, lost / total)
    return Link(pmf / total, lost / total)
