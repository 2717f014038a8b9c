"""Find the records in any JSON, however deep they lie, and make a table of them."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from aoii_jax._reading.documents import JsonValues, Record, RecordTable, as_record, flattened


class Unfolder:
    """Turns a record that holds a list of rows into those rows, each with the record's name.

    Attributes:
        asked: the columns that the user has named.
        is_wanted: whether a key may be that of the reader's values.
        is_name: whether a key names a host or a sensor.
        stated: what such records say beside their lists, as lines such as "sent: 10".
    """

    def __init__(
        self,
        asked: Iterable[object],
        is_wanted: Callable[[str], bool],
        is_name: Callable[[str], bool],
    ) -> None:
        self.asked = {str(x).casefold() for x in asked if x is not None}
        self.is_wanted, self.is_name, self.stated = is_wanted, is_name, list[str]()

    def _holds_rows(self, key: str, items: list[Any]) -> bool:
        inner = flattened(items[0]) if isinstance(items[0], dict) else {}
        names = [*inner] or [key.rpartition(".")[2]]
        return (
            any(x.casefold() in self.asked for x in [key, *names])
            or any(map(self.is_wanted, names))
            or any(isinstance(x, list) for x in inner.values())
        )

    def _lists_of_rows(self, flat: Record) -> list[str]:
        lists = [x for x, y in flat.items() if isinstance(y, list) and y]
        if any(x.casefold() in self.asked for x in flat if x not in lists):
            return []
        is_alone = len(lists) == 1 and not any(map(self.is_wanted, flat))
        return lists if is_alone else [x for x in lists if self._holds_rows(x, flat[x])]

    def rows(self, record: Any, depth: int = 4) -> Iterator[Any]:
        match record:
            case {"columns": [str(), *_] as titles, "values": [list(), *_] as rows}:  # InfluxDB's
                names = flattened({x: record[x] for x in ("name", "tags") if x in record})
                yield from (names | dict(zip(titles, x, strict=False)) for x in rows)
                return
        flat = flattened(record) if isinstance(record, dict) and depth else {}
        if not (wanted := self._lists_of_rows(flat)):
            yield record
            return
        texts = {x: y for x, y in flat.items() if isinstance(y, str)}
        self.stated += [f"{x.rpartition('.')[2]}: {y}" for x, y in texts.items() if y.isdecimal()]
        shared = {x: y for x, y in texts.items() if self.is_name(x) or x.startswith("metric.")}
        if isinstance(flat[wanted[0]][0], dict | list):
            for key in wanted:
                host = {"host": key} if len(wanted) > 1 else shared
                for item in flat[key]:
                    yield from self.rows(host | as_record(item), depth - 1)
            return
        size = len(flat[wanted[0]])
        if any(len(flat[x]) != size for x in wanted):
            raise ValueError(f"the JSON has several lists that could be read: {', '.join(wanted)}")
        parallel = {x: y for x, y in flat.items() if isinstance(y, list) and len(y) == size}
        for row in zip(*parallel.values(), strict=True):
            yield shared | dict(zip(parallel, row, strict=True))

    def table(self, documents: JsonValues, decimal: str | None) -> RecordTable:
        first = (flattened(x) for x in documents.first if isinstance(x, dict))
        is_nested = any(map(self._lists_of_rows, first))
        rows = (row for x in documents for row in self.rows(x)) if is_nested else documents
        table = RecordTable(rows, decimal)
        table.preamble, table.notes = self.stated, documents.text.notes
        return table
