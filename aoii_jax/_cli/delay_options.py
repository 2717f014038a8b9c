"""The options that say how to read a file of delays."""

import contextlib
import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from aoii_jax._cli.options import text
from aoii_jax._cli.output import as_options, warn
from aoii_jax.delays._slots import timeout_assumed

if TYPE_CHECKING:
    from aoii_jax.delays import Samples, Slotted


@dataclasses.dataclass
class FileOptions:
    """How to read a file of measured delays."""

    slot: Annotated[str | None, text("TIME", "The length of a slot, such as 10ms.")] = None
    t_max: Annotated[
        str | None,
        text("SLOTS", "The longest that an update holds the channel. With --slot, also a time."),
    ] = None
    one_way: Annotated[
        bool, Option("--one-way", help="Halve the delays, which are round trips.")
    ] = False
    column: Annotated[str | None, text("NAME", "The column of delays, or its number.")] = None
    unit: Annotated[str | None, text("UNIT", "The file's unit: s, ms, us or ns.")] = None
    count_column: Annotated[str | None, text("NAME", "A histogram's counts, or none.")] = None
    loss_marker: Annotated[
        list[str] | None, text("TEXT", "A cell that means a loss. Repeatable.")
    ] = None
    decimal: Annotated[str | None, text("MARK", "point or comma, where 1,234 could be either.")] = (
        None
    )
    host: Annotated[str | None, text("NAME", "One host or thread, in a file of several.")] = None
    sent: Annotated[str | None, text("NAME", "The column of times of sending.")] = None
    received: Annotated[str | None, text("NAME", "The column of times of arrival.")] = None
    sequence: Annotated[str | None, text("NAME", "A column whose gaps are losses, or none.")] = None


# Every option that means nothing without a file of delays, in the form that `refuse` takes.
NEED_A_FILE = " ".join(
    x.name for x in dataclasses.fields(FileOptions) if x.name not in ("slot", "t_max")
)


def read_keywords(file: FileOptions) -> dict[str, Any]:
    """The arguments for `delays.read`."""
    from aoii_jax.delays._reading import KEYWORDS

    given = vars(file) | {"loss_markers": file.loss_marker or ()}
    return {name: given[name] for name in KEYWORDS}


def read_samples(path: str, file: FileOptions) -> "Samples":
    from aoii_jax import delays

    samples = delays.read(path, **read_keywords(file))
    for warning in samples.warnings:
        warn(warning)
    return samples


def timeout_given(file: FileOptions) -> int | str | None:
    """--t-max as `delays.to_slots` takes it: slots, or a time."""
    if file.t_max is None or file.t_max[-1:].isalpha():
        return file.t_max
    with contextlib.suppress(ValueError):
        if float(file.t_max).is_integer():
            return int(float(file.t_max))
    raise ValueError(f"--t-max must be a whole number of slots or a time, got {file.t_max!r}")


def to_slots(samples: "Samples", slot: str, file: FileOptions) -> "Slotted":
    from aoii_jax import delays

    return delays.to_slots(samples, slot, t_max=timeout_given(file), one_way=file.one_way)


def describe_slots(samples: "Samples", slotted: "Slotted", file: FileOptions) -> list[str]:
    """What was assumed in turning a file into a law."""
    assumed = timeout_assumed(slotted, f"{slotted.t_max * slotted.slot_ms:g} ms", bool(file.t_max))
    return [as_options(assumed), *samples.notes(file.one_way)]
