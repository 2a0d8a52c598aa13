"""The computations of Jemcov and Morris's paper, repeated."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pkvn.accuracy import statistics
from pkvn.accuracy.characteristics import exact_amplitude
from pkvn.case.reader import read_case
from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.trajectories import Ensemble
from pkvn.job.destination import Destination
from pkvn.job.lifecycle import run_job
from pkvn.problem.building import build_problem
from pkvn.problem.definition import Problem
from pkvn.result import Result, load
from pkvn.runtime.failures import on_root
from pkvn.runtime.messages import note
from pkvn.storage import files
from pkvn.studies import refinement
from pkvn.studies.compare import compare_with

TRIADS = ("ns-triad", "euler-triad", "hm-triad")
COARSE = {"grid.points": 28, "time.end": 1.5, "output.every": 5}


@dataclass(frozen=True)
class Reproduction:
    problems: dict[str, Problem]
    results: dict[str, Result]
    """The three triads, and "coarse", the long run at M = 28."""
    comparisons: dict[str, dict[str, Any]]
    exact: dict[str, dict[str, float]]
    """Each triad's final statistics by quadrature over trajectories."""
    norm_times: np.ndarray
    norm_ratios: dict[str, np.ndarray]
    convergence: dict[str, Any]
    domain: dict[str, Any]
    sampled_energy: float
    exact_peaks: int


def reproduce(folder: Path, engine: str, comm: Any) -> Reproduction:
    cases = {name: read_case(name, {"solver.engine": engine}) for name in TRIADS}
    problems = {name: build_problem(case) for name, case in cases.items()}
    navier_stokes = cases["ns-triad"]
    cases["coarse"] = read_case(navier_stokes, COARSE)
    results, comparisons, exact = {}, {}, {}
    for name, case in cases.items():
        note(comm, f"running {name}")
        run_job(case, comm, Destination(folder / name, overwrite=True))
        results[name] = on_root(comm, lambda name=name: load(folder / name))  # type: ignore[misc]
    for name, problem in problems.items():
        note(comm, f"following 100,000 trajectories of {name}")
        comparisons[name] = compare_with(results[name], results[name].case, 100_000, 0, comm)
        if comm.rank == 0:
            files.write_json(folder / name / files.COMPARISON, comparisons[name])
        exact[name] = _final(problem, statistics.hermite_batches(problem.start, 16), comm)  # type: ignore[arg-type]
    note(comm, "following 1,000,000 trajectories of ns-triad")
    million = statistics.random_batches(problems["ns-triad"].start, 10**6, 0)
    times = np.linspace(0, 1, 51)
    return Reproduction(
        problems,
        results,
        comparisons,
        exact,
        times,
        {name: _worst_norm_ratio(problem, times) for name, problem in problems.items()},
        sampled_energy=_final(problems["ns-triad"], million, comm)["energy"],
        convergence=refinement.convergence(navier_stokes, (16, 20, 24, 28, 32, 40), (2, 4), None, comm),
        domain=refinement.domain(navier_stokes, range(2, 9), None, comm),
        exact_peaks=_exact_peaks(0.9),
    )


def _final(problem: Problem, batches: statistics.Batches, comm: Any) -> dict[str, float]:
    found = statistics.statistics(problem, problem.clock.times(), batches, comm, absorb=False)
    return {label: float(each.value[-1]) for label, each in found.estimates.items()}


def _worst_norm_ratio(problem: Problem, times: np.ndarray) -> np.ndarray:
    """max |a(t)| / |a(0)| over the corners of the support box, mean +- 6 sigma."""
    signs = np.array(list(product((-1, 1), repeat=problem.box.modes)))
    corners = (np.array(problem.case.initial.mean) + 6 * signs * problem.start.widths).T
    ensemble, ratios = Ensemble(problem.field, corners, ErrorNorm.in_widths(problem.frame, problem.start, 1e-10)), []
    for time in times:
        ensemble.advance(time)
        ratios.append((np.linalg.norm(ensemble.points, axis=0) / np.linalg.norm(corners, axis=0)).max())
    return np.array(ratios)


def _exact_peaks(time: float) -> int:
    """Local maxima of the (a1, a2) marginal, by characteristics from a fine grid that takes no part in it."""
    from scipy.ndimage import maximum_filter

    bounds = [[0.1, 1.9], [-0.6, 1.6], [-0.3, 1.4]]
    problem = build_problem(read_case("ns-triad", {"grid.points": 48, "grid.bounds": bounds, "grid.layer": 0}))
    mesh = np.meshgrid(*map(problem.box.nodes, range(3)), indexing="ij")
    psi = exact_amplitude(problem, problem.frame, [0, time], [], np.reshape(mesh, (3, -1)))
    marginal = (psi.reshape(problem.box.shape) ** 2).sum(axis=2)
    return int(((marginal == maximum_filter(marginal, 3)) & (marginal > 1e-3 * marginal.max())).sum())
