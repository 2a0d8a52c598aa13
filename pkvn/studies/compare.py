"""A stored run beside an ensemble of trajectories."""

import os
import warnings
from typing import Any

from pkvn.accuracy.statistics import random_batches, statistics
from pkvn.case.reader import CaseSource, read_case
from pkvn.case.schema import Case
from pkvn.errors import InputError, RunWarning
from pkvn.problem.building import build_problem
from pkvn.problem.record import quantities
from pkvn.runtime import exit_guard, startup
from pkvn.runtime.failures import on_root, together
from pkvn.storage import files
from pkvn.storage.reader import StoredResult, elapsed, frame_of, of_a_wavefunction, open_run, outcomes_of
from pkvn.studies.verdict import judge

_SAMPLES = 100_000


def compare(
    run: "str | os.PathLike[str] | StoredResult",
    *,
    samples: int = _SAMPLES,
    seed: int = 0,
    case: CaseSource | None = None,
    comm: Any = None,
) -> dict[str, Any]:
    """Check a stored run against trajectories. The answer is also stored, for the run's pictures. It is collective.

    Args:
        run: The run's folder, or its `Result`.
        samples: How many trajectories to follow. A field that is called point by point gets an eighth of the default.
        seed: That of their random starts, and of their noise.
        case: The case that was run. It is needed only for its Python functions, which a run does not store.
        comm: The mpi4py or PETSc communicator to run on; all ranks by default.

    Returns:
        Plain data, the same on every rank. It has "agrees" and the "verdict" in words; "final", with the grid's value,
        the ensemble's and its standard error for each quantity; and the ensemble's "series" at each of "time".

    Raises:
        InputError: The run cannot be read, or its trajectories cannot be followed.

    Example:
        >>> found = pkvn.compare("runs/example", samples=10_000)
        >>> found["agrees"], round(found["final"]["energy"]["ensemble"], 2)
        (True, 0.62)
    """
    comm = startup.start(comm=comm)
    exit_guard.check_all_present(comm)
    if not (1 <= samples < 1e15 and samples == int(samples) and seed >= 0):
        raise InputError("samples must be a positive whole number, and seed one from 0 up.")
    result = run if isinstance(run, StoredResult) else on_root(comm, lambda: open_run(run, StoredResult))
    with together(comm):
        stored = read_case(of_a_wavefunction(result).case, {} if case is None else _python_objects(read_case(case)))
    found = compare_with(result, stored, int(samples), seed, comm)
    if comm.rank == 0 and (failure := store(result, found)):
        warnings.warn(failure, stacklevel=2)
    return found


def _python_objects(case: Case) -> dict[str, Any]:
    """As overrides."""
    functions = {
        "model.field": case.model.field,
        "model.noise": case.model.noise,
        "initial.density": case.initial.density,
    }
    found: dict[str, Any] = {key: value for key, value in functions.items() if callable(value)}
    laws = (case.initial.distributions or {}).items()
    return found | {f"initial.distributions.{name}": law for name, law in laws if not isinstance(law, dict)}


def compare_with(result: StoredResult, case: CaseSource, samples: int, seed: int, comm: Any) -> dict[str, Any]:
    problem, grid = build_problem(read_case(case)), quantities(vars(result))
    samples = problem.field.affordable(samples) if samples == _SAMPLES else samples
    ensemble = statistics(
        problem,
        elapsed(result, result.time),
        random_batches(problem.start, samples, seed),
        comm,
        frame=frame_of(result),
        outcomes=outcomes_of(result),
    )
    estimates = ensemble.estimates.items()
    found = {
        "samples": samples,
        "seed": seed,
        **judge(result, ensemble, samples),
        "final": {
            label: {"grid": grid[label][-1], "ensemble": each.value[-1], "standard_error": each.error[-1]}
            for label, each in estimates
        },
        "time": result.time[ensemble.rows],
        "series": {label: each.value for label, each in estimates},
        "standard_errors": {label: each.error for label, each in estimates},
    }
    return dict(files.plain(found))


def store(result: StoredResult, found: dict[str, Any]) -> RunWarning | None:
    """Returns a warning if it cannot."""
    try:
        files.write_json(result.folder / files.COMPARISON, found)
    except OSError as failure:
        message = f"the comparison is not stored, so plots will not show it: {failure.strerror}."
        return RunWarning(message, code="comparison-not-stored")
    return None
