import json
import os
import re
import shutil
import signal
from collections import namedtuple
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import ROOT, SMALL, cli, finish, start, summary_of, wait_for, warning_of

import pkvn

KEEP = ("--set", "output.state=true", "--set", "output.every=4", "--set", "regions.up=a1 > 1")
RESUME = (*SMALL, *KEEP, "--resume", "--out", "out")
ENDLESS = (*SMALL, "--set", "time.end=10000", "--out", "out")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    out = tmp_path_factory.mktemp("unbroken")
    summary_of(*SMALL, *KEEP, "--set", "time.end=0.4", "--out", out)
    return pkvn.load(out)


def assert_same_run(expected):
    result = pkvn.load("out")
    for name in ("time", "frame_time", "p_ret", "p_lost", "mean", "covariance", "psi"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=0, atol=1e-12, err_msg=name)
    np.testing.assert_allclose(result.regions["up"], expected.regions["up"], rtol=0, atol=1e-12)
    np.testing.assert_allclose(result.marginal("a2", "a3"), expected.marginal("a2", "a3"), rtol=0, atol=1e-12)
    assert result.summary["l2_error"] == pytest.approx(expected.summary["l2_error"], abs=1e-10)


def test_a_run_goes_on_to_a_later_end_on_other_ranks_and_the_other_engine(unbroken):
    summary_of(*RESUME, "--set", "time.end=0.16", ranks=2)
    summary_of(*RESUME, "--set", "time.end=0.4", "--engine", "stencil", ranks=3)
    assert_same_run(unbroken)
    assert summary_of("--resume", "--out", "out")["profile"]["sweep_count"] == 0
    assert_same_run(unbroken)


@pytest.mark.slow
def test_killed_at_random_moments_it_ends_like_an_unbroken_run():
    done = finish(start(ROOT / "scripts" / "kill_test.py", "--kills", "3"))
    assert done.returncode == 0, done.stdout + done.stderr


def flip_a_bit(path, dataset):
    with h5py.File(path) as file:
        offset = file[dataset].id.get_offset() + 24
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    "damage",
    [
        lambda p: flip_a_bit(p, "psi"),
        lambda p: flip_a_bit(p, "p_lost"),
        lambda p: os.truncate(p, p.stat().st_size // 2),
    ],
    ids=["psi", "series", "cut short"],
)
def test_a_damaged_checkpoint_falls_back_with_a_warning(command, unbroken, damage):
    command("run", *RESUME, "--set", "time.end=0.24", "--set", "checkpoint.every=4", "--set", "output.state=false")
    older, newest = sorted(Path("out").glob("checkpoint-*"))
    damage(newest)
    shutil.copytree("out", "hopeless")
    status, out, _ = command("run", *RESUME, "--set", "time.end=0.4", "--json")
    assert status == 0
    assert re.search(f"{newest.name}.*{older.name}", warning_of(json.loads(out), "damaged-checkpoint"))
    assert_same_run(unbroken)
    damage(Path("hopeless", older.name))
    status, _, err = command("run", *RESUME, "--out", "hopeless")
    assert status == 2
    assert "no whole checkpoint" in err
    assert pkvn.load("hopeless").time[-1] == 0.24
    assert "--overwrite" not in err


@pytest.mark.parametrize(
    "setting, expected",
    [
        ("model.damping=0.2", "model.damping was 0.1, now 0.2"),
        ("grid.points=12", "grid.points was [12, 11, 13], now [12, 12, 12]"),
        ("time.step=0.01", "time.step was 0.02"),
        ("regions.down=a1 < 1", "regions.down was not set"),
        ("time.end=0.02", "past time.end"),
    ],
)
def test_a_changed_case_is_refused_by_name(command, setting, expected):
    command("run", *RESUME, "--set", "time.end=0.04")
    status, _, err = command("run", *RESUME, "--set", setting)
    assert status == 2
    assert expected in err
    assert pkvn.load("out").summary["steps"] == 2


def test_a_later_end_keeps_the_fitted_box(command):
    words = ("run", *RESUME, "--set", "grid.bounds=fit", "--json")
    first, second = (json.loads(command(*words, "--set", f"time.end={end}")[1]) for end in (0.1, 1.0))
    assert second["bounds"] == first["bounds"]
    assert second["steps"] == 50
    Path("out/result.h5").write_text("junk")
    assert command("run", "--resume", "--out", "out", "--set", "time.end=1.1", "--set", "output.state=false")[0] == 0
    assert pkvn.load("out").psi.time == 1.1
    assert json.loads(command(*words, "--set", "time.end=1.2")[1])["bounds"] == first["bounds"]


@pytest.mark.parametrize(
    "number, ranks",
    [
        (signal.SIGUSR1, 3),
        (signal.SIGTERM, None),
        *(pytest.param(each, None, marks=pytest.mark.slow) for each in (signal.SIGUSR1, signal.SIGINT)),
    ],
)
def test_a_signal_ends_in_a_checkpoint_and_status_75(number, ranks):
    process = start("-m", "pkvn", "run", *ENDLESS, ranks=ranks)
    wait_for(Path("out/result.h5").exists, process)
    assert pkvn.load("out").summary is None
    process.send_signal(number)
    assert finish(process).returncode == 75
    summary = pkvn.load("out").summary
    assert summary["status"] == "stopped"
    assert summary["l2_error"] is None
    assert Path(f"out/checkpoint-{summary['steps']:08d}.h5").exists()


@pytest.mark.slow
def test_walltime_stops_and_timed_checkpoints_keep_two():
    done = cli("run", *ENDLESS, "--walltime", "5", "--set", "checkpoint.seconds=1e-6", ranks=2)  # at every step
    assert done.returncode == 75
    assert "--resume" in done.stderr
    steps = pkvn.load("out").summary["steps"]
    # On a very slow machine the limit passes during set-up, and there is one step only.
    assert len(list(Path("out").glob("checkpoint-*"))) == min(2, steps)


@pytest.mark.slow
def test_a_running_job_can_be_plotted_but_not_joined(command):
    process = start("-m", "pkvn", "run", *ENDLESS, "--set", "checkpoint.seconds=0.2")
    try:
        wait_for(Path("out/result.h5").exists, process)
        assert command("plot", "out")[0] == 0
        status, _, err = command("run", *ENDLESS, "--overwrite")
        assert status == 2
        assert f"process {process.pid}" in err
    finally:
        process.kill()
        finish(process)


def test_a_full_disk_leaves_the_last_checkpoint(command, monkeypatch, unbroken):
    command("run", *RESUME, "--set", "time.end=0.16")
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: namedtuple("Usage", "total free")(10**9, 10))
        status, _, err = command("run", *RESUME, "--set", "time.end=0.4")
    assert status == 1
    assert "make room" in err
    assert pkvn.load("out").time[-1] == 0.16
    assert command("run", *RESUME, "--set", "time.end=0.4")[0] == 0
    assert_same_run(unbroken)


def test_a_write_that_fails_half_way_ends_all_ranks_and_leaves_no_stump():
    limited = (
        "import resource, sys; from pkvn import cli; from pkvn.runtime import startup; startup.start(); "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (400_000, 400_000)); sys.exit(cli.main(sys.argv[1:]))"
    )
    words = ("run", "--set", "checkpoint.every=2", "--out", "out")
    done = finish(start("-c", limited, *words, ranks=2, env={"PKVN_IO": "serial"}), timeout=60)
    assert done.returncode == 1
    assert done.stderr.count("cannot write") == 1
    assert os.listdir("out") == ["result.h5"]
    assert pkvn.load("out").p_ret[0] == pytest.approx(1)
