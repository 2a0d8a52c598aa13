"""pkvn's side of the noisy benchmark, on one rank.

Run as ``python -m pkvn.studies.benchmark.noise_timing MODES TARGET ROUNDS``; prints JSON.
"""

import json
import math
import sys
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

from pkvn.api import Simulation, run
from pkvn.case.reader import read_case
from pkvn.case.schema import Case
from pkvn.runtime import startup
from pkvn.studies.benchmark import noise_problem as problem
from pkvn.studies.benchmark.noise_report import coarsest

_STEP = 0.03125  # whose error is about half of the target in four variables
_HALF_WIDTH = problem.HALF_WIDTH + 0.3  # a cell more than the peers', for the layer
_TIMED_STEPS = 2
_FIRST_POINTS = 14
_WIDE = 0.5  # a start for which the step is not halved


def _case(modes: int) -> Case:
    turn, names = problem.rotation(modes), [f"a{j + 1}" for j in range(modes)]
    wells = [" + ".join(f"({c:.17g}) {name}" for c, name in zip(column, names) if c) for column in turn.T]
    equations = [
        f"{name}' = {name} - " + " - ".join(f"({c:.17g}) ({y})^3" for c, y in zip(row, wells) if c)
        for name, row in zip(names, turn)
    ]
    start = {"mean": (turn @ np.full(modes, problem.MEAN)).tolist(), "sigma": problem.SIGMA}
    model = {"equations": equations, "noise": problem.NOISE}
    return read_case({"model": model, "initial": start, "time": {"end": problem.END}})


def _on_grid(case: Case, points: int) -> Case:
    grid = {"points": points, "order": "spectral", "layer": 1, "bounds": [-_HALF_WIDTH, _HALF_WIDTH]}
    return read_case(case, {"grid": grid, "time.step": _STEP, "solver": {"engine": "stencil", "tolerance": 1e-6}})


def _solve(case: Case) -> dict[str, Any]:
    began = perf_counter()
    with Simulation(case) as simulation:
        stepping = perf_counter()
        simulation.advance(problem.END)
        ended, grid = perf_counter(), simulation.case.grid
        axes = [np.linspace(low, high, n, endpoint=False) for (low, high), n in zip(np.array(grid.bounds), grid.points)]
        error = problem.error_of(axes, simulation.block()[1] ** 2)
    return {"error": error, "steps": ended - stepping, "total": ended - began}


def _added_share(case: Case, rounds: int) -> float:
    """Of a step at the default tolerance, with and without the noise in turn."""
    case = read_case(case, {"solver.tolerance": None, "initial.sigma": _WIDE, "time.end": 1e3})
    seconds: tuple[list[float], list[float]] = [], []
    with Simulation(case) as noisy, Simulation(read_case(case, {"model.noise": None})) as plain:
        for _ in range(rounds):
            for simulation, times in zip((noisy, plain), seconds):
                began = perf_counter()
                for _ in range(_TIMED_STEPS):
                    simulation.step()
                times.append(perf_counter() - began)
    return median(seconds[0]) / median(seconds[1]) - 1


def time_noise(modes: int, target: float, rounds: int) -> dict[str, Any]:
    case = _case(modes)
    with startup.one_blas_thread():
        found = coarsest(lambda points: _solve(_on_grid(case, points)), target, _FIRST_POINTS, math.inf)
        added = _added_share(_on_grid(case, found["points"]), rounds)
    unaided = run(case, accuracy=target)
    seconds = unaided["seconds"]["total"] if unaided["status"] == "complete" else None
    return {**found, "with --accuracy": seconds, "noise / step": added}


if __name__ == "__main__":
    print(json.dumps(time_noise(int(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))))
