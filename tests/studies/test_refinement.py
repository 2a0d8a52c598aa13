import json
from pathlib import Path

import pytest

from pkvn.studies.refinement import richardson_rate


def test_richardson_measures_the_order_and_does_not_assume_it():
    assert richardson_rate([10, 14, 25], [1 + 3 / n**2.7 for n in (10, 14, 25)]) == pytest.approx(2.7)
    assert richardson_rate([10, 20, 40], [1.0, 1.1, 1.05]) is None


def test_convergence_finds_the_design_orders_in_three_ways(command):
    words = ("linear-tail", "--orders", "2,4", "--points", 96, 128, 160, "--out", "out", "--json")
    status, out, err = command("study", "convergence", *words)
    assert status == 0, err
    for row in (row for row in json.loads(out)["rows"] if row["points"] == 160):
        assert [row["rate"], row["l2_rate"], row["richardson_rate"]] == pytest.approx([row["order"]] * 3, abs=0.15)
    assert {path.name for path in Path("out").iterdir()} == {f"convergence.{end}" for end in ("csv", "json", "png")}
    assert command("study", "convergence", *words)[0] == 2


def test_a_domain_study_scales_explicit_bounds_and_skips_boxes_that_miss_the_start(command):
    words = ("linear-tail", "--set", "grid.bounds=[[-1,2.2],[-2.4,1]]", "--margins", 1, 4, 7, "--json")
    study = json.loads(command("study", "domain", *words)[1])
    small, large = study["rows"]
    assert list(study["skipped"]) == ["1"]
    assert small["p_lost"] > 1e3 * large["p_lost"]
    assert small["error"] > large["error"]
