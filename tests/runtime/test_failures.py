import os
import socket
from pathlib import Path

import pytest
from helpers import ROOT, finish, on_ranks, start

HOST = socket.gethostname()


@pytest.mark.parametrize("where", ["field", "script", "engine"])
def test_an_exception_on_one_rank_ends_them_all(where):
    done = finish(start(ROOT / "tests" / "programs" / "one_rank_fails.py", where, ranks=3), timeout=60)
    assert done.returncode == 1
    assert "only here" in done.stderr


@pytest.mark.parametrize(
    "how, status", [("sys.exit(3)", 3), ("raise SystemExit(4)", 4), ("sys.exit()", 1), ("sys.exit(5) outside", 5)]
)
def test_an_exit_on_one_rank_ends_them_all(how, status):
    done = finish(start(ROOT / "tests" / "programs" / "one_rank_exits.py", how, ranks=2), timeout=60)
    assert done.returncode == status
    assert f"rank 1 (host {HOST}) exited" in done.stderr


def test_a_rank_that_is_done_may_leave_long_before_the_others():
    done = finish(start(ROOT / "tests" / "programs" / "one_rank_exits.py", "done", ranks=2), timeout=60)
    assert (done.returncode, done.stdout.strip()) == (0, "rank 0 finished"), done.stderr


@pytest.mark.parametrize("name, words", [("petsc4py", "run"), ("mpi4py", "run"), ("petsc4py", "doctor")])
def test_a_node_that_cannot_load_a_library_is_named_with_the_cause(name, words):
    Path("broken").mkdir()
    Path(f"broken/{name}.py").write_text("raise ImportError('PETSC_DIR is not set here')")
    # Not by mpiexec's "a : b", on which Open MPI 5.0.7 can crash.
    Path("launch.py").write_text(
        "import os, sys\n"
        "if os.environ.get('OMPI_COMM_WORLD_RANK', os.environ.get('PMI_RANK')) == '1':\n"
        "    os.environ['PYTHONPATH'] = os.path.abspath('broken') + ':' + os.environ['PYTHONPATH']\n"
        "os.execv(sys.executable, [sys.executable, '-m', 'pkvn', *sys.argv[1:]])\n"
    )
    done = finish(start("launch.py", words, ranks=2), timeout=60)
    said = done.stdout + done.stderr
    assert done.returncode == 2
    assert "Traceback" not in said
    assert not os.path.exists("runs")
    assert said.count("PETSC_DIR is not set here") >= 1
    assert HOST in said
    assert "rank 1" in said


def test_mpi_is_asked_only_for_the_threads_that_are_used():
    assert on_ranks(2, "programs.one_rank_exits.is_funneled") == [True, True]
