from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, equations_case
from PIL import Image

import pkvn
from pkvn.plots.overlays import Overlays


@pytest.mark.parametrize("modes", [1, 2, pytest.param(4, marks=pytest.mark.slow)])
def test_every_picture_is_drawn(command, modes):
    equations = ["x' = -x", "θ_long' = x", "_u' = x", "x4' = 1"][:modes]
    pkvn.run(equations_case(equations, 12, layer=0, output={"every": 1}, observables={"x 2": "x^2"}), out="out")
    status, out, _ = command("plot", "out", "--animate")
    assert status == 0
    assert len(out.split()) == 5
    for path in out.split():
        with Image.open(path) as image:
            assert np.asarray(image.convert("L")).std() > 10
            assert getattr(image, "n_frames", 1) == (3 if path.endswith("gif") else 1)


def test_pdf_and_a_wrong_variable(command):
    assert command("plot", DATA / "format-1", "--format", "pdf", "--out", ".")[0] == 0
    assert Path("series.pdf").read_bytes().startswith(b"%PDF")
    status, _, err = command("plot", DATA / "format-1", "--axes", "a1", "a9")
    assert status == 2
    assert "no variable 'a9'" in err


BANDS = "5% to 95%, and the median; computed at the marks"


def legend_of(figure):
    return [text.get_text().strip() for legend in figure.legends for text in legend.get_texts()]


def test_what_is_not_trusted_is_marked_and_the_layer_and_the_regions_are_shown():
    case = equations_case(["x' = y", "y' = 1 - x"], 20, 2, end=2.5, regions={"right": "x > 1"}, output={"every": 10})
    trusted = pkvn.run(case, out="out")["trusted_until"]
    figures = pkvn.load("out").plot()
    assert 0 < trusted < 2
    assert legend_of(figures["ledger"]) == [f"not trusted after $t$ = {trusted:.4g}"]
    assert legend_of(figures["series"]) == [BANDS, *legend_of(figures["ledger"])]
    marked = [any(text.get_text() == "not trusted" for text in ax.texts) for ax in figures["evolution"].axes[:6]]
    assert marked == [time > trusted for time in pkvn.load("out").frame_time]
    assert legend_of(figures["corner"]) == ["absorbing layer", "region right"]
    assert figures._repr_html_().count("<img") == 4


def test_a_conserved_quantity_looks_flat_and_a_small_probability_gets_a_log_axis():
    case = equations_case(["x' = y", "y' = -x"], 48, 8, half=3, end=0.5, regions={"far": "x > 1.8"})
    pkvn.run(case, out="out")
    *_, z, far = (figure := pkvn.load("out").plot()["series"]).axes
    assert np.ptp(z.get_ylim()) > 0.04 * z.get_ylim()[1]
    assert far.get_yscale() == "log"
    assert legend_of(figure) == [BANDS]


def test_runs_are_laid_over_each_other(command):
    for points in (16, 32):
        pkvn.run(equations_case(["x' = y", "y' = -x"], points, 8, half=2.6), out=f"n{points}")
    assert legend_of(pkvn.load("n32").plot(pkvn.load("n16"))["series"])[:2] == ["n32", "n16"]
    assert command("plot", "n32", "n16")[0] == 0
    assert Path("n32/overlay-corner.png").exists()
    assert "other variables" in command("plot", "n32", DATA / "format-1")[2]


def test_a_fading_density_gets_a_colour_scale_for_each_panel_and_an_angle_no_layer():
    case = {
        "model": {"equations": ["dθ₁ = 0.8 dW1", "dv = 0.8 dW2"]},
        "initial": {"mean": [0, 0], "sigma": 0.25},
        "grid": {"points": 48, "order": 8, "bounds": [-np.pi, np.pi], "periodic": ["θ₁"]},
        "time": {"step": 0.1, "end": 1},
        "output": {"every": 2},
    }
    pkvn.run(case, out="out")
    assert "each panel's peak" in pkvn.load("out").plot()["evolution"].axes[-1].get_ylabel()
    assert Overlays(pkvn.load("out"))._box.layers.tolist() == [0, 3]


def test_an_abandoned_series_shows_a_costly_region_at_its_trusted_time():
    case = {
        "model": {"equations": ["x' = y z", "y' = x z", "z' = -2 x y"]},
        "initial": {"mean": [1, 0.1, 0.5], "sigma": 0.1},
        "grid": {"degree": 3},
        "time": {"step": 0.1, "end": 9},
        "regions": {"corner": "x > 0.9 and y > 0 and z < 1"},
        "output": {"every": 0},
    }
    trusted = pkvn.run(case, accuracy=0.05, out="out")["trusted"]
    panel = pkvn.load("out").plot()["series"].axes[2]
    assert trusted["time"] > 0
    assert [trusted["time"], trusted["regions"]["corner"]] in panel.lines[0].get_xydata().tolist()
    assert panel.get_xlim()[1] >= pkvn.load("out").time[-1]
