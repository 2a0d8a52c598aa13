import os
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL, cli

from pkvn import InputError
from pkvn.runtime import startup


@pytest.mark.parametrize(
    "words, expected",
    [
        (["--set", "grid.pionts=9"], "did you mean 'points'"),
        (["--set", "gird.points=9"], "did you mean 'grid'"),
        (["--set", "time.points=9"], "did you mean 'grid.points'"),
        (["--set", "points"], "section.key=VALUE"),
        (["--set", "grid.points=[9,"], "not a valid TOML list"),
        (["--set", "grid.points=[9,9]"], "grid.points has 2 values"),
        (["--set", "grid.points=true"], "needs a number"),
        (["--set", "grid.points=9.5"], "whole number"),
        (["--set", "initial.mean=[1,2]"], "initial.mean has 2 values"),
        (["--set", "initial.sigma=nan"], "initial.sigma[0] must be a finite number"),
        (["--set", "initial.sigma=1e-9"], "zero at every node"),
        (["--set", "initial.covariance=[[1]]"], "found covariance, mean, sigma"),
        (["--set", "time.step=0"], "time.step must be greater than 0"),
        (["--set", "time.step=1e-300"], "raise time.step"),
        (["--set", "model.kind=navier"], "did you mean 'navier-stokes'"),
        (["--set", "model.kind=euler"], "Euler has no damping"),
        (["--set", "model.forcing=[1]"], "model.forcing has 1 values"),
        (["--set", "model.wavevectors=[[1,0],[0,0],[1,1]]"], "wavevectors[1] is zero"),
        (["--set", "model.wavevectors=[[1,0],[1,1],[-1,0]]"], "k and -k are one mode"),
        (["--set", "model.wavevectors=[[1,0,0]]"], "wavevectors[0] has 3 values but needs 2"),
        (["--set", "model.damping=1e12"], "cells in one step"),
        (["--set", "grid.order=5"], "one of 2, 4"),
        (["--set", "grid.points=4"], "grid.order = 4 needs at least 5"),
        (["--set", "grid.layer=20"], "grid.layer = 20 needs at least 41"),
        (["--set", "grid.bounds=[2,3]"], "the start is outside the box"),
        (["--set", "grid.bounds=[3,-3]"], "low first"),
        (["--set", "grid.bounds=[[-3,nan]]"], "grid.bounds[0][1] must be a finite number"),
        (["--set", "grid.points=100000"], "--engine stencil would need"),
        (["--set", "regions.up=a1 + 1"], "must be comparisons"),
        (["--set", "observables.log=log(a2)"], "observables.log is not finite at a1 = -1.9, a2 = -1.9"),
        (["--set", "observables.+cmd=a2"], "rename '+cmd'"),
        (
            [
                "linear-tail",
                "--set",
                "grid.bounds=[-2,2]",
                "--set",
                'model.equations=["x\' = v", "v\' = 1/x"]',
            ],
            "v' is not finite at x = 0",
        ),
        (["ns-traid"], "did you mean 'ns-triad'"),
        (["--engine", "stensil"], "did you mean 'stencil'"),
        (["--set", "solver.distribution=transposed"], "did you mean 'transpose'"),
        (["--set", "grid.frame=movng"], "did you mean 'moving'"),
        (["--set", "grid.frame=moving", "--set", "grid.bounds=[0,2]"], "count standard deviations"),
        (["--set", "grid.frame=moving", "--set", "initial={density='1'}"], "give initial.bounds"),
        (["--set", "initial={density='t'}", "--set", "grid.bounds=[0,2]"], "cannot depend on t"),
        (["--set", "model.forcing=['a1', 0, 0]"], "may depend on t and parameters only"),
        (["--set", "output.marginals=['b']"], "output.marginals: the model has no variable 'b'"),
        (["--set", "grid.order=spectral", "--set", "grid.points=2000"], "use at most 1024"),
        (["--set", "grid.order=spectral", "--set", "solver.distribution=halo"], "has no halos"),
        (["--overwirte"], "did you mean '--overwrite'"),
        (["-json"], "two dashes"),
        (["--walltime", "soon"], "11:30:00"),
        (["--resume"], "needs the --out"),
        (["--out", "/proc/results"], "cannot write to the folder"),
    ],
    ids=lambda value: value[-1][:30] if isinstance(value, list) else "",
)
def test_bad_input_gets_status_2_and_one_message_and_leaves_nothing(command, words, expected):
    status, out, err = command("run", *words)
    assert (status, out) == (2, "")
    assert err.startswith("pkvn: error: ")
    assert err.count("\n") == 1
    assert expected in err
    assert not list(Path().glob("runs/*"))


def test_a_grid_beyond_the_index_width_gives_the_numbers(command):
    startup.start()
    from petsc4py import PETSc

    _, _, err = command("run", "--set", "grid.points=20000", "--engine", "stencil")
    is_narrow = np.dtype(PETSc.IntType).itemsize == 4
    assert "of memory" in err
    assert ("8,000,000,000,000 grid points, beyond the 2,147,483,647" in err) == is_narrow


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
def test_another_scalar_type_is_refused(scalar):
    with pytest.raises(InputError, match="real double precision"):
        startup.check_scalars(scalar)


@pytest.mark.parametrize(
    "words, expected",
    [
        (["--set", "grid.points=8", "--set", "solver.distribution=halo"], "Use 4 or 6 ranks"),
        (["--set", "grid.pionts=8"], "'points'"),
        (["--nonsense"], "--nonsense"),
    ],
)
def test_under_mpiexec_one_rank_speaks(words, expected):
    done = cli("run", *words, ranks=5)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert done.stderr.count("pkvn: error") == 1
    assert expected in done.stderr


def test_a_launcher_from_another_mpi_is_refused():
    done = cli("run", env={"PMI_SIZE": "4", "PMI_RANK": "0"})
    assert done.returncode == 2
    assert "rank 0 of 1" in done.stderr
    assert not os.listdir()


def test_results_are_never_replaced_unasked_nor_by_a_run_that_is_refused(command):
    assert command("run", *SMALL, "--out", "out", "--set", "output.state=true")[0] == 0
    Path("out/notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    status, _, err = command("run", "--out", "out")
    assert status == 2
    assert "--overwrite" in err
    assert command("run", "--out", "out", "--overwrite", "--set", "observables.bad=1/(a1 - a1)")[0] == 2
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before
    assert command("run", *SMALL, "--out", "out", "--overwrite")[0] == 0
    assert sorted(os.listdir("out")) == ["notes.txt", "result.h5", "summary.json"]
