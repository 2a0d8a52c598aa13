"""A run that starts at another time is the same run, with every time that it shows moved."""

import numpy as np
import pytest
from helpers import summary_of

import pkvn
from pkvn.case.writer import as_toml

pytestmark = pytest.mark.filterwarnings("ignore::pkvn.RunWarning")


def starting_at(start, **sections):
    """Its formulas are not defined before the start."""
    since = f"(t - ({start}))"
    return {
        "model": {"equations": [f"x' = -x + sqrt({since})^4"]},
        "initial": {"mean": [1], "sigma": 0.3},
        "grid": {"points": 48, "order": 8, "bounds": "fit"},
        "time": {"start": start, "end": start + 1, "step": 0.1},
        "regions": {"ahead": f"x > {since}"},
        "measurements": [{"time": start + 0.25, "of": f"x + {since}", "value": 1, "sigma": 0.5}],
        "output": {"every": 4, "state": True},
        **sections,
    }


@pytest.mark.parametrize("start, frame", [(50, "fixed"), (-0.3, "moving"), (1.7e9, "moving")])
def test_it_gives_the_same_numbers_at_moved_times(start, frame):
    cases = [pkvn.read_case(starting_at(each), {"grid.frame": frame}) for each in (start, 0)]
    times = []
    summary = pkvn.run(cases[0], out="moved", callback=lambda record: times.append(record.time))
    pkvn.run(cases[1], out="plain")
    moved, plain, rounding = pkvn.load("moved"), pkvn.load("plain"), 1e-7 + 1e-14 * start
    assert summary["time"] == summary["trusted_until"] == summary["trusted"]["time"] == start + 1
    assert times == moved.time[1:].tolist()
    for name in ("time", "snapshot_time"):
        np.testing.assert_allclose(getattr(moved, name) - start, getattr(plain, name), atol=rounding)
    assert moved.readings["time"] == pytest.approx(start + 0.25, abs=rounding)
    assert moved.error_time[[0, -1]].tolist() == [start, start + 1]
    np.testing.assert_allclose([moved.mean, moved.std], [plain.mean, plain.std], atol=rounding)
    np.testing.assert_allclose(moved.regions["ahead"], plain.regions["ahead"], atol=10 * rounding)
    np.testing.assert_allclose(moved.density([0.6]), plain.density([0.6]), atol=100 * rounding)
    assert pkvn.compare(moved, samples=4000)["agrees"]
    assert moved.plot()["series"].axes[0].lines[0].get_xdata()[0] == start


def test_it_resumes_on_other_ranks(tmp_path):
    case = pkvn.read_case(starting_at(0.7), {"grid.frame": "moving", "grid.bounds": [-7, 7]})
    (tmp_path / "case.toml").write_text(as_toml(case.as_dict()))
    pkvn.run(case, out="broken", callback=lambda record: record.time > 1.15)
    resumed, whole = summary_of("case.toml", "--resume", "--out", "broken", ranks=2), pkvn.run(case, out="whole")
    assert resumed["profile"]["sweep_count"] < whole["profile"]["sweep_count"]
    assert pkvn.load("broken").time.tolist() == pkvn.load("whole").time.tolist()
    assert resumed["mean"] == pytest.approx(whole["mean"], abs=1e-9)


def test_python_functions_and_steps_by_hand_have_the_true_time():
    def field(a, t):
        assert 50 <= t <= 51
        return -a + (t - 50) ** 2

    case = starting_at(50, model={"field": field, "variables": ["x"]}, measurements=[])
    with pkvn.Simulation(case) as simulation:
        assert simulation.record.time == 50
        assert simulation.advance(50.35).mean[0] == pytest.approx(0.35**2 - 0.7 + 2 - np.exp(-0.35), abs=1e-6)
        assert simulation.observe("x", 0.7, 0.5, time=50.5).time == 50.5
        with pytest.raises(pkvn.InputError, match="present, 50.5, to time.end = 51"):
            simulation.advance(0.6)


def test_advice_gives_true_times():
    case = starting_at(50, model={"equations": ["x' = -6 x"]}, measurements=[])
    summary = pkvn.run(case)
    assert 50 < summary["trusted_until"] < 51
    assert f"only up to t = {summary['trusted_until']:g}" in " ".join(summary["warnings"])
    assert all(" t = 0" not in each and "time.end = 0" not in each for each in summary["warnings"])


@pytest.mark.parametrize(
    "overrides, words",
    [({"time.end": 49}, "before the start"), ({"time.start": 50.5}, "outside the run's time, from 50.5 to 51")],
)
def test_times_out_of_order_are_refused(overrides, words):
    with pytest.raises(pkvn.InputError, match=words):
        pkvn.read_case(starting_at(50), overrides)
