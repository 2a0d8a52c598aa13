import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from helpers import ROOT, SMALL, finish, from_our_environment, start, wait_for


def hear_ctrl_c():
    """A background job inherits SIGINT as ignored, and a shell cannot undo that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_a_built_wheel_runs_its_bundled_cases_outside_the_checkout(tmp_path):
    shutil.copytree(ROOT / "pkvn", "source/pkvn")
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    build = subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", "./source"],
        capture_output=True,
        timeout=300,
    )
    assert build.returncode == 0, build.stderr
    with zipfile.ZipFile(next(Path().glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert "pkvn = pkvn.cli:main" in next(Path("site").glob("*/entry_points.txt")).read_text()
    code = f"import pkvn.cli as c; assert '/site/' in c.__file__; exit(c.main({['run', 'hm-triad', '--json', *SMALL]}))"
    search = os.pathsep.join([str(tmp_path / "site"), os.environ.get("PYTHONPATH", "")])
    assert json.loads(finish(start("-c", code, env={"PYTHONPATH": search})).stdout)["steps"] == 25


@pytest.mark.slow
@pytest.mark.skipif(not Path("/usr/lib/petscdir").exists(), reason="Debian's PETSc is not installed")
def test_the_documented_install_from_a_git_url_works_first_time(tmp_path):
    shutil.copytree(ROOT / "pkvn", "source/pkvn", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    commit = "git init -q && git add -A && git -c user.name=test -c user.email=test@example.invalid commit -qm test"
    subprocess.run(commit, shell=True, cwd="source", check=True)
    lines = (ROOT / "docs" / "install.md").read_text().split("```text\n")[1].split("```")[0].splitlines()
    script = "\n".join(line for line in lines if not line.startswith("sudo"))
    assert "git+file:///path/to/pkvn" in script
    script = script.replace("/path/to/pkvn", str(tmp_path / "source")).replace("~", str(tmp_path))
    fresh = {
        key: value
        for key, value in os.environ.items()
        if not key.startswith(("PYTHON", "VIRTUAL", "PETSC", "SLEPC", "PMIX"))
    }
    done = subprocess.run(["bash", "-ec", script], env=fresh, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr


@from_our_environment
@pytest.mark.slow
def test_run_script_works_from_any_folder_and_turns_ctrl_c_into_a_checkpoint():
    words = [
        ROOT / "scripts" / "run.sh",
        "-n",
        "3",
        *SMALL,
        "--set",
        "time.end=10000",
        "--out",
        "my results",
        "--json",
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    process = subprocess.Popen(words, env=dict(os.environ), start_new_session=True, preexec_fn=hear_ctrl_c, **pipes)
    wait_for(Path("my results/result.h5").exists, process)
    os.killpg(process.pid, signal.SIGINT)
    done = finish(process)
    assert done.returncode == 75
    assert json.loads(done.stdout)["ranks"] == 3
