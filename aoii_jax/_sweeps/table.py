"""Export small results as one CSV table."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING

from aoii_jax._base.files import replacing

if TYPE_CHECKING:
    import xarray

MAX_ROWS = 1_000_000


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ValueError(
            f"a CSV export may have {MAX_ROWS:,} rows, and this sweep has {rows:,}: open the "
            "store with xarray instead"
        )


def write_csv(results: "xarray.DataTree", path: Path) -> None:
    """One row for each system. A cell is empty where its law has no such axis or output."""
    import xarray

    laws = {name: node.to_dataset() for name, node in results.children.items()}
    # A store lists its coordinates in no set order.
    ordered = (
        [*law[law.attrs["outputs"][0]].dims, *sorted(map(str, law.coords))] for law in laws.values()
    )
    axes = dict.fromkeys(str(axis) for names in ordered for axis in names)
    header = [*axes, *dict.fromkeys(name for law in laws.values() for name in law.attrs["outputs"])]
    # The byte-order mark is what makes a spreadsheet read other alphabets, and ASCII needs none.
    encoding = "utf-8" if "".join(laws).isascii() else "utf-8-sig"
    with replacing(path) as draft, draft.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        writer.writerow(["law", *header])
        for name, law in laws.items():
            # A spreadsheet would run a cell that begins like a formula.
            label = f"'{name}" if name.startswith(("=", "+", "-", "@")) else name
            like = law[law.attrs["outputs"][0]]
            columns = [
                xarray.broadcast(law[key], like)[0].transpose(*like.dims).values.ravel().tolist()
                if key in law.variables
                else [""] * like.size
                for key in header
            ]
            writer.writerows(zip([label] * like.size, *columns, strict=True))
