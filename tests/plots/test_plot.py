from pathlib import Path

import numpy as np
import pytest
from helpers import DATA, equations_case
from PIL import Image

import pkvn


@pytest.mark.parametrize("modes", [1, 2, 4])
def test_every_picture_is_drawn(command, modes):
    equations = ["x' = -x", "θ_long' = x", "_u' = x", "x4' = 1"][:modes]
    pkvn.run(equations_case(equations, 12, layer=0, output={"every": 1}, observables={"x 2": "x^2"}), out="out")
    status, out, _ = command("plot", "out", "--animate")
    assert status == 0 and len(out.split()) == 5
    for path in out.split():
        with Image.open(path) as image:
            assert np.asarray(image.convert("L")).std() > 10
            assert getattr(image, "n_frames", 1) == (3 if path.endswith("gif") else 1)


def test_pdf_and_a_wrong_variable(command):
    assert command("plot", DATA / "format-1", "--format", "pdf", "--out", ".")[0] == 0
    assert Path("series.pdf").read_bytes().startswith(b"%PDF")
    status, _, err = command("plot", DATA / "format-1", "--axes", "a1", "a9")
    assert status == 2 and "no variable 'a9'" in err
