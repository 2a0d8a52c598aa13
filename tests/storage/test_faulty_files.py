import os
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import DATA, SMALL, final_psi, finish, on_ranks, start, summary_of
from programs import faulty_files

import pkvn
from pkvn.storage import writer

RESUME = ("run", *SMALL, "--resume", "--out", "out", "--set=checkpoint.every=1")


def spoilt(fault, rank, *words, **options):
    return on_ranks(2, "programs.faulty_files.command", fault, rank, *words, **options)[0]


@pytest.mark.parametrize("fault", ["read error", "broken library", "stale cache", "old hdf5", "another folder"])
def test_a_checkpoint_that_one_rank_cannot_read_is_not_damage(command, fault):
    command(*RESUME, "--set=time.end=0.04")
    status, _, err = spoilt(fault, 1, *RESUME, "--set=time.end=0.06", env={"PKVN_IO": "serial"})
    assert status == 0
    assert "resuming from checkpoint-00000002.h5" in err
    assert "damaged" not in err
    assert not list(Path("out").glob("*.damaged"))
    result = pkvn.load("out")
    np.testing.assert_allclose(result.psi, final_psi(result.case)[0], rtol=0, atol=1e-13)


@pytest.mark.parametrize("fault", ["read error", "broken library"])
def test_one_that_rank_0_cannot_read_stops_the_run_and_changes_nothing(command, fault):
    command(*RESUME, "--set=time.end=0.04")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    status, _, err = spoilt(fault, 0, *RESUME)
    assert status == 1
    assert "cannot read" in err
    assert "damaged" not in err
    assert "--overwrite" not in err
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    with faulty_files.FAULTS[fault](), pytest.raises(pkvn.InputError, match="cannot read"):
        pkvn.load("out")


@pytest.mark.parametrize("call", ["load('cut.h5')", "read_case('ns-triad', {'model': {'file': 'cut.h5'}})"])
def test_an_error_that_is_kept_to_the_end_does_not_crash_python(call):
    Path("cut.h5").write_bytes((DATA / "format-1" / "result.h5").read_bytes()[:3000])
    keep = "ctypes.pythonapi.Py_IncRef(ctypes.py_object(error)); print(error)"  # as a notebook or a debugger may
    done = finish(start("-c", f"import ctypes, pkvn\ntry: pkvn.{call}\nexcept pkvn.InputError as error: {keep}"))
    assert done.returncode == 0, done.stderr
    assert "cut.h5" in done.stdout


def test_without_locks_psi_is_saved_through_rank_0():
    if not on_ranks(2, "team.has_parallel_hdf5")[0]:
        pytest.skip("this h5py has no MPI")
    status, _, err = spoilt("no locks", 1, *RESUME, "--set=time.end=0.02")
    assert status == 0
    assert "has no file locks" in err
    assert "through rank 0" in err
    assert sorted(os.listdir("out")) == ["checkpoint-00000001.h5", "result.h5", "summary.json"]


def test_psi_is_written_in_long_pieces_however_it_is_split():
    words = ("--set=grid.points=[5,5,5,6000]", "--set=grid.layer=1", "--set=initial.sigma=0.5", "--set=time.end=0")
    words += ("ns-4", "--engine=stencil", "--set=solver.distribution=halo", "--set=output.state=true", "--out=out")
    sizes = on_ranks(3, "programs.faulty_files.writes_of_psi", "run", *words, env={"PKVN_IO": "serial"})[0]
    assert pkvn.load("out").summary["split"] == [1, 1, 1, 3]
    assert sum(sizes) > 6e6
    assert len(sizes) < 400


@pytest.mark.slow
def test_checkpoints_do_not_copy_a_long_history_again_and_still_hold_all_of_it(monkeypatch):
    monkeypatch.setattr(writer, "_SHORT_HISTORY_BYTES", 0)
    words = ("--set=grid.points=24", "--set=output.every=1", "--engine=stencil", "--resume")
    often = ("run", *words, "--set=checkpoint.every=1")
    written = [sum(faulty_files.writes_of_psi(*often, f"--set=time.end={end}", f"--out={end}")) for end in (0.8, 1.6)]
    assert written[1] < 2.2 * written[0]
    assert sorted(os.listdir("0.8"))[:3] == ["checkpoint-00000039.h5", "checkpoint-00000040.h5", "result.h5"]
    with xarray.open_dataset("0.8/checkpoint-00000040.h5", engine="h5netcdf") as data:
        assert data["marginal_a1_a2"].shape == (41, 24, 24)
        assert data["psi"].dims[0] == "axis_a1"
    assert "damaged-checkpoint" not in summary_of(*words, "--set=time.end=1.6", "--out=0.8", ranks=2)["warning_codes"]
    resumed, unbroken = pkvn.load("0.8"), pkvn.load("1.6/checkpoint-00000080.h5")
    for read in (lambda run: run.psi, lambda run: run.mean, lambda run: run.marginal("a1", "a3")):
        np.testing.assert_allclose(read(resumed), read(unbroken), rtol=0, atol=1e-12)
