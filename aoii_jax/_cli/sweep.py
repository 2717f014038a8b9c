"""`aoii sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from aoii_jax._base.files import check_target
from aoii_jax._cli import running
from aoii_jax._cli.options import RunOptions, with_groups
from aoii_jax._cli.output import Json, print_json, print_table, say, warn
from aoii_jax._sweeps import store, table
from aoii_jax._sweeps.doubts import Doubts
from aoii_jax._sweeps.plan import make_plans
from aoii_jax._sweeps.run import run, warnings_about
from aoii_jax._sweeps.spec import load


@with_groups
def sweep(
    spec: Annotated[
        Path, Argument(help="A sweep file, or a ready-made one's name, such as threshold_map.")
    ],
    options: RunOptions,
    out: Annotated[
        Path | None,
        Option(help="The Zarr store, by default NAME.zarr. Run again to resume or repair it."),
    ] = None,
    overwrite: Annotated[
        bool, Option("--overwrite", help="Start afresh if the folder holds a sweep's store.")
    ] = False,
    csv: Annotated[Path | None, Option(help="Also, or only, write this CSV file.")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Only show the count and the size.")] = False,
    json: Json = False,
) -> None:
    """Solve a grid of systems and store the results."""
    loaded = load(spec)
    for warning in loaded.warnings:
        warn(warning)
    plans = make_plans(loaded, options.precision)
    size = sum(plan.bytes for plan in plans)
    if out is not None and csv is None and out.suffix.lower() == ".csv":
        out, csv = None, out
    if out is None and csv is None:
        out = Path(f"{spec.stem}.zarr")
    if csv is not None:
        table.check_rows(loaded.systems)
        check_target(csv)
        if csv.exists() and any(csv.samefile(x) for x in loaded.files):
            raise ValueError(
                f"{csv} is an input of this sweep: choose another name for the results"
            )
    if not dry_run:
        with running.runner(options) as runner:
            anew = overwrite and out is not None  # a CSV file is replaced in any case
            results = run(loaded, out, options.precision, runner, running.progress(), anew)
        for doubt in warnings_about(loaded, results):
            warn(doubt)
        if csv is not None:
            table.write_csv(results, csv)

    if json:
        laws: dict[str, dict[str, int | None]] = {
            x.grid.name: {"systems": x.grid.systems, "chunks": len(x), "bytes": x.bytes}
            for x in plans
        }
        for name in () if dry_run else laws:
            laws[name] |= {x: results[name].attrs.get(x) for x in Doubts._fields}
        written = {} if dry_run else {"out": out and str(out), "csv": csv and str(csv)}
        return print_json({"systems": loaded.systems, "bytes": size, "laws": laws, **written})
    if not dry_run:
        return say(
            f"{loaded.systems:,} systems are in {' and '.join(str(x) for x in (out, csv) if x)}."
        )
    say(f"{loaded.systems:,} systems, which take up to {store.readable_size(size)} on disk.")
    rows = (
        [
            x.grid.name,
            " × ".join(f"{x.grid.axes[dim].size:,} {dim}" for dim in x.grid.dims),
            f"{x.grid.systems:,}",
            f"{len(x):,}",
            store.readable_size(x.bytes),
        ]
        for x in plans
    )
    print_table(["law", "grid", "systems", "chunks", "size"], rows)
