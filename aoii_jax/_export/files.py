"""Write a sender's timers into the template that the file's suffix names."""

import os
import string
import textwrap
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path

from aoii_jax._base.files import check_target, replacing
from aoii_jax._export.timers import Timers

_WORDS_FOR_ON = ("on", "open", "true", "yes", "1", "occupied", "home", "present", "active", "high")


def quoted(text: object) -> str:
    """A user's words for a comment in any of the files. Nothing in them can end the comment."""

    def spelt(letter: str) -> str:
        is_safe = letter.isalnum() or letter in " _.,:;<>=+-()[]%&@!'#"
        return letter if is_safe else f"<U+{ord(letter):04X}>"

    return f'"{"".join(map(spelt, str(text)))}"'


def _table(timers: Timers, never: str, row: str) -> str:
    rows = (", ".join(never if x is None else str(x) for x in ms) for ms in timers.wait_ms)
    labels = (f"{number}: {quoted(label)}" for number, label in enumerate(timers.labels))
    return "\n".join(row.format(*pair) for pair in zip(rows, labels, strict=True))


def _for_c(timers: Timers) -> dict[str, object]:
    return {"waits": _table(timers, "AOII_NEVER", "    {{{}}}, /* {} */")}


def _for_python(timers: Timers) -> dict[str, object]:
    return {"waits": _table(timers, "NEVER", "    ({}),  # {}"), "labels": ascii(timers.labels)}


def _for_esphome(timers: Timers) -> dict[str, object]:
    if len(timers.labels) != 2:
        raise ValueError(
            f"ESPHome's filter is for two states, and the source has {len(timers.labels)}: export "
            "to .h or .py"
        )
    first, second = (x.casefold() in _WORDS_FOR_ON or x[:1] == ">" for x in timers.labels)
    on, off = (0, 1) if first and not second else (1, 0)
    times = {"time_on": timers.wait_ms[on][off], "time_off": timers.wait_ms[off][on]}
    if None in times.values():
        raise ValueError(
            "this rule never sends one of the states, which ESPHome's filter cannot say: export "
            "to .h or .py, or allow more messages"
        )
    return {**times, "on": quoted(timers.labels[on]), "off": quoted(timers.labels[off])}


# For each suffix: its template, what begins a line of comment, and the fields of its own.
_FORMATS: dict[str, tuple[str, str, Callable[[Timers], dict[str, object]]]] = {
    ".h": ("sender.h.in", " * ", _for_c),
    ".py": ("sender.py.in", "# ", _for_python),
    ".yaml": ("esphome.yaml.in", "# ", _for_esphome),
    ".yml": ("esphome.yaml.in", "# ", _for_esphome),
}


def check_export(path: str | os.PathLike[str]) -> Path:
    if (target := Path(path)).suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot export to {target}: the name must end in .h, .py or .yaml")
    check_target(target)
    return target


def write(path: str | os.PathLike[str], timers: Timers, about: Sequence[str]) -> None:
    """`about` are the paragraphs of the opening comment. Users' words in them must be `quoted`."""
    target = check_export(path)
    name, comment, own_fields = _FORMATS[target.suffix.lower()]
    lines = (line for x in (*about, *timers.remarks) for line in textwrap.wrap(x, 96))
    fields = {
        "about": "\n".join(comment + line for line in lines),
        "states": len(timers.labels),
        "step": 1 << (len(timers.labels) - 1).bit_length(),
        "timeout": timers.timeout_ms,
    }
    template = string.Template(resources.files(__package__).joinpath(name).read_text("utf-8"))
    text = template.substitute(fields | own_fields(timers))
    with replacing(target) as draft:
        draft.write_text(text, "utf-8", newline="\n")
