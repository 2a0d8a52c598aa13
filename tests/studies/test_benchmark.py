import json

import pytest
from helpers import cli


@pytest.mark.slow
def test_the_benchmark_runs_every_contender_at_equal_accuracy():
    done = cli("benchmark", "--sizes", "16^3", "--sweeps", "7^5:6", "--rounds", 1, "--steps-only", "--json")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert {"mfn, 1", "mfn, 2", "stencil, 2", "untuned MFN, 2", "SciPy, 1", "stream, 1"} <= set(found["ns_per_point"])
    assert {"16^3", "7^5:6"} == set(found["ns_per_point"]["sweep, 2"])
    assert 0 < found["largest_difference"] < 1e-13


@pytest.mark.slow
def test_the_benchmarks_of_noise_and_of_trajectories_reach_their_errors():
    done = cli("benchmark", "--noise", 1, "--sampling", "kepler", "--rounds", 1, "--json")
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    assert found["noise"][0]["error"] <= 0.01
    assert [row["times"] for row in found["sampling"]] == [1, 100]
    assert all(max(row["pkvn's error"], row["SciPy's error"]) < 1e-4 for row in found["sampling"])


@pytest.mark.slow
def test_whole_commands_are_timed_beside_another_checkout(tmp_path):
    other = tmp_path / "other"
    (other / "pkvn").mkdir(parents=True)
    (other / "setup.cfg").touch()
    (other / "pkvn" / "__init__.py").touch()
    (other / "pkvn" / "__main__.py").write_text(
        """print('{"status": "complete", "l2_error": 0.5, "peak_memory_bytes": 7e6}')"""
    )
    done = cli("benchmark", "--commands", "one-variable", "--against", other, "--rounds", 1, "--json")
    assert done.returncode == 0, done.stderr
    (row,) = json.loads(done.stdout)["commands"]
    assert row["l2_error"] < 0.05
    assert (row["its l2_error"], row["its MB"]) == (0.5, 7)
    assert row["times as fast"] == row["its seconds"] / row["seconds"]
    assert "needs a checkout" in cli("benchmark", "--commands", "one-variable", "--against", tmp_path).stderr
