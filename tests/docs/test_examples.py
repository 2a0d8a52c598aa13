"""The manual's examples run as they are written, but for the long ones, which are shrunk."""

import os
import re
import sys
from pathlib import Path

import pytest
from helpers import ROOT, finish, start

import pkvn
from pkvn.case.keys import described_keys
from pkvn.case.reader import tomllib

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SCRIPTS = {path.stem: path for path in sorted((ROOT / "docs" / "gallery").iterdir()) if path.suffix in (".py", ".sh")}
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
# By page or script: what stands there, and what is run in its place.
SHRUNK = {
    "README": {"scripts/test.sh": "scripts/test.sh -q -n 0 -k test_one_blas_thread tests/runtime", "-n 64": "-n 3"},
    "paper": {"paper.py": "paper.py --help"},  # tests/studies/paper runs all of it
    "checking": {"--orders 2 4": "--orders 2 --points 12 16 20", "domain ns-triad": "domain ns-triad --margins 3 5"},
    "scaling": {"ns-4": "ns-triad", "--ranks 1 2 4": "--ranks 1 2 --mode strong --engine mfn"},
    "quantum": {"points=64": "points=8", "points=16": "points=8", "--substeps 2 --rounds 7": "--substeps 1 --rounds 2"},
    "triad.py": {'"grid.points": 64': '"grid.points": 32'},
    "twenty_modes.py": {'"stencil"}': '"stencil", "grid.degree": 4, "time.end": 0.25}'},
    "noisy_lorenz.py": {'"end": 2.5': '"end": 0.05'},
    "filtering.py": {"np.arange(301)": "np.arange(31)"},
    "sweep.py": {"1.0, 7)": "1.0, 2)", '"end": 2.5': '"end": 1.0'},
    "scaling.sh": {"ns-4": "ns-triad", "--ranks 1 2": "--ranks 1 2 --mode strong --engine stencil"},
}


def shrunk(name, text):
    for long, short in SHRUNK.get(name, {}).items():
        assert long in text
        text = text.replace(long, short)
    return text


def blocks(text):
    return re.findall(r"^```(\w+)\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def run_shell(script):
    """In a scratch folder that has the checkout's drivers and scripts."""
    script = re.sub(
        r"^(.*?) +# exits with status (\d+)$", r"(\1 && exit 9 || test $? = \2)", script, flags=re.MULTILINE
    )
    script = re.sub(r"(?<![\w/])(drivers|scripts)/", rf"{ROOT}/\1/", script)
    prelude = f'pkvn() {{ python -m pkvn "$@"; }}; set -e\n{script.replace(" pkvn run", " python -m pkvn run")}'
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launch = "import os, sys; os.execvp('bash', ['bash', '-c', sys.argv[1]])"  # for the environment that `start` gives
    clean = {name: "" for name in os.environ if name.startswith("PYTEST_")}
    done = finish(start("-c", launch, prelude, env={"PATH": path, **clean}), timeout=600)
    assert done.returncode == 0, f"{script}\n{done.stdout[-2000:]}\n{done.stderr[-2000:]}"
    return done.stdout


def check_output(shown, printed):
    """Each line's numbers must be those of the line with its label, to a tenth of any small error or to its digits."""
    for line in shown.splitlines():
        label, values = line.split("  ", 1)
        (found,) = (each.removeprefix(label) for each in printed.splitlines() if each.startswith(f"{label}  "))
        for index, (expected, number) in enumerate(zip(re.findall(NUMBER, values), re.findall(NUMBER, found))):
            is_an_error = label in ("P_lost", "l2_error") or index
            assert float(number) == pytest.approx(float(expected), rel=0.3 if is_an_error else 2e-3), (line, found)


def test_a_wrong_number_in_an_output_block_is_caught():
    check_output("P(a)  0.328 +- 0.0002", "P(a)    0.32801 +- 0.00021\n")
    with pytest.raises(AssertionError):
        check_output("P(a)  0.33", "P(a)    0.32801 +- 0.00021\n")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name, path in PAGES.items() if re.search("```(sh|python)", path.read_text())]
)
def test_a_pages_examples_run(name):
    printed, program = "", []
    for language, text in blocks(shrunk(name, PAGES[name].read_text())):
        if language in ("toml", "csv") and (file := re.match(r"# (\S+)\n", text)):
            Path(file[1]).write_text(text)
        elif language == "sh":
            printed = run_shell(text)
        elif language == "output":
            check_output(text, printed)
        elif language == "python":
            program.append(text)
    if program:
        done = finish(start("-c", "\n".join(program)))
        assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_gallery_script_draws_its_picture(name):
    path = SCRIPTS[name]
    text = shrunk(path.name, path.read_text())
    if path.suffix == ".sh":
        run_shell(text)
    else:
        done = finish(start("-c", text))
        assert done.returncode == 0, done.stderr
    assert Path(f"{name}.png").stat().st_size > 10_000
    assert f"](gallery/{name}.png)\n\n[{path.name}](gallery/{path.name})" in PAGES["gallery"].read_text()


def test_every_piece_of_a_case_is_valid():
    Path("log.csv").write_text("time, outside, heater\n0, 1, 0\n9, 2, 1\n")
    rest = {"model": {"equations": ["x' = v", "v' = -x"]}, "initial": {"mean": [0, 0], "sigma": 1}, "time": {"end": 5}}
    pieces = [text for path in PAGES.values() for language, text in blocks(path.read_text()) if language == "toml"]
    assert len(pieces) > 5
    for text in pieces:
        pkvn.read_case({**rest, **tomllib.loads(text)})


def test_every_key_is_described_and_the_manual_names_no_other(command):
    sections = {name: key.annotation for name, key in pkvn.Case.model_fields.items()}
    keys = {f"{name}.{key}" for name, each in sections.items() for key in getattr(each, "model_fields", ())}
    described = {key for key, _, meaning in described_keys() if meaning}
    assert keys - described == {"model.doubts"}  # which only the reader sets
    manual = "".join(path.read_text() for path in PAGES.values())
    assert set(re.findall(r"`((?:model|initial|grid|time|solver|output|checkpoint)\.\w+)[` ]", manual)) <= described
    assert re.search(r"^solver.tolerance +1e-14 +The relative", command("cases", "--keys")[1], re.MULTILINE)
