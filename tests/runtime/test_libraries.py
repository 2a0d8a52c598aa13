import os
import sys
from pathlib import Path

import pytest
from helpers import DATA, ROOT, SMALL, cli, finish, start

on_debians_petsc = pytest.mark.skipif(
    not os.environ.get("PETSC_DIR", "").startswith("/usr/lib/petscdir") or sys.base_prefix != "/usr",
    reason="not Debian's PETSc",
)


@on_debians_petsc
def test_debians_petsc_is_found_without_its_variables_and_a_named_one_is_never_replaced():
    assert cli("run", *SMALL, "--set=time.end=0", env={"PETSC_DIR": "", "SLEPC_DIR": ""}).returncode == 0
    done = cli("run", env={"PETSC_DIR": "/nowhere"})
    assert done.returncode == 2
    assert "cannot load petsc4py" in done.stderr
    assert "PETSC_DIR" in done.stderr


@pytest.mark.parametrize(
    "words", [("-m", "pkvn", "run"), ("-m", "pkvn", "plot", DATA / "format-1"), ("-c", "import pkvn; pkvn.run()")]
)
def test_a_module_for_another_numpy_gets_the_doctors_advice(tmp_path, words):
    Path("h5py.py").write_text("raise ValueError('numpy.dtype size changed, may indicate binary incompatibility')")
    done = finish(start(*words, env={"PYTHONPATH": f"{tmp_path}:{ROOT}"}))
    assert "pip install 'numpy<2'" in done.stderr
    assert ("Traceback" in done.stderr) == (words[0] == "-c")
