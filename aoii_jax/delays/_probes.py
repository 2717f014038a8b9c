"""What the reader of a format is asked, and what it hands back."""

import collections
import dataclasses
from fractions import Fraction

import numpy as np

from aoii_jax._base.durations import MILLISECOND, unit_name
from aoii_jax._base.words import named
from aoii_jax._reading.where import RowFilter
from aoii_jax.delays._samples import MAX_PROBES

MICROSECOND = MILLISECOND / 1000
NANOSECOND = MICROSECOND / 1000

Choice = str | int | None


@dataclasses.dataclass(frozen=True)
class ReadOptions:
    """The arguments of `read`, checked. `markers` are its `loss_markers`, in lower case."""

    column: Choice
    count_column: Choice
    sent: Choice
    received: Choice
    sequence: Choice
    unit: Fraction | None
    markers: frozenset[str]
    decimal: str | None
    where: list[RowFilter]

    def refuse_columns(self, what: str, but: str = "") -> None:
        """For a format that is no table. `but` names the options that it takes all the same."""
        given = vars(self) | {"where": next((x for x in self.where if not x.is_shared), None)}
        for name in ("column", "count_column", "sent", "received", "sequence", "where"):
            if given[name] is not None and name not in but.split():
                raise ValueError(f"this is {what}, which has no columns for {named(name)}")


@dataclasses.dataclass
class Probes:
    """All the probes in a file, before a host is chosen.

    Attributes:
        values: the delays in `unit`, with NaN for a loss. The other fields are as in `Samples`.
        hosts: the names of the hosts.
        owners: for each value, the place of its host in `hosts`. None if there is only one.
        host_word: what messages call a host, such as "thread".
        aliases: a host's other names, such as its address.
        notes: warnings, each with its host, or None if it is about the whole file.
    """

    format: str
    kind: str
    unit: Fraction
    values: np.ndarray
    counts: np.ndarray | None = None
    column: str | None = None
    hosts: list[str] = dataclasses.field(default_factory=list)
    owners: np.ndarray | None = None
    aliases: dict[str, set[str]] = dataclasses.field(default_factory=dict)
    host_word: str = "host"
    skipped: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    duplicates: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    notes: list[tuple[str | None, str]] = dataclasses.field(default_factory=list)

    def note(self, *texts: str) -> None:
        self.notes += [(None, text) for text in texts]

    def tally(self) -> tuple[int, int]:
        """Delivered and lost."""
        is_lost = np.isnan(self.values)
        if self.counts is None:
            return int((~is_lost).sum()), int(is_lost.sum())
        return int(self.counts[~is_lost].sum()), int(self.counts[is_lost].sum())

    def insert_losses(self, before: np.ndarray, how_many: np.ndarray) -> None:
        """Each new loss belongs to the host of the value that it comes before."""
        check_probes(len(self.values) + int(how_many.sum()))
        places = np.repeat(before, how_many)
        if self.owners is not None:
            self.owners = np.insert(self.owners, places, self.owners[places])
        self.values = np.insert(self.values, places, np.nan)

    def add_losses(self, count: int) -> None:
        """Losses whose places are unknown are spread evenly, so that they make no burst."""
        if self.counts is None:
            check_probes(count)
            edges = np.linspace(0, count, len(self.values) + 1).round().astype(np.int64)
            self.insert_losses(np.arange(len(self.values)), np.diff(edges))
        else:
            self.values = np.append(self.values, np.nan)
            self.counts = np.append(self.counts, count)
            self.owners = None if self.owners is None else np.append(self.owners, 0)

    def as_stated(self, options: ReadOptions) -> "Probes":
        """For a tool that fixes its unit and spelling: object to the options that set them."""
        if options.unit not in (None, self.unit):
            raise ValueError(
                f"this is {self.format}, which states its unit, {unit_name(self.unit)}: leave "
                f"out {named('unit')}"
            )
        given = {"loss_markers": options.markers, "decimal": options.decimal}
        self.note(*(f"{named(x)} has no effect on {self.format}" for x in given if given[x]))
        return self


def check_probes(count: int) -> None:
    if count > MAX_PROBES:
        raise ValueError(f"there are more probes than the limit of {MAX_PROBES:,}")
