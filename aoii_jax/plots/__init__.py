"""Pictures, with matplotlib. Each function draws on the `ax` that it is given, and returns it."""

from aoii_jax.plots._figures import draw_figures
from aoii_jax.plots._single import delay_effects, delay_law, sample_path
from aoii_jax.plots._sweeps import curves, margin_map, plot, threshold_map, value_map

__all__ = [
    "curves",
    "delay_effects",
    "delay_law",
    "draw_figures",
    "margin_map",
    "plot",
    "sample_path",
    "threshold_map",
    "value_map",
]
