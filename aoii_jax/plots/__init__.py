"""Pictures, with matplotlib. None of these changes matplotlib's settings.

`draw` and `draw_figures` make whole figures. The others draw on the `ax` that they are given.
"""

from aoii_jax.plots._curves import curves
from aoii_jax.plots._figures import draw_figures
from aoii_jax.plots._maps import margin_map, threshold_map, value_map
from aoii_jax.plots._replay import replay_path, sample_path
from aoii_jax.plots._single import delay_effects, delay_law
from aoii_jax.plots._style import save
from aoii_jax.plots._sweeps import draw, plot
from aoii_jax.plots._trade_off import fleet_shares, trade_off

__all__ = [
    "curves",
    "delay_effects",
    "delay_law",
    "draw",
    "draw_figures",
    "fleet_shares",
    "margin_map",
    "plot",
    "replay_path",
    "sample_path",
    "save",
    "threshold_map",
    "trade_off",
    "value_map",
]
