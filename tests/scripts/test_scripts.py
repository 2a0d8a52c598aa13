import json
import os
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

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


@from_our_environment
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
