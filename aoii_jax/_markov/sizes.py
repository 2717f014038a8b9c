"""How much the solvers hold at a time."""

import jaxlib.version

from aoii_jax._markov.actions import ValueColumn
from aoii_jax._markov.chains import SMALL_PRODUCT
from aoii_jax._xla.platform import CPU

MAX_ENTRIES = 1 << 27  # of one system's window


def _window(states: int, width: int) -> int:
    return width * states**2 * (states**2 + len(ValueColumn))


def widest(states: int) -> int:
    return MAX_ENTRIES // _window(states, 1)


def check_size(states: int, width: int) -> None:
    if width > widest(states):
        raise ValueError(
            f"t_max must be at most {widest(states):,} for a source with "
            f"{states} states, got {width:,}: use longer slots, a timeout or fewer states"
        )


def at_once(states: int, width: int, ages: int, entries: int = CPU.tile_entries) -> int:
    """The systems in a tile."""
    return entries // (_window(states, width) + ages * states**2)


def fits_one_kernel(states: int, width: int) -> bool:
    """Whether the search calls no library, which XLA refuses to do from inside a kernel.

    Which operations it hands over changes with its version, so others take the slower way.
    """
    largest_product = width * states * (states - 1) ** 2 * (states**2 + 3)
    return largest_product <= SMALL_PRODUCT and jaxlib.version.__version__.startswith("0.10.")
