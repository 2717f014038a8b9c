"""Any other JSON: find its records, and read them as a table."""

from collections.abc import Iterator
from typing import Any

from aoii_jax._reading.documents import JsonValues, Record, RecordTable, flattened
from aoii_jax.delays._probes import Probes, ReadOptions
from aoii_jax.delays._tables import columns
from aoii_jax.delays._tables import table as tables


class _Unfolder:
    """Turns a record that holds a list of probes into a row for each, with the record's host.

    Attributes:
        stated: what such records say beside their lists, as lines such as "sent: 10".
    """

    def __init__(self, options: ReadOptions) -> None:
        self.asked = {str(x).casefold() for x in (options.column, options.sent) if x is not None}
        self.stated: list[str] = []

    def _holds_delays(self, key: str, items: list[Any]) -> bool:
        inner = flattened(items[0]) if isinstance(items[0], dict) else {}
        names = [*inner] or [key.rpartition(".")[2]]
        return (
            any(x.casefold() in self.asked for x in [key, *names])
            or any(map(columns.may_name_a_delay, names))
            or any(isinstance(x, list) for x in inner.values())
        )

    def lists_of_probes(self, flat: Record) -> list[str]:
        lists = [x for x, y in flat.items() if isinstance(y, list) and y]
        if any(x.casefold() in self.asked for x in flat if x not in lists):
            return []
        is_alone = len(lists) == 1 and not any(map(columns.may_name_a_delay, flat))
        return lists if is_alone else [x for x in lists if self._holds_delays(x, flat[x])]

    def rows(self, record: Any, depth: int = 4) -> Iterator[Any]:
        flat = flattened(record) if isinstance(record, dict) and depth else {}
        if not (wanted := self.lists_of_probes(flat)):
            yield record
            return
        texts = {x: y for x, y in flat.items() if isinstance(y, str)}
        self.stated += [f"{x.rpartition('.')[2]}: {y}" for x, y in texts.items() if y.isdecimal()]
        shared = {x: y for x, y in texts.items() if columns.names_a_host(x)}
        if isinstance(flat[wanted[0]][0], dict):
            for key in wanted:
                host = {"host": key} if len(wanted) > 1 else shared
                for item in flat[key]:
                    yield from self.rows(host | item if isinstance(item, dict) else item, depth - 1)
            return
        size = len(flat[wanted[0]])
        if any(len(flat[x]) != size for x in wanted):
            raise ValueError(f"the JSON has several lists of delays: {', '.join(wanted)}")
        parallel = {x: y for x, y in flat.items() if isinstance(y, list) and len(y) == size}
        for row in zip(*parallel.values(), strict=True):
            yield shared | dict(zip(parallel, row, strict=True))


def read_json(documents: JsonValues, options: ReadOptions) -> Probes:
    unfolder = _Unfolder(options)
    first = (flattened(x) for x in documents.first if isinstance(x, dict))
    is_nested = any(map(unfolder.lists_of_probes, first))
    rows = (row for x in documents for row in unfolder.rows(x)) if is_nested else documents
    table = RecordTable(rows, options.decimal)
    table.preamble = unfolder.stated
    return tables.read_table(table, options, "JSON")
