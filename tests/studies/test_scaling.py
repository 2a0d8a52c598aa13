import csv
import json
import math
from pathlib import Path

import pytest
from helpers import ROOT, SMALL, finish, start

from pkvn.runtime.launcher import usable_processors
from pkvn.studies.scaling import weak_shape


@pytest.mark.parametrize("factor", [2, 3, 64, 1000])
def test_weak_scaling_keeps_the_points_of_a_rank(factor):
    assert math.prod(weak_shape((20,) * 6, factor)) / 20**6 == pytest.approx(factor, rel=0.03)


@pytest.mark.slow
def test_a_study_runs_collects_and_notices_answers_that_differ(command):
    done = finish(start(ROOT / "drivers" / "scaling.py", *SMALL, "--ranks", "1,3", "--out", "out", "--json"))
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)["rows"]
    expected = [(mode, engine, n) for mode in ("strong", "weak") for engine in ("mfn", "stencil") for n in (1, 3)]
    assert [(row["mode"], row["engine"], row["ranks"]) for row in rows] == expected
    assert all(row["oversubscribed"] == (row["ranks"] > len(usable_processors())) for row in rows)
    assert all(row["halo"] > 0 and row["reductions"] > 0 for row in rows if row["ranks"] > 1)
    with open("out/scaling.csv") as file:
        assert len(list(csv.DictReader(file))) == 8
        assert Path("out/scaling.png").exists()
    assert json.loads(command("study", "scaling", "--collect", "out", "--json")[1])["rows"] == rows
    path = Path("out/mfn-12x11x13-n3/summary.json")
    path.write_text(json.dumps({**json.loads(path.read_text()), "p_lost": 0.5}))
    status, _, err = command("study", "scaling", "--collect", "out")
    assert status == 1
    assert "differ by" in err
