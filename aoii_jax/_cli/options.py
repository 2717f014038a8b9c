"""Groups of options that several commands share."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

from typer import Option


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options as one parameter."""
    parameters: list[inspect.Parameter] = []
    groups = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += inspect.signature(groups[name]).parameters.values()  # type: ignore[arg-type]
        else:
            parameters.append(parameter)

    @functools.wraps(command)
    def wrapper(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{x.name: given.pop(x.name) for x in dataclasses.fields(group)})  # type: ignore[operator]
        command(**given)

    wrapper.__signature__ = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in parameters])  # type: ignore[attr-defined]
    wrapper.__annotations__ = {x.name: x.annotation for x in parameters}
    return wrapper


def refuse(options: object, names: str, reason: str) -> None:
    """Raise if any of the named options was given."""
    for name in names.split():
        value = getattr(options, name)
        if value is not None and value is not False:
            raise ValueError(f"--{name.replace('_', '-')} {reason}")


def _text(metavar: str, help: str) -> Any:
    return Option(metavar=metavar, help=help, show_default=False)


@dataclasses.dataclass
class FileOptions:
    """How to read a file of measured delays."""

    slot: Annotated[str | None, _text("TIME", "The length of a slot, such as 10ms.")] = None
    t_max: Annotated[
        str | None,
        _text("SLOTS", "The longest that an update holds the channel. With --slot, also a time."),
    ] = None
    one_way: Annotated[
        bool, Option("--one-way", help="Halve the delays, which are round trips.")
    ] = False
    column: Annotated[str | None, _text("NAME", "The column of delays, or its number.")] = None
    unit: Annotated[str | None, _text("UNIT", "The file's unit: s, ms, us or ns.")] = None
    count_column: Annotated[str | None, _text("NAME", "A histogram's counts, or none.")] = None
    loss_marker: Annotated[
        list[str] | None, _text("TEXT", "A cell that means a loss. Repeatable.")
    ] = None
    decimal: Annotated[
        str | None, _text("MARK", "point or comma, where 1,234 could be either.")
    ] = None


@dataclasses.dataclass
class LawOptions:
    """The numbers stay text, so that `aoii prove` can read them exactly."""

    law: Annotated[str | None, _text("FAMILY", "geometric, zipf or two-point.")] = None
    p_s: Annotated[str | None, _text("X", "geometric: the chance of arriving in each slot.")] = None
    a: Annotated[str | None, Option("--a", metavar="X", help="zipf: the exponent.")] = None
    weight: Annotated[str | None, _text("X", "two-point: the chance of taking one slot.")] = None
    overflow: Annotated[str | None, _text("WHAT", "At t_max: deliver (default) or discard.")] = None
    pmf: Annotated[
        str | None, _text("X,X,...", "The chances of 1, 2, ... slots, in place of --law.")
    ] = None
    lost: Annotated[str | None, _text("X", "With --pmf: the chance of a discard.")] = None
    delays: Annotated[
        str | None, _text("FILE", "Measured delays, in place of --law. - is standard input.")
    ] = None


@dataclasses.dataclass
class GoalOptions:
    p: Annotated[float | None, Option("--p", help="The source's chance of flipping in a slot.")] = (
        None
    )
    dwell: Annotated[str | None, _text("TIME", "Its mean time in one state, in place of --p.")] = (
        None
    )
    price: Annotated[float | None, Option(help="What a transmission costs, in slots of AoII.")] = (
        None
    )
    budget: Annotated[float | None, Option(help="The most transmissions per slot.")] = None
    method: Annotated[str | None, _text("NAME", "exact (default), paper, rvi, pi or simulate.")] = (
        None
    )
    penalty: Annotated[
        str | None,
        _text("NAME", "linear (default), quadratic, exponential:RATE or deadline:SLOTS."),
    ] = None
    preempt: Annotated[
        bool, Option("--preempt", help="Let a new update replace one in flight.")
    ] = False
    m: Annotated[
        int | None, Option("--m", help="The MDP's cap on the AoII. By default, chosen.")
    ] = None
    tol: Annotated[float | None, Option(help="The MDP's tolerance (default 1e-9).")] = None
    max_steps: Annotated[int | None, Option(help="The MDP's limit on steps.")] = None
    slots: Annotated[int | None, Option(help="Slots to simulate (default 1000000).")] = None
    seed: Annotated[
        int, Option(min=0, max=2**32 - 1, help="For the simulation and the bootstrap.")
    ] = 0


@dataclasses.dataclass
class RunOptions:
    precision: Annotated[str, Option(help="float64 or float32.")] = "float64"
    device: Annotated[str | None, _text("KIND", "cpu or gpu. By default, JAX's own devices.")] = (
        None
    )
    scheduler: Annotated[str | None, _text("ADDRESS", "Run on this dask scheduler's workers.")] = (
        None
    )
