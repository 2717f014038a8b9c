import numpy as np
import pytest
import xarray
from matplotlib.figure import Figure
from numpy.testing import assert_array_equal

import aoii_jax as aj
from aoii_jax.plots import _figures

COORDS = {"p": [0.1, 0.2, 0.3], "t_max": [5, 6]}
RESULTS = xarray.Dataset(
    {
        "threshold": (tuple(COORDS), [[1, 1], [1, 4], [4, np.inf]]),
        "margin": (tuple(COORDS), [[2, 1], [1, -0.1], [-0.1, -0.2]]),
        "holds": (tuple(COORDS), [[True, True], [True, False], [False, False]]),
    },
    COORDS,
)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_threshold_map_has_discrete_colours_never_and_the_boundary(ax):
    (mesh,) = aj.plots.plot(RESULTS, ax=ax).collections
    assert [x.get_text() for x in mesh.colorbar.ax.get_yticklabels()] == ["1", "4", "never"]
    assert_array_equal(mesh.get_array(), [[0, 0, 1], [0, 1, 2]])
    segments = ax.lines[0].get_xydata().reshape(-1, 3, 2)[:, :2].round(9).tolist()
    assert segments == [
        [[0.25, 4.5], [0.25, 5.5]],
        [[0.15, 5.5], [0.15, 6.5]],
        [[0.15, 5.5], [0.25, 5.5]],
    ]


def test_a_margin_map_is_centred_on_zero(ax):
    (mesh,) = aj.plots.plot(RESULTS, "margin", ax, x="t_max").collections
    assert_array_equal(mesh.norm([-0.2, 0, 2]), [0, 0.5, 1])
    assert_array_equal(mesh.get_array(), RESULTS.margin)


def test_curves_mark_never(ax):
    aj.plots.plot(RESULTS, ax=ax, kind="curves")
    assert [line.get_label() for line in ax.lines] == ["t_max = 5", "t_max = 6", "never"]
    assert ax.lines[2].get_xydata()[:, 0] == [0.3]


def test_the_command_keeps_names_as_text_and_explains_axes(aoii, tmp_path):
    name, store, out = "$x^$ <b>", tmp_path / "store", tmp_path / "map.svg"
    law = {"name": name, "family": "zipf", "a": [0, 1]}
    aj.sweep({"outputs": ["margin"], "axes": COORDS, "laws": [law]}, store)
    assert "fix the others, with --at a=0" in aoii("plot", store, "--out", out).err
    assert "the nearest is 0.2" in aoii("plot --at p=0.21", store, "--out", out).err
    assert "did you mean 'margin'" in aoii("plot --variable margn", store, "--out", out).err
    assert not out.exists()
    assert aoii("plot --at p=0.2", store, "--out", out).status == 0
    assert "$x^$ &lt;b&gt;" in out.read_text()


def test_the_figures_are_drawn(aoii, tmp_path, monkeypatch):
    # One of each kind that is quick to compute.
    quick = {
        name: _figures._FIGURES[name] for name in ("performance_p", "sample_path", "condition1_map")
    }
    monkeypatch.setattr(_figures, "_FIGURES", quick)
    assert aoii("figures --format svg --out", tmp_path / "new").status == 0
    drawn = {path.stem: path.read_text() for path in (tmp_path / "new").iterdir()}
    assert "τ = ∞" in drawn["performance_p"] and "in flight" in drawn["sample_path"]
    assert "the paper's grid" in drawn["condition1_map"]
