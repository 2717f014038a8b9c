"""From measured delays to a delay law, and how far to trust what follows from it.

samples = aj.delays.read("ping.txt")
slotted = aj.delays.to_slots(samples, "10ms")
aj.optimal_policy(0.01, slotted.law)
"""

from aoii_jax.delays._bootstrap import Bootstrap, bootstrap
from aoii_jax.delays._reading import MAX_BYTES, MAX_LINE, read
from aoii_jax.delays._samples import MAX_PROBES, Samples
from aoii_jax.delays._slots import MAX_SLOTS, Slotted, flip_probability, to_slots

__all__ = [
    "MAX_BYTES",
    "MAX_LINE",
    "MAX_PROBES",
    "MAX_SLOTS",
    "Bootstrap",
    "Samples",
    "Slotted",
    "bootstrap",
    "flip_probability",
    "read",
    "to_slots",
]
