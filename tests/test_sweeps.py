import copy
import csv
import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import precise
import pytest
import xarray
from chain import Chain
from numpy.testing import assert_allclose, assert_array_equal

import aoii_jax as aj
from aoii_jax._sweeps import plan, store
from aoii_jax._sweeps.spec import load

SPEC = {
    "outputs": ["holds", "margin"],
    "axes": {"p": {"start": 0.05, "stop": 0.45, "step": 0.05}, "t_max": [3, 9, 16, 20, 25]},
    "laws": [
        {
            "name": "bursty",
            "family": "two_point",
            "overflow": "discard",
            "weight": [0.25, 0.5, 0.75],
        }
    ],
}
TEXT = """outputs = ["holds", "margin"]
[axes]  # the same as SPEC, in a café
p = { start = 0.05, stop = 0.45, step = 0.05 }
t_max = [3, 9, 16, 20, 25]
[[laws]]
name = "bursty"
family = "two_point"
overflow = "discard"
weight = [0.25, 0.5, 0.75]
"""


def changed(**parts):
    spec = copy.deepcopy(SPEC)
    for key, value in parts.items():
        table = spec if key in ("outputs", "laws", "mdp", "axis") else spec["laws"][0]
        (spec["axes"] if key in ("p", "t_max", "price", "budget", "tau") else table)[key] = value
    return spec


def contents(folder):
    return {x: x.is_file() and x.read_bytes() for x in folder.rglob("*")}


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Twelve chunks of 5 × 2 × 2 for SPEC, some of them cut short."""
    monkeypatch.setattr(plan, "_SYSTEMS", 20)


@pytest.fixture(scope="module")
def margins():
    return np.array(
        [
            float(
                precise.System(p / 20, *precise.law("two_point", weight, t_max, "discard")).margin()
            )
            for p in range(1, 10)
            for t_max in SPEC["axes"]["t_max"]
            for weight in (0.25, 0.5, 0.75)
        ]
    ).reshape(9, 5, 3)


def assert_right(path, margins):
    stored = xarray.open_zarr(path, group="bursty", consolidated=False)
    assert_allclose(
        stored.margin.transpose("p", "t_max", "weight"), margins, rtol=1e-12, atol=1e-14
    )
    assert stored.holds.dtype == bool
    assert_array_equal(stored.holds, margins > 0)


def test_a_store_opens_with_xarray_alone(tmp_path, margins):
    seen = []
    with jax.enable_x64(False):
        results = aj.sweep(SPEC, tmp_path / "out", progress=lambda *x: seen.append(x))
    assert_right(tmp_path / "out", margins)
    assert results["bursty"].sel(p=0.15, t_max=9, weight=0.5).margin == pytest.approx(
        margins[2, 1, 1]
    )
    assert (seen[0], seen[-1], len(seen)) == ((0, 135), (135, 135), 13)
    whole = xarray.open_datatree(tmp_path / "out", engine="zarr", consolidated=False)
    assert (
        json.loads(whole.attrs["spec"]) == SPEC
        and f"jax {jax.__version__}" in whole.attrs["versions"]
    )
    assert [whole.attrs[x] for x in ("format_version", "precision", "device")] == [
        1,
        "float64",
        "cpu",
    ]
    xarray.testing.assert_identical(aj.sweep(SPEC), results.load())
    assert aj.sweep(SPEC, precision="float32")["bursty"].margin.dtype == np.float32


def test_a_store_of_format_1_still_opens(tmp_path, margins):
    shutil.unpack_archive(Path(__file__).parent / "data" / "store_format_1.zip", tmp_path)
    before = contents(tmp_path)
    assert_allclose(aj.sweep(SPEC, tmp_path)["bursty"].margin, margins, rtol=1e-12, atol=1e-14)
    assert contents(tmp_path) == before


def test_chunks_go_to_both_devices(monkeypatch):
    used, compute = set(), plan.outputs.compute

    def spy(*arguments):
        results = compute(*arguments)
        used.update(results["margin"].devices())
        return results

    monkeypatch.setattr(plan.outputs, "compute", spy)
    aj.sweep(SPEC)
    assert len(used) == 2


@pytest.mark.parametrize(
    ("axes", "outputs", "oracle"),
    [
        (
            {"price": [0, 2], "tau": [0, 3, "inf"]},
            ["aoii", "cost", "optimal_cost"],
            lambda s, x: [s.threshold(3)[0], s.threshold(3)[0] + x * s.threshold(3)[1], s.cost(x)],
        ),
        ({"budget": [0.05, 0.1]}, ["aoii", "rate"], lambda s, x: [s.under_budget(x), x]),
    ],
)
def test_other_axes_and_an_explicit_pmf(axes, outputs, oracle):
    law = {"name": "measured", "pmf": [0.5, 0, 0.25], "lost": 0.25}
    spec = {"outputs": outputs, "axes": {"p": 0.2, "t_max": [4, 5], **axes}, "laws": [law]}
    found = aj.sweep(spec)["measured"].to_dataset()
    assert set(found.dims) == set(axes) and list(found.data_vars) == outputs
    found, (name, values) = found.sel(tau=3) if "tau" in axes else found, next(iter(axes.items()))
    for x in values:
        expected = oracle(precise.System(0.2, law["pmf"], 0.25), x)
        assert_allclose(
            found.sel({name: x}).to_dataarray(), [float(y) for y in expected], rtol=1e-12
        )


def test_derivative_outputs_apply_to_the_laws_that_have_the_parameter():
    laws = [{"family": "geometric", "p_s": [0.3, 0.6]}, {"family": "zipf", "a": 1}]
    outputs = ["d_margin_d_p_s", "d_margin_d_p"]
    found = aj.sweep({"outputs": outputs, "axes": {"p": [0.1, 0.2], "t_max": 4}, "laws": laws})
    assert list(found["zipf"].data_vars) == ["d_margin_d_p"]

    def margin(p, p_s):
        return precise.System(p, *precise.law("geometric", p_s, 4)).margin()

    slopes = [
        precise.derivatives(f, x, 1)[0]
        for f, x in ((lambda y: margin(0.2, y), 0.3), (lambda y: margin(y, 0.3), 0.2))
    ]
    assert_allclose(
        found["geometric"].to_dataset().sel(p=0.2, p_s=0.3).to_dataarray(), slopes, rtol=1e-10
    )


def test_mdp_outputs_and_the_warning_for_a_small_m(tmp_path):
    table = {"m": 12, "penalty": "quadratic", "preempt": True}
    spec = changed(p=0.2, t_max=4, weight=[0.5, 0.9], outputs=["gain", "converged"], mdp=table)
    with pytest.warns(UserWarning, match="m is too small"):
        found = aj.sweep(spec, tmp_path / "out")["bursty"]
    expected = [Chain(0.2, [w, 0, 0, 0], 1 - w, 12, True).optimum(0, np.square) for w in (0.5, 0.9)]
    assert_allclose(found.gain, expected, atol=1e-9)
    assert found.converged.all() and found.attrs["all_trusted"] is False


def test_verify_counts_and_finds_the_worst(margins):
    found = aj.verify(changed(price=[0, 1]))
    assert found[:4] == (135, (margins > 0).sum(), 0, (margins < 0).sum())
    places = [
        ((i + 1) / 20, SPEC["axes"]["t_max"][j], (k + 1) / 4)
        for i, j, k in np.argwhere(margins < 0)
    ]
    assert [(x["p"], x["t_max"], x["weight"]) for x in found.first_failures] == places[:10]
    assert tuple(found.worst.values())[1:4] == places[margins[margins < 0].argmin()]
    assert found.worst["margin"] == pytest.approx(margins.min(), rel=1e-12)


@pytest.mark.parametrize(
    ("given", "values"),
    [
        ({"start": 0.1, "stop": 0.35, "step": 0.1}, [0.1, 0.2, 0.3]),
        ({"start": 0.3, "stop": 0.1, "step": -0.1}, [0.3, 0.2, 0.1]),
        ({"start": 0.05, "stop": 0.35, "num": 4}, [0.05, 0.15, 0.25, 0.35]),
        ({"start": 1e-5, "stop": 0.1, "num": 5, "scale": "log"}, [1e-5, 1e-4, 1e-3, 1e-2, 0.1]),
    ],
)
def test_ranges_hit_their_decimals(given, values):
    assert load(changed(p=given)).grids[0].axes["p"].tolist() == values


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"wieght": 1}, "did you mean 'weight'?"),
        ({"axis": {}}, "did you mean 'axes'?"),
        ({"outputs": ["margn"]}, "did you mean 'margin'?"),
        ({"outputs": ["gain"]}, "needs an [mdp] table"),
        ({"outputs": ["d_cost_d_p_s"]}, "needs a law or an axis with p_s"),
        ({"outputs": ["d_holds_d_p"]}, "has no derivative"),
        ({"p": {"start": 0.3, "stop": 0.1, "step": 0.1}}, "the range of p is empty"),
        ({"p": {"start": 0.1, "stop": 0.3, "step": 0}}, "the step of p is zero"),
        ({"p": {"start": 0.1, "stop": 0.3, "step": 1e-12}}, "an axis may have 10,000,000"),
        ({"p": []}, "p is empty"),
        ({"p": [0.1, 0.6]}, "p must be in (0, 1/2], got 0.6"),
        ({"p": [0.1, 0.1]}, "more than once"),
        ({"p": "0.1"}, "p must be a number"),
        ({"t_max": 2.5}, "t_max must be a whole number"),
        ({"price": 1, "budget": 1}, "not both"),
        ({"overflow": "drop"}, "overflow must be"),
        ({"laws": SPEC["laws"] * 2}, "'bursty' is repeated"),
        ({"laws": [{"name": "x", "pmf": [0.5, 0.4]}]}, "must sum to 1"),
        ({"name": "../up"}, "looks like a path"),
        ({"name": "a\\b"}, "looks like a path"),
        ({"outputs": ["gain"], "mdp": {"m": 10**7}}, "(m + 1) × t_max"),
        (
            {x: {"start": 0.1, "stop": 0.5, "num": 10**6} for x in ("p", "weight")},
            "the results need up to 45 TB",
        ),
    ],
)
def test_mistakes_are_named_before_any_work(tmp_path, parts, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        aj.sweep(changed(**parts), tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (tmp_path / "spec.toml").write_text(TEXT, encoding, newline="\r\n")
    xarray.testing.assert_identical(aj.sweep(tmp_path / "spec.toml"), aj.sweep(SPEC))


def test_a_folder_with_anything_else_is_left_untouched(tmp_path):
    aj.sweep(SPEC, tmp_path / "store")
    (tmp_path / "file").write_text("mine")
    before = contents(tmp_path)
    for out, options, message in (
        (tmp_path, {}, "not the store of a sweep"),
        (tmp_path / "file", {}, "not the store of a sweep"),
        (tmp_path / "store", {"precision": "float32"}, "holds this sweep in float64"),
    ):
        with pytest.raises(ValueError, match=message):
            aj.sweep(SPEC, out, **options)
    with pytest.raises(ValueError, match="another spec"):
        aj.sweep(changed(weight=[0.25, 0.5, 0.8]), tmp_path / "store")
    assert contents(tmp_path) == before


def test_a_full_disk_between_two_variables_resumes(tmp_path, monkeypatch, margins):
    write, written = store.write, []

    def until_full(draft, region, name, values):
        if len(written) > 9 and name == "margin":
            raise OSError(errno.ENOSPC, "No space left on device")
        written.append(write(draft, region, name, values))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="What is done is kept"):
        patch.setattr(store, "write", until_full)
        aj.sweep(SPEC, tmp_path)
    with pytest.raises((FileNotFoundError, KeyError)):
        xarray.open_zarr(tmp_path, group="bursty", consolidated=False)
    # A later release may choose other chunks, and must still finish this store.
    monkeypatch.setattr(plan, "_SYSTEMS", 1000)
    aj.sweep(SPEC, tmp_path)
    assert_right(tmp_path, margins)


def test_a_killed_run_resumes_and_a_live_one_locks_the_store(tmp_path, margins):
    program = f"""
import sys, aoii_jax as aj
from aoii_jax._sweeps import plan
plan._SYSTEMS = 20
def pause(done, total):
    if done > 40:
        print(done, flush=True)
        sys.stdin.read()
aj.sweep({SPEC}, sys.argv[1], progress=pause)
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program, tmp_path], **pipes) as child:
        done = int(child.stdout.readline())
        with pytest.raises(ValueError, match="another run is writing"):
            aj.sweep(SPEC, tmp_path)
        child.kill()
    seen = []
    aj.sweep(SPEC, tmp_path, progress=lambda done, _: seen.append(done))
    assert seen[0] == done < 135
    assert_right(tmp_path, margins)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["bursty", "zarr.json"]


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_dask_cluster_survives_a_killed_worker(tmp_path, margins, aoii):
    from distributed import Client, LocalCluster

    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done, total):
            if 0 < done < total and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        aj.sweep(SPEC, tmp_path / "out", client=client, progress=kill_one)
        (tmp_path / "spec.toml").write_text(TEXT)
        counted = aoii(
            "verify --json", tmp_path / "spec.toml", "--scheduler", cluster.scheduler_address
        ).json()
    assert not victims and counted["fails"] == (margins < 0).sum()
    assert_right(tmp_path / "out", margins)


def test_the_command_writes_csv_in_which_names_stay_text(tmp_path, aoii, margins):
    spec, table = tmp_path / "spec.toml", tmp_path / "out.csv"
    spec.write_text(
        TEXT.replace("bursty", "=1+[b]é") + '[[laws]]\nname = "007"\npmf = [1]\n', "utf-8"
    )
    dry = aoii("sweep --dry-run", spec, "--out", tmp_path / "store")
    assert "144 systems" in dry.out and "=1+[b]é" in dry.out and list(tmp_path.iterdir()) == [spec]
    assert aoii("sweep", spec, "--csv", table).status == 0
    with table.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["law"], rows[-1]["weight"]) == (
        "'=1+[b]é",
        "",
    ) and '\n"007",' in table.read_text("utf-8")
    assert_allclose(
        [float(row["margin"]) for row in rows[:135]], margins.ravel(), rtol=1e-12, atol=1e-14
    )
    stored = tmp_path / "stored.csv"
    assert aoii("sweep", spec, "--out", tmp_path / "store", "--csv", stored).status == 0
    assert stored.read_bytes() == table.read_bytes()
    assert "is an input" in aoii("sweep", spec, "--csv", spec).err
    assert "finds no gpu" in aoii("sweep --device gpu", spec, "--csv", table).err


def test_the_shipped_files_are_valid(aoii):
    files = sorted((Path(__file__).parent.parent / "sweeps").glob("*.toml"))
    counts = {x.stem: aoii("sweep --dry-run --json", x).json()["systems"] for x in files}
    assert (counts["paper"], counts["billion"]) == (7812, 10**9)
