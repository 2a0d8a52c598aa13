import json
import signal
import time
from pathlib import Path

import pytest
from helpers import SMALL, equations_case, finish, on_ranks, start, warning_of

import pkvn
from pkvn.accuracy import reference
from pkvn.job import recorder, setup
from pkvn.runtime import time_limit
from pkvn.runtime.cancellation import Cancelled

WITH_SLOW_TRAJECTORIES = """
import sys, time
from pkvn.cli import main
from pkvn.job import setup
from pkvn.models.field import Field
setup._LEAST_CHECK_SECONDS = 1e9
fast = Field.with_divergence
Field.with_divergence = lambda *field: lambda *arguments: time.sleep(0.3) or fast(*field)(*arguments)
sys.exit(main(sys.argv[1:]))
"""


def test_a_guess_at_the_disk_does_not_stop_a_run(command, monkeypatch):
    monkeypatch.setattr(recorder, "_SLOW_DISK_BYTES_PER_SECOND", 1.0)
    status, out, _ = command("run", *SMALL, "--resume", "--out", "out", "--walltime", "1h", "--json")
    assert status == 0
    assert json.loads(out)["l2_error"]
    assert Path("out/checkpoint-00000001.h5").exists()


@pytest.mark.parametrize("ranks, how", [(2, "signal"), (None, "time limit")])
@pytest.mark.slow
def test_the_estimate_shows_that_it_runs_and_can_be_stopped(ranks, how):
    words = ("run", *SMALL, "--out", "out", "--json", *["--walltime=12"] * (how == "time limit"))
    process = start("-c", WITH_SLOW_TRAJECTORIES, *words, ranks=ranks)
    assert any("estimating l2_error" in line for line in process.stderr)
    if how == "signal":
        process.send_signal(signal.SIGUSR1)
    summary = json.loads(finish(process, 60).stdout)
    assert (process.returncode, summary["status"], summary["l2_error"]) == (0, "complete", None)
    assert how in warning_of(summary, "no-error-estimate")
    assert Path("out/checkpoint-00000025.h5").exists()


def test_a_long_estimate_is_given_up_and_a_resume_finishes_it(monkeypatch):
    monkeypatch.setattr(setup, "_LEAST_CHECK_SECONDS", 0.0)
    monkeypatch.setattr(time_limit, "_FIRST_REPORT_SECONDS", 0.0)

    def slow(a):
        time.sleep(0.002)
        return [a[1], -a[0]]

    case = pkvn.read_case(equations_case(["x' = 0", "y' = 0"], 40), {"model": {"kind": "function", "field": slow}})
    first, second = (pkvn.run(case, out="out", resume=resume) for resume in (False, True))
    assert first["l2_error"] is None
    assert first["warning_codes"][-1] == "no-error-estimate"
    assert second["l2_error"] < 0.01
    assert second["profile"]["sweep_count"] == 0


def test_an_accuracy_that_could_not_be_checked_is_not_called_complete(monkeypatch):
    def cut_short(*_):
        raise Cancelled(time_limit.Stop.WALLTIME)

    monkeypatch.setattr(reference.Characteristics, "values", cut_short)
    summary = pkvn.run(equations_case(["x' = y", "y' = -x"], 40, 8), accuracy=0.05)
    assert summary["status"] != "complete"
    assert "no-error-estimate" in summary["warning_codes"]


def test_one_rank_can_call_off_work_that_another_has_finished():
    assert on_ranks(3, "programs.votes.outcomes") == [[None, 7, "RunError"]] * 3
