"""Noise: the time to one error beside other Fokker-Planck solvers, on one core, and what it adds to a step."""

import json
import math
import os
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from pkvn.errors import RunError
from pkvn.runtime import subjobs
from pkvn.runtime.messages import logger
from pkvn.studies.benchmark import noise_problem
from pkvn.studies.benchmark.report import Row, json_from

TARGET = 0.01
"""The true L2 error that each solver must reach."""
_FIRST_POINTS = 30  # too few for a scheme of second order
_MOST_FINER = 2.0  # times the points along each axis, at one try
_ROOM = 1.02  # so that one more try is usually enough
_TIME_LIMIT = 120  # seconds
_LONGEST_SECONDS = 30.0  # of a try, after which no finer grid is tried


def beside_peers(sizes: Sequence[int], python: str | None, rounds: int, template: str) -> Iterator[Row]:
    """Each solver is timed on the coarsest grid that reaches the error, and the search for that is not counted."""
    for modes in sizes:
        logger.info(f"timing noise in {modes} variables")
        launch, module = subjobs.launch_of(template, 1), "pkvn.studies.benchmark.noise_timing"
        ours = json_from(launch, [module, str(modes), str(TARGET), str(rounds)])
        common = {"variables": modes, "solver": "pkvn"}
        yield {**common, **ours, "steps / pkvn's": 1.0, "in all / pkvn's": 1.0}
        for peer in noise_problem.PEERS:
            found = coarsest(lambda points: _run_peer(python or sys.executable, peer, modes, points), TARGET)  # noqa: B023
            row = {**dict.fromkeys(ours), **found}
            if "failure" in found:
                logger.warning(f"{peer} is left out in {modes} variables: {found['failure']}")
                continue
            ratios = {"steps / pkvn's": row["steps"] / ours["steps"], "in all / pkvn's": row["total"] / ours["total"]}
            yield {**common, "solver": peer, **row, **ratios}


def coarsest(solve: Callable[[int], Row], target: float, points: int = _FIRST_POINTS, order: float = 2) -> Row:
    """Or else the finest that takes a bounded time, whose error shows that it fell short."""
    found = {"points": points, **solve(points)}
    while "failure" not in found and found["error"] > target and found["steps"] < _LONGEST_SECONDS:
        points = max(points + 1, math.ceil(_ROOM * points * min(_MOST_FINER, (found["error"] / target) ** (1 / order))))
        if "failure" in (finer := solve(points)):
            break
        found = {"points": points, **finer}
    return found


def _run_peer(python: str, peer: str, modes: int, points: int) -> Row:
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if python != sys.executable:
        environment.pop("PYTHONPATH", None)
    words = [python, str(Path(noise_problem.__file__)), peer, str(modes), str(points)]
    try:
        done = subprocess.run(
            words, env=environment, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=_TIME_LIMIT
        )
    except subprocess.TimeoutExpired:
        return {"failure": f"{points} points an axis take over {_TIME_LIMIT} s"}
    except OSError as failure:
        raise RunError(f"cannot start {python} ({failure.strerror}); correct --peer-python.") from None
    if done.returncode:
        return {"failure": (done.stderr.strip().splitlines() or ["it was killed"])[-1]}
    return dict(json.loads(done.stdout.splitlines()[-1]))
