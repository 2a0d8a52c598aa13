"""A stored run beside an ensemble of trajectories."""

from typing import Any

from pkvn.case.reader import read_case
from pkvn.problem.definition import build_problem
from pkvn.problem.record import quantities
from pkvn.space.frame import Pose
from pkvn.storage.files import plain
from pkvn.storage.reader import Result
from pkvn.studies.ensemble import random_batches, statistics


def compare(result: Result, samples: int, seed: int, comm: Any) -> dict[str, Any]:
    """``final`` holds the table for the last time; ``series`` the ensemble at each of ``time``."""
    problem = build_problem(read_case(result.case))
    poses = None
    if result.frame_centre is not None and result.frame_matrix is not None:
        poses = list(map(Pose.at_rest, result.time, result.frame_centre, result.frame_matrix))
    ensemble = statistics(problem, result.time, random_batches(problem.start, samples, seed), comm, poses=poses)
    grid = quantities(vars(result))
    return dict(
        plain(
            {
                "samples": samples,
                "seed": seed,
                "final": {
                    label: {
                        "grid": grid[label][-1],
                        "ensemble": values[-1],
                        "standard_error": ensemble.error[label][-1],
                    }
                    for label, values in ensemble.value.items()
                },
                "time": result.time[ensemble.rows],
                "series": ensemble.value,
                "standard_errors": ensemble.error,
            }
        )
    )
