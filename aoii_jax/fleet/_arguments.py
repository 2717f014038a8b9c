"""What the calls for many sensors check alike."""

import numpy as np

from aoii_jax._base import checks

IMPORTANCE = checks.Domain(
    "importance", "a finite number above 0", lambda x: checks.is_positive(x) & (x < np.inf), True
)


def fleet_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The batch shape, whose last axis is the sensors. Single numbers make a fleet of one."""
    shape = checks.batch_shape(**shapes) or (1,)
    if 0 in shape:
        raise ValueError(f"a fleet needs at least one sensor, got a batch of shape {shape}")
    return shape
