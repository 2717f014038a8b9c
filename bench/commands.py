"""Whole processes: the start of `aoii solve`, and the time and memory of large sweeps."""

import json
import shutil
import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import xarray

import aoii_jax as aj
from bench import baselines, workloads
from bench.harness import Ratio, faster, python, race

BILLION = Path(__file__).parent.parent / "sweeps" / "billion.toml"


def _spec(folder, systems):
    """The sweep of 10⁹ systems, with its laws thinned out."""
    step = f"{0.0004 * 10**9 / systems:g}"
    path = folder / f"{systems}.toml"
    path.write_text(BILLION.read_text().replace("0.0004", step))
    return path


def _start(aoii, plain):
    solve = partial(
        aoii, "solve", "--p", 0.37, "--law", "two-point", "--weight", 0.5, "--t-max", 18
    )
    addition = partial(plain, ["-c", "import jax; print(jax.jit(lambda x: x + 1)(1.0))"])
    ours, theirs = race(solve, addition, rounds=7)
    assert "threshold 2" in ours.result.output
    details = {"s": ours.median, "theirs": theirs.median, "first run s": ours.median + ours.compile}
    return Ratio(
        "aoii solve, second run",
        ours.median / theirs.median,
        "× one JAX addition",
        at_most=1.5,
        details=details,
    )


def _verify(aoii, folder):
    work, systems = workloads.grid(15), 2 * 10**8
    ours, numba = race(
        partial(aoii, "verify", "--json", _spec(folder, systems)),
        partial(baselines.numba_grid, *work.arrays),
        rounds=3,
        settle=0.5,
    )
    counts = json.loads(ours.result.output)
    worst = counts["worst"]
    law = (
        aj.two_point(worst["weight"], worst["t_max"])
        if "weight" in worst
        else aj.geometric(worst["p_s"], worst["t_max"], "discard")
    )
    margin = baselines.numba_grid(
        np.array([worst["p"]]), np.array(law.pmf)[None], np.array([float(law.lost)])
    )
    assert counts["systems"] == systems and abs(margin - worst["margin"]) < 1e-12
    name = "aoii verify, 2 × 10⁸ systems, whole process, against Numba's kernel"
    return faster(name, ours, numba, systems, 1, workloads.SYSTEMS)


def _large(command, systems, run_one):
    runs = {
        n: [run_one(n) for _ in range(3 if n < systems else 1)] for n in (systems // 10, systems)
    }
    small, large = (statistics.median(x.seconds for x in each) for each in runs.values())
    name = f"aoii {command}, {systems:.0e} systems"
    yield Ratio(f"{name}, peak memory", runs[systems][0].peak_bytes / 1e9, "GB", at_most=1.5)
    yield Ratio(
        f"{name}, against a tenth of them",
        large / small,
        "× the time",
        at_most=11,
        details={"s": large},
    )


def run():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Both sides may keep bytecode, as an installed package does.
        plain = partial(python, AOII_CACHE_DIR=str(folder / "cache"), PYTHONDONTWRITEBYTECODE="")

        def aoii(*words):
            return plain(["-m", "aoii_jax", *words])

        def store(systems):
            done = aoii("sweep", _spec(folder, systems), "--out", folder / "store")
            stored = xarray.open_zarr(folder / "store", group="two-point", consolidated=False)
            margin = stored.margin.sel(p=0.37, t_max=18, weight=0.6)
            assert abs(margin - float(aj.condition1(0.37, aj.two_point(0.6, 18)).margin)) < 1e-12
            shutil.rmtree(folder / "store")
            return done

        yield _start(aoii, plain)
        yield _verify(aoii, folder)
        yield from _large("verify", 10**9, lambda systems: aoii("verify", _spec(folder, systems)))
        yield from _large("sweep", 10**8, store)
