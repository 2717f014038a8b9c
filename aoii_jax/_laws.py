"""Delay laws: how long an update takes, and whether it arrives.

An update arrives after t slots with probability w_t, t = 1…t_max. With the remaining probability
it is discarded after t_max slots. Assumption 1 of the paper discards nothing.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from aoii_jax import _checks
from aoii_jax._checks import T_MAX, Numbers
from aoii_jax._powers import complement_power

Overflow = Literal["deliver", "discard"]

P_S = _checks.probability("p_s")
WEIGHT = _checks.probability("weight")
A = _checks.non_negative("a")
PMF = _checks.non_negative("pmf")._replace(allowed="probabilities, none negative")
LOST = _checks.non_negative("lost")._replace(allowed="a probability in [0, 1]")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class DelayLaw:
    """A batch of delay laws. Build one with `geometric`, `zipf`, `two_point` or `from_pmf`.

    Attributes:
        pmf: `pmf[..., t-1]` is the probability of delivery after t slots. Zero past `t_max`.
        lost: the probability that an update is discarded, after `t_max` slots.
        t_max: the longest that an update holds the channel (integers).

    Every leaf has the batch shape, so a law can be indexed, or mapped over with `jax.vmap`.
    """

    pmf: Array
    lost: Array
    t_max: Array
    # Which way is "inside" from a law that discards everything: a two-point law opens at delay 1,
    # the others at all delays alike. Only one-sided derivatives at that edge depend on it.
    _opens_at_one: Array = dataclasses.field(repr=False)
    # False promises that every t_max is the width, which halves the solvers' work.
    _padded: bool = dataclasses.field(repr=False, metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.lost.shape

    @property
    def width(self) -> int:
        """The length of the PMF's axis: the largest `t_max` that this batch can hold."""
        return self.pmf.shape[-1]

    @property
    def survival(self) -> Array:
        """`survival[..., k]` is the probability that an update holds the channel past k slots."""
        return jax.lax.cumsum(self.pmf + discard_pmf(self), axis=len(self.shape), reverse=True)

    def __getitem__(self, index: Any) -> "DelayLaw":
        """Index the batch axes as NumPy would, as in `laws[3]` or `laws[:, None]`."""
        index = index if isinstance(index, tuple) else (index,)
        if not any(_checks.is_traced(part) for part in index):
            np.broadcast_to(False, self.shape)[index]  # JAX would clamp an index out of range
        return DelayLaw(
            self.pmf[(*index, slice(None))],
            self.lost[index],
            self.t_max[index],
            self._opens_at_one[index],
            self._padded,
        )


class _Extent(NamedTuple):
    width: int
    padded: bool


def slot_numbers(law: DelayLaw) -> Array:
    """1…width, with axes that line up with `law.pmf`."""
    return jax.lax.broadcasted_iota(jnp.int32, law.pmf.shape, len(law.shape)) + 1


def discard_pmf(law: DelayLaw) -> Array:
    """Entry t − 1 is the probability of a discard after t slots."""
    return jnp.where(slot_numbers(law) == law.t_max[..., None], law.lost[..., None], 0)


def geometric(
    p_s: Numbers, t_max: Numbers, overflow: Overflow = "deliver", *, pad_to: int | None = None
) -> DelayLaw:
    """An update gets through in each slot with probability `p_s`: w_t = (1 − p_s)^(t−1) p_s.

    What has not arrived by `t_max` is delivered then (`"deliver"`, Assumption 1) or dropped
    (`"discard"`, Assumption 2). `pad_to` fixes the PMF's width: it is needed when `t_max` is
    traced, and lets separate calls with different `t_max` share one compilation.
    """
    p_s = P_S.check(p_s)
    t_max, extent = _check_t_max(t_max, pad_to, p_s=p_s.shape)
    return _geometric(p_s, t_max, discards(overflow), extent)  # type: ignore[no-any-return]


def zipf(a: Numbers, t_max: Numbers, *, pad_to: int | None = None) -> DelayLaw:
    """w_t is proportional to t^−a on 1…`t_max`; a = 0 is uniform. `pad_to` is as in `geometric`."""
    a = A.check(a)
    t_max, extent = _check_t_max(t_max, pad_to, a=a.shape)
    return _zipf(a, t_max, extent)  # type: ignore[no-any-return]


def two_point(
    weight: Numbers, t_max: Numbers, overflow: Overflow = "deliver", *, pad_to: int | None = None
) -> DelayLaw:
    """One slot with probability `weight`; the rest is delivered or discarded at `t_max`.

    `pad_to` is as in `geometric`.
    """
    weight = WEIGHT.check(weight)
    t_max, extent = _check_t_max(t_max, pad_to, weight=weight.shape)
    return _two_point(weight, t_max, discards(overflow), extent)  # type: ignore[no-any-return]


def from_pmf(pmf: Numbers, lost: Numbers = 0.0, *, t_max: Numbers = None) -> DelayLaw:
    """`pmf[..., t-1]` is the probability of t slots, and `lost` that of a discard at `t_max`.

    The probabilities must sum to 1 within rounding, and are then divided by their total. So the
    derivative for one entry is the effect of moving probability there from everywhere, in
    proportion. `t_max` is the length of the last axis unless given, which is how PMFs of different
    lengths share a batch: pad them with zeros.
    """
    given, padded = (pmf, lost), t_max is not None
    pmf, lost = PMF.check(pmf), LOST.check(lost)
    width = _check_width(pmf)
    t_max = T_MAX.check(width if t_max is None else t_max)
    _checks.batch_shape(pmf=pmf.shape[:-1], lost=lost.shape, t_max=t_max.shape)
    tolerance = _total_tolerance(width, pmf, *given)
    if not _checks.is_traced((pmf, lost)):
        _require_total(np.asarray(pmf), np.asarray(lost), tolerance)
    if not _checks.is_traced((pmf, t_max)):
        _require_support(np.asarray(pmf), np.asarray(t_max))
    return _from_pmf(pmf, lost, t_max, tolerance, padded)  # type: ignore[no-any-return]


PARAMETERS = {"geometric": P_S, "zipf": A, "two_point": WEIGHT}


def by_name(
    family: str,
    overflow: Overflow,
    values: Mapping[str, Numbers],
    t_max: Numbers,
    pad_to: int | None = None,
) -> DelayLaw:
    """A law as sweep files and the command line give it. The family "pmf" also takes `lost`."""
    if family == "pmf":
        return from_pmf(values["pmf"], values["lost"], t_max=t_max if pad_to else None)
    parameter = values[PARAMETERS[family].name]
    if family == "zipf":
        return zipf(parameter, t_max, pad_to=pad_to)
    return (geometric if family == "geometric" else two_point)(
        parameter, t_max, overflow, pad_to=pad_to
    )


def _check_width(pmf: Array | np.ndarray) -> int:
    if pmf.ndim == 0 or pmf.shape[-1] == 0:
        raise ValueError(f"pmf needs a last axis with one entry per slot, got shape {pmf.shape}")
    if pmf.shape[-1] > _checks.MAX_T_MAX:
        raise ValueError(f"pmf has {pmf.shape[-1]:,} slots, but t_max must be {T_MAX.allowed}")
    return pmf.shape[-1]


def check_one_pmf(pmf: np.ndarray, lost: float) -> None:
    """The checks of `from_pmf` for a single law, in float64 and with nothing compiled."""
    with jax.enable_x64(True):
        pmf, checked = PMF.check(pmf), LOST.check_scalar(lost)
    if pmf.ndim > 1:
        raise ValueError(f"pmf must be one list of probabilities, got shape {pmf.shape}")
    _require_total(pmf, checked, _total_tolerance(_check_width(pmf), pmf))


def discards(overflow: object) -> bool:
    if not isinstance(overflow, str) or overflow not in ("deliver", "discard"):
        raise ValueError(f"overflow must be 'deliver' or 'discard', got {overflow!r}")
    return overflow == "discard"


def _check_t_max(
    t_max: Numbers, pad_to: int | None, **shapes: tuple[int, ...]
) -> tuple[Any, _Extent]:
    t_max = T_MAX.check(t_max)
    _checks.batch_shape(**shapes, t_max=t_max.shape)
    traced = _checks.is_traced(t_max)
    longest = 1 if traced else int(np.asarray(t_max).max(initial=1))
    if pad_to is None:
        if traced:
            raise ValueError(
                "t_max is traced, so the PMF's width is unknown: pass pad_to=<the largest t_max>, "
                "or build the law outside jit and vmap"
            )
        return t_max, _Extent(longest, padded=t_max.ndim > 0)
    width = _checks.static_count("pad_to", pad_to, _checks.MAX_T_MAX)
    if width < longest:
        raise ValueError(f"pad_to must be at least the largest t_max, {longest}, got {pad_to}")
    return t_max, _Extent(width, padded=True)


def _total_tolerance(width: int, *arrays: Numbers) -> float:
    """How far from 1 rounding can take a total, in the coarsest precision that it has met."""
    dtypes = [x.dtype for x in arrays if hasattr(x, "dtype")]
    single = any(jnp.issubdtype(d, jnp.floating) and d.itemsize < 8 for d in dtypes)
    eps = float(np.finfo(np.float32 if single else np.float64).eps)
    return min(max(1e-9, (8 + 2 * math.sqrt(width)) * eps), 1e-3)


def _require_total(pmf: np.ndarray, lost: np.ndarray, tolerance: float) -> None:
    total = np.asarray(pmf.sum(axis=-1, dtype=float) + lost)
    good = abs(total - 1) <= tolerance
    if not good.all():
        raise ValueError(
            f"pmf and lost must sum to 1 (within {tolerance:.0e}), got "
            f"{_checks.first_bad(total.round(12), good)}: divide by the total, or pass what is "
            "missing as lost"
        )


def _require_support(pmf: np.ndarray, t_max: np.ndarray) -> None:
    width = pmf.shape[-1]
    if np.all(t_max == width):
        return
    last = np.where(pmf > 0, np.arange(1, width + 1), 0).max(axis=-1)
    good = np.asarray((last <= t_max) & (t_max <= width))
    if not good.all():
        bad = _checks.first_bad(np.broadcast_to(t_max, good.shape).astype(int), good)
        raise ValueError(
            f"t_max must lie between the pmf's last non-zero slot and its length {width}, got {bad}"
        )


def _columns(parameter: Array, t_max: Array, width: int) -> tuple[Array, Array, Array]:
    """The parameter, `t_max` and the slot numbers, with axes that line up as (*batch, slot).

    A bad `t_max` becomes 1, and its parameter NaN.
    """
    good = T_MAX.accepts(t_max) & (t_max <= width)
    parameter, good, t_max = jnp.broadcast_arrays(parameter, good, t_max)
    slots = jnp.arange(1, width + 1, dtype=jnp.int32)[(None,) * parameter.ndim]
    t_max = jnp.where(good, t_max, 1).astype(jnp.int32)
    return (parameter * jnp.where(good, 1, jnp.nan))[..., None], t_max[..., None], slots


def _assemble(
    pmf: Array, lost: Array, t_max: Array, extent: _Extent, opens_at_one: bool = False
) -> DelayLaw:
    opens = jnp.full(pmf.shape[:-1], opens_at_one)
    return DelayLaw(pmf, lost[..., 0], t_max[..., 0], opens, extent.padded)


@functools.partial(jax.jit, static_argnames="extent")
def _geometric(p_s: Array, t_max: Array, drops: Array, extent: _Extent) -> DelayLaw:
    p_s, t_max, slots = _columns(P_S.mask(p_s), t_max, extent.width)
    rest = complement_power(p_s, t_max)
    pmf = jnp.where(slots <= t_max, p_s * complement_power(p_s, slots - 1), 0)
    return _assemble(pmf + (slots == t_max) * rest * ~drops, rest * drops, t_max, extent)


@functools.partial(jax.jit, static_argnames="extent")
def _zipf(a: Array, t_max: Array, extent: _Extent) -> DelayLaw:
    a, t_max, slots = _columns(A.mask(a), t_max, extent.width)
    weights = jnp.where(slots <= t_max, jnp.exp(-a * jnp.log(slots.astype(a.dtype))), 0)
    return _assemble(weights / weights.sum(axis=-1, keepdims=True), 0 * a, t_max, extent)


@functools.partial(jax.jit, static_argnames="extent")
def _two_point(weight: Array, t_max: Array, drops: Array, extent: _Extent) -> DelayLaw:
    weight, t_max, slots = _columns(WEIGHT.mask(weight), t_max, extent.width)
    pmf = (slots == 1) * weight + (slots == t_max) * (1 - weight) * ~drops
    return _assemble(pmf, (1 - weight) * drops, t_max, extent, opens_at_one=True)


@functools.partial(jax.jit, static_argnames="padded")
def _from_pmf(pmf: Array, lost: Array, t_max: Array, tolerance: Array, padded: bool) -> DelayLaw:
    extent = _Extent(pmf.shape[-1], padded)
    shape = jnp.broadcast_shapes(pmf.shape[:-1], lost.shape, t_max.shape)
    pmf = jnp.broadcast_to(pmf, (*shape, extent.width))
    lost, t_max, slots = _columns(jnp.broadcast_to(LOST.mask(lost), shape), t_max, extent.width)
    good = jax.lax.stop_gradient(pmf).min(axis=-1, keepdims=True) >= 0
    if padded:
        good &= jnp.all((slots <= t_max) | (pmf == 0), axis=-1, keepdims=True)
        pmf = jnp.where(slots <= t_max, pmf, 0)
    return _assemble(*_normalised(pmf, lost, good, tolerance), t_max, extent)


def _scale(pmf: Array, lost: Array, good: Array, tolerance: Array) -> Array:
    total = pmf.sum(axis=-1, keepdims=True) + lost
    return jnp.where(good & (abs(total - 1) <= tolerance), 1, jnp.nan) / total


@jax.custom_jvp
def _normalised(pmf: Array, lost: Array, good: Array, tolerance: Array) -> tuple[Array, Array]:
    scale = _scale(pmf, lost, good, tolerance)
    return pmf * scale, lost * scale


@_normalised.defjvp
def _normalised_jvp(primals: Any, tangents: Any) -> Any:
    (pmf, lost, *_), (pmf_step, lost_step, *_) = primals, tangents
    scale = _scale(*primals)
    # Shared with the value, the scale would be stored once for every slot.
    own = jax.lax.optimization_barrier(scale)
    added = own * own * (pmf_step.sum(axis=-1, keepdims=True) + lost_step)
    steps = pmf_step * own - pmf * added, lost_step * own - lost * added
    return (pmf * scale, lost * scale), steps
