import json
from pathlib import Path

import pytest
from helpers import ROOT, cli, team_command


def test_a_healthy_stack_passes_its_self_test():
    done = cli("doctor", "--json")
    topics = {finding["topic"] for finding in json.loads(done.stdout)["findings"]}
    assert done.returncode == 0, done.stdout
    assert topics >= {
        "MPI",
        "launcher",
        "PETSc and SLEPc",
        "scalars",
        "indices",
        "BLAS",
        "parallel HDF5",
        "self-test, mfn",
    }


def test_it_still_works_when_petsc4py_cannot_be_imported(tmp_path):
    Path("petsc4py.py").write_text("raise ImportError('libpetsc.so: cannot open shared object file')")
    broken = {"PYTHONPATH": f"{tmp_path}:{ROOT}"}
    done = cli("doctor", env=broken)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    assert "PROBLEM petsc4py" in done.stdout
    assert "fix: a library" in done.stdout
    run = cli("run", env=broken)
    assert run.returncode == 2
    assert "pkvn doctor" in run.stderr


def test_a_launcher_that_starts_separate_processes_is_found_out():
    launcher = Path("foreign").absolute()
    launcher.write_text('#!/bin/sh\nshift 2\nPMI_SIZE=2 PMI_RANK=0 exec "$@"\n')
    launcher.chmod(0o755)
    done = cli("doctor", "--launcher", launcher)
    assert done.returncode == 2
    assert "belongs to another MPI" in done.stdout


@pytest.mark.slow
def test_under_a_launcher_it_checks_the_job_that_it_is_in():
    status, out, _ = team_command("doctor", "--json", ranks=3)
    found = {finding["topic"]: finding["found"] for finding in json.loads(out)["findings"]}
    assert status == 0
    assert found["nodes"].startswith("3 ranks on")
    assert "3 ranks match" in found["self-test, stencil"]
