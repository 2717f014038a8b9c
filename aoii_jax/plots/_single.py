"""Pictures of one system: its sample path, its delay law, and which delays hurt."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from aoii_jax._base.checks import Numbers
from aoii_jax._model.laws import DelayLaw
from aoii_jax._simulation import Path
from aoii_jax.plots._labels import T_MAX
from aoii_jax.plots._style import BLUE, GREY, RED, axes_or_new, legend


def sample_path(path: Path, ax: Axes | None = None) -> Axes:
    """The AoII of one simulated system, above its source and the receiver's estimate.

    Args:
        path: the `path` of `aj.simulate(..., path=True)`, for one system.
        ax: where to draw. By default, a new pyplot figure.

    Returns:
        The axes drawn on.
    """
    if path is None or path.aoii.ndim != 1:
        raise ValueError(
            "sample_path needs the path of one system, from aj.simulate(..., path=True)"
        )
    source, estimate, aoii, sent, busy, delivered = (np.asarray(part, float) for part in path)
    ax, edges, unit = axes_or_new(ax), np.arange(len(aoii) + 1), max(aoii.max(), 4) / 8
    last = max(source.max(), estimate.max(), 1)

    def level(state: Any) -> Any:
        return unit * (1.2 * state / last - 2.8)

    ax.stairs(aoii, edges, color=BLUE, linewidth=1.8, label="AoII")
    ax.stairs(level(source), edges, baseline=None, color="black", label="source")
    ax.stairs(level(estimate), edges, baseline=None, color=RED, linestyle="--", label="estimate")
    if busy.any():
        band: dict[str, Any] = {"color": GREY, "alpha": 0.6, "zorder": 0, "linewidth": 0}
        across = ax.get_xaxis_transform()
        flying = np.append(busy, 0)
        ax.fill_between(edges, flying, step="post", transform=across, label="in flight", **band)
    for slots, height, marker, colour, label in (
        (np.flatnonzero(sent), -0.5, ">", "black", "sent"),
        (np.flatnonzero(delivered) + 1, -1.0, "D", RED, "delivered"),
    ):
        if len(slots):
            heights = np.full(len(slots), height * unit)
            ax.plot(slots, heights, marker, color=colour, markersize=5, label=label)
    ages = MaxNLocator(6, integer=True).tick_values(0, 8 * unit)
    ticks = {age: f"{age:g}" for age in ages if 0 <= age <= 8 * unit}
    ticks |= {level(state): f"state {state:g}" for state in (0, last)}
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set(xlabel="time (slots)", ylabel="AoII (slots)", xlim=(0, len(aoii)))
    legend(ax)
    return ax


def _by_delay(
    ax: Axes | None, heights: np.ndarray, at_loss: float | None, slot_ms: float | None
) -> Axes:
    """A bar for each delay, and one beside them for a discard."""
    ax, scale = axes_or_new(ax), slot_ms or 1
    edges = (np.arange(len(heights) + 1) + 0.5) * scale
    # The outline keeps a bar visible where it is thinner than a pixel.
    label = "delivered" if at_loss is not None and heights.any() else None
    ax.stairs(heights, edges, fill=True, facecolor=BLUE, edgecolor=BLUE, linewidth=0.6, label=label)
    locator = MaxNLocator(8, steps=[1, 2, 5, 10], integer=slot_ms is None, min_n_ticks=1)
    ticks = {x: f"{x:g}" for x in locator.tick_values(0, edges[-1]) if 0 <= x <= edges[-1]}
    if at_loss is not None:
        width = max(scale, edges[-1] / 20)
        place = edges[-1] + 1.5 * width
        lost: dict[str, Any] = {"facecolor": "white", "edgecolor": RED, "hatch": "////"}
        ax.bar(place, at_loss, width, label=f"discarded at {T_MAX}", **lost)
        ticks[place] = "lost"
    ax.set_xticks(list(ticks), list(ticks.values()))
    ax.set_xlabel(
        "delay (slots)" if slot_ms is None else f"delay (ms), rounded up to slots of {slot_ms:g} ms"
    )
    ax.grid(axis="y", alpha=0.3)
    ax.set_axisbelow(True)
    legend(ax)
    return ax


def delay_law(law: DelayLaw, ax: Axes | None = None, *, slot_ms: float | None = None) -> Axes:
    """The probability of each delay. The scale is logarithmic if rare delays would not show.

    Args:
        law: one law, not a batch.
        ax: where to draw. By default, a new pyplot figure.
        slot_ms: the length of a slot, to show the delays in milliseconds.

    Returns:
        The axes drawn on.
    """
    if law.shape:
        raise ValueError(f"delay_law draws one law, got a batch of shape {law.shape}")
    pmf, lost = np.asarray(law.pmf)[: int(law.t_max)], float(law.lost)
    ax = _by_delay(ax, pmf, lost or None, slot_ms)
    chances = np.append(pmf, lost)
    if (rarest := chances[chances > 0].min()) < chances.max() / 100:
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(rarest, 1e-12) / 2)
    ax.set_ylabel("probability")
    return ax


def delay_effects(
    by_pmf: Numbers, by_lost: Numbers, ax: Axes | None = None, *, slot_ms: float | None = None
) -> Axes:
    """The cost's derivatives in each entry of a PMF and in its loss. The tallest bars hurt most.

    Args:
        by_pmf: the derivative for each delay, from one slot up.
        by_lost: the derivative for a discard.
        ax: where to draw. By default, a new pyplot figure.
        slot_ms: the length of a slot, to show the delays in milliseconds.

    Returns:
        The axes drawn on.
    """
    ax = _by_delay(ax, np.asarray(by_pmf, float), np.asarray(by_lost, float).item(), slot_ms)
    ax.axhline(0, color="black", linewidth=0.8)
    ax.set_ylabel("change in cost per unit of\nprobability moved here")
    return ax
