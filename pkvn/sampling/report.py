"""An answer from trajectories as a summary, and as the same file that a run writes."""

from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from pkvn.problem.quantiles import summarised
from pkvn.runtime.startup import versions
from pkvn.sampling.answer import Answer
from pkvn.sampling.diagnosis import trusted_rows
from pkvn.sampling.tallies import snapshot_rows
from pkvn.storage import files
from pkvn.storage.history import History
from pkvn.storage.layout import error_name, marginal_name, nodes_name


def numbers_of(answer: Answer) -> dict[str, Any]:
    """The summary's keys that describe the answer, at its last time."""
    problem, tallies = answer.problem, answer.tallies

    def last(series: dict[str, np.ndarray]) -> dict[str, Any]:
        found: dict[str, Any] = {
            "energy": None,
            "log_evidence": None,
            **{key: each[-1] for key, each in series.items()},
        }
        return found | {key: dict(zip(getattr(problem, key), found[key])) for key in ("regions", "observables")}

    values, errors, turns = last(answer.series), last(answer.errors), answer.pilot.schedule.turns.values()
    return {
        "method": problem.method,
        "case": problem.case.name,
        "variables": problem.field.names,
        **problem.as_understood,
        "time": problem.time.end,
        **values,
        **summarised(answer.quantiles[-1]),
        "standard_errors": errors,
        "region_errors": errors["regions"],
        "region_bounds": {name: answer.upper_bound[-1] for name, chance in values["regions"].items() if not chance},
        "l2_error": None,
        "trusted_until": problem.time.absolute(answer.times[max(0, trusted_rows(answer) - 1)]),
        "samples": tallies.samples,
        "batches": tallies.batches,
        "blown_up": tallies.lost[-1, 0],
        "unfinished": tallies.lost[-1, 1],
        "stiff": any(turn.is_implicit for turn in turns),
    }


def write_result(answer: Answer, folder: Path) -> None:
    problem, names = answer.problem, answer.problem.field.names
    points, weights = answer.tallies.draws()
    arrays = {**answer.series, **{error_name(key): errors for key, errors in answer.errors.items()}}
    arrays |= {
        "quantiles": answer.quantiles,
        "draw": np.arange(len(weights)),
        "draws": points.T,
        "draw_weights": weights,
    }
    for modes, densities, errors in answer.marginals():
        name = marginal_name([names[mode] for mode in modes])
        arrays |= {name: densities, error_name(name): errors, nodes_name(names[modes[0]]): answer.nodes[:, modes[0]]}
    with closing(History(problem, folder, versions())) as history:
        for name, values in arrays.items():
            history.append(name, values)
        for time in answer.times:
            history.append("time", time)
        for row in snapshot_rows(problem, answer.times):
            history.append("frame_time", answer.times[row])
        for outcome in answer.outcomes:
            history.append_row(outcome.row())
        with files.replacing(folder / files.RESULT) as temporary, files.writing_hdf5(temporary, "w") as file:
            history.write(file)
