"""What a column's title says: its words, and the unit of time that it names."""

import re
from collections.abc import Mapping
from fractions import Fraction

from aoii_jax._base.durations import UNITS

# These look like units and are none: "sensor's", "(kB/s)", and the plural in "delay(s) [ms]".
# Outside brackets, "day" and "hour" are ordinary words, as in "time of day".
_NO_UNIT = re.compile(
    r"['’]s\b|/\s*\w+\s*[)\]]|(?<=[a-z])\(s\)(?=.*[(\[])|(?<![(\[])(?i:day|hour|minute)(?![a-zS])"
)


def words(title: str) -> list[str]:
    """In lower case and without digits: "rttMs_2" gives "rtt" and "ms"."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title).casefold())


def without_unit(title: str) -> str:
    """A title's other words, with spaces between them: "Round_Trip (ms)" gives "round trip"."""
    return " ".join(word for word in words(title) if word not in UNITS)


def unit_in(title: str, units: Mapping[str, Fraction] = UNITS) -> Fraction | None:
    """The seconds in the title's unit, if it names exactly one of `units`.

    A second or less comes first, since "min" may also be a minimum: "min time (s)" is in seconds.
    """
    found = {units[word] for word in words(_NO_UNIT.sub(" ", title)) if word in units}
    found = {seconds for seconds in found if seconds <= 1} or found
    return found.pop() if len(found) == 1 else None
