"""From the law options to one delay law."""

import dataclasses
from fractions import Fraction
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from aoii_jax._base.words import unknown
from aoii_jax._cli.delay_options import NEED_A_FILE, FileOptions, read_keywords, timeout_given
from aoii_jax._cli.options import refuse, text
from aoii_jax._model.families import FAMILIES, PARAMETERS, discards


def _dashed(name: str) -> str:
    return name.replace("_", "-")


if TYPE_CHECKING:
    _Parameters = object
else:
    _Parameters = dataclasses.make_dataclass(
        "_Parameters",
        [
            (
                family.parameter.name,
                Annotated[
                    str | None,
                    Option(
                        f"--{_dashed(family.parameter.name)}",
                        metavar="X",
                        help=f"For --law {_dashed(family.name)}: {family.meaning}.",
                    ),
                ],
                None,
            )
            for family in FAMILIES.values()
        ],
    )


@dataclasses.dataclass
class LawOptions(_Parameters):
    """The numbers stay text, so that `aoii prove` can read them exactly."""

    law: Annotated[str | None, text("FAMILY", f"{_dashed(', '.join(FAMILIES))}.")] = None
    overflow: Annotated[str | None, text("WHAT", "At t_max: deliver (default) or discard.")] = None
    pmf: Annotated[
        str | None, text("X,X,...", "The chances of 1, 2, ... slots, in place of --law.")
    ] = None
    lost: Annotated[str | None, text("X", "With --pmf: the chance of a discard.")] = None
    delays: Annotated[
        str | None, text("FILE", "Measured delays, in place of --law. - is standard input.")
    ] = None


def _number(option: str, written: str) -> float:
    try:
        return float(Fraction(written)) if "/" in written else float(written)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError(f"--{_dashed(option)} must be a number, got {written!r}") from None


def as_written(law: LawOptions, file: FileOptions) -> dict[str, Any]:
    """A law that is not measured, by name as `solve` takes it, but with its chances as text."""
    refuse(file, NEED_A_FILE, "needs --delays")
    if law.pmf is not None:
        refuse(law, f"law {' '.join(PARAMETERS)} overflow", "does not go with --pmf")
        pmf = law.pmf.split(",")
        if file.t_max is not None and _number("t_max", file.t_max) != len(pmf):
            raise ValueError(
                f"--pmf has {len(pmf)} entries, and that is its t_max: got --t-max {file.t_max}"
            )
        return {"family": "pmf", "pmf": pmf, "lost": law.lost or "0"}

    if law.law is None:
        raise ValueError("give a delay law: --law FAMILY, --pmf X,X,... or --delays FILE")
    if (family := FAMILIES.get(law.law.replace("-", "_"))) is None:
        raise unknown("law", law.law, map(_dashed, FAMILIES))
    name, title = family.parameter.name, f"--law {_dashed(family.name)}"
    refuse(
        law, " ".join([*(x for x in PARAMETERS if x != name), "lost"]), f"does not go with {title}"
    )
    if discards(law.overflow or "deliver") and not family.overflows:
        raise ValueError(f"--overflow discard does not go with {title}, which delivers everything")
    given = {name: getattr(law, name), "t_max": file.t_max}
    if missing := [f"--{_dashed(key)}" for key, value in given.items() if value is None]:
        raise ValueError(f"{title} needs {' and '.join(missing)}")
    overflow = {"overflow": law.overflow} if law.overflow and family.overflows else {}
    return {"family": family.name, **given, "t_max": _number("t_max", given["t_max"]), **overflow}


def refuse_beside_a_file(law: LawOptions) -> None:
    refuse(law, f"law {' '.join(PARAMETERS)} overflow pmf lost", "does not go with --delays")


def law_from(law: LawOptions, file: FileOptions) -> dict[str, Any]:
    """The arguments of `solve` that give the law."""
    if law.delays is not None:
        from aoii_jax import delays

        refuse_beside_a_file(law)
        samples = delays.read(law.delays, **read_keywords(file))
        return {"law": samples, "t_max": timeout_given(file), "one_way": file.one_way}
    written = as_written(law, file)
    for name in written.keys() & {*PARAMETERS, "lost"}:
        written[name] = _number(name, written[name])
    if "pmf" in written:
        written["pmf"] = [_number("pmf", chance) for chance in written["pmf"]]
    return {"law": written}
