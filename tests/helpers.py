"""Starting pkvn as users do, and small cases to give it."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import team

import pkvn

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "data"
NUMBERS = ("p_ret", "p_lost", "mean", "std", "z", "energy")
SMALL = (
    "--set",
    "grid.points=[12,11,13]",
    "--set",
    "grid.layer=2",
    "--set",
    "initial.sigma=0.4",
    "--set",
    "grid.margin=3",
)
from_our_environment = pytest.mark.skipif(
    not Path(sys.prefix, "checkout").exists(), reason="not an environment of scripts/setup.sh"
)


def start(*words, ranks=None, env=None, **options):
    """Python with these arguments, under a real mpiexec if ``ranks`` is given."""
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH", "")]),
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        **(env or {}),
    }
    launch = ["mpiexec", "-n", str(ranks)] if ranks else []
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        [*launch, sys.executable, *map(str, words)], env=environment, text=True, **{**streams, **options}
    )


def finish(process, timeout=300):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def cli(*words, **options):
    return finish(start("-m", "pkvn", *words, **options))


def launched_summary(*words, **options):
    """From a launch of its own, of the user's own command line."""
    done = finish(start(ROOT / "drivers" / "run.py", "--json", *words, **options))
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def summary_of(*words, ranks=None, env=None):
    status, out, err = team_command("run", "--json", *words, ranks=ranks, env=env)
    assert status == 0, err
    return json.loads(out)


def team_command(*words, ranks=None, env=None):
    """Rank 0's status, stdout and stderr."""
    return on_ranks(ranks or 1, "team.command", *map(str, words), env=env)[0]


def on_ranks(ranks, function, *arguments, env=None):
    """Every rank's result of "module.function", from a standing MPI job."""
    return team.call(start, ranks, function, arguments, env or {})


def wait_for(condition, process, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def assert_same_numbers(first, second, tolerance, keys=NUMBERS):
    for key in keys:
        np.testing.assert_allclose(first[key], second[key], rtol=0, atol=tolerance, err_msg=key)


def warning_of(summary, code):
    """The sentence of the first warning with this code, which must be there."""
    assert code in summary["warning_codes"], summary["warnings"]
    return summary["warnings"][summary["warning_codes"].index(code)]


def advice_in(warning):
    """The change with which a warning ends, as an override."""
    match = re.search(r"set ([\w.]+) = (.+)\.$", warning)
    return {match[1]: json.loads(match[2])} if match else {}


def equations_case(equations, points, order=4, *, half=2.0, sigma=0.4, layer=2, step=0.05, end=0.1, **sections):
    modes = len(equations)
    return pkvn.read_case(
        {
            "model": {"kind": "equations", "equations": equations},
            "initial": {"mean": [0.3 - 0.1 * j for j in range(modes)], "sigma": sigma},
            "grid": {
                "points": points,
                "order": order,
                "layer": layer,
                "bounds": [[-half, half + 0.1 * j] for j in range(modes)],
            },
            "time": {"step": step, "end": end},
            **sections,
        }
    )


def final_psi(case, overrides=None):
    with pkvn.Simulation(pkvn.read_case(case, overrides)) as simulation:
        while not simulation.finished:
            simulation.step()
        return simulation.block()[1], simulation.record


def whole_psi(simulation, blocks):
    """From every rank's blocks, which must cover the grid once."""
    comm = simulation.psi.comm.tompi4py()
    psi, owners = np.zeros((2, *simulation.case.grid.points))
    for place, values in blocks:
        psi[place], owners[place] = values, owners[place] + 1
    assert (comm.allreduce(owners) == 1).all()
    return comm.allreduce(psi)


def shared_final_psi(case, overrides):
    """As ``final_psi``, on any number of ranks."""
    with pkvn.Simulation(pkvn.read_case(case, overrides)) as simulation:
        while not simulation.finished:
            simulation.step()
        return whole_psi(simulation, simulation.blocks()), simulation.record
