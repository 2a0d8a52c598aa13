"""Strong and weak scaling: launch the runs, or collect those that a job array made."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pkvn.case.schema import MOST_DEGREE, TIGHT_TOLERANCE
from pkvn.errors import InputError, RunError
from pkvn.grid.partitioner import choose_partition
from pkvn.grid.split import DMDA_AXES
from pkvn.problem.definition import Problem
from pkvn.problem.expansion import Expansion
from pkvn.problem.tolerance import most_drift
from pkvn.result import load
from pkvn.runtime import subjobs
from pkvn.runtime.messages import logger
from pkvn.storage import files
from pkvn.storage.reader import of_a_wavefunction

MODES = ("strong", "weak")
PARTS = ("sweeps", "halo", "reductions", "output")
_GRID_KEYS = ("order", "layer", "margin", "frame", "basis")
_GRID_LOADS = 0.7, 1.4  # times the first run's load on a rank, that count as weak scaling
_DEGREE_LOADS = 1 / 3, 3  # as one degree more can be many times the functions
_AGREEMENT = 1e-12


@dataclass(frozen=True)
class Trial:
    engine: str
    ranks: int
    shape: tuple[int, ...]
    degree: int | None = None
    """Of a series, which has no shape."""

    @property
    def size(self) -> str:
        return f"degree-{self.degree}" if self.degree else "x".join(map(str, self.shape))

    @property
    def setting(self) -> str:
        return f"grid.degree={self.degree}" if self.degree else f"grid.points={list(self.shape)}"


def weak_degree(series: Expansion, factor: float) -> int:
    """The one that comes nearest to ``factor`` times the functions."""
    wanted = math.log(factor * series.functions)
    return min(range(1, MOST_DEGREE + 1), key=lambda p: abs(math.log(replace(series, degree=p).functions) - wanted))


def weak_shape(shape: tuple[int, ...], factor: float) -> tuple[int, ...]:
    """About ``factor`` times the points, added along the first three axes."""
    grown = list(shape)
    axes = min(DMDA_AXES, len(shape))
    for axis in reversed(range(axes)):
        still_wanted = factor * math.prod(shape) / math.prod(grown)
        grown[axis] = round(shape[axis] * still_wanted ** (1 / (axis + 1)))
    return tuple(grown)


def trials(
    problem: Problem, ranks: Sequence[int], base: int, engines: Sequence[str], modes: Sequence[str]
) -> list[Trial]:
    shape, series = problem.box.shape, problem.expansion

    def trial(engine: str, count: int, factor: float) -> Trial:
        if series:
            return Trial(engine, count, (), weak_degree(series, factor))
        found = Trial(engine, count, weak_shape(shape, factor))
        choose_partition(replace(problem.box, shape=found.shape), count, engine, problem.case.solver.distribution)
        return found

    wanted = [
        trial(engine, count, 1 if mode == "strong" else count / base)
        for mode in modes
        for count in sorted(ranks)
        for engine in engines
    ]
    return list(dict.fromkeys(wanted))


def launch(wanted: Sequence[Trial], run_words: Sequence[str], template: str, folder: Path) -> list[Path]:
    outs = []
    for trial in wanted:
        outs.append(folder / f"{trial.engine}-{trial.size}-n{trial.ranks}")
        logger.info(f"running {outs[-1].name}")
        words = [*run_words, "--engine", trial.engine, "--set", trial.setting]
        done = subjobs.run_module(
            subjobs.launch_of(template, trial.ranks),
            ["pkvn", "run", *words, "--out", str(outs[-1]), "--overwrite"],
        )
        if done.returncode:
            ours = [line.removeprefix("pkvn: error: ") for line in done.stderr.splitlines() if line.startswith("pkvn:")]
            failure = InputError if done.returncode == 2 else RunError
            raise failure(
                f"{outs[-1].name} ended with status {done.returncode}: {ours[0] if ours else done.stderr[-1500:]}"
            )
        if (got := (files.read_json(outs[-1] / files.SUMMARY) or {}).get("ranks")) != trial.ranks:
            raise InputError(f"the launcher started {got} ranks where {trial.ranks} were wanted; check --launcher.")
    return outs


def find_runs(folders: Sequence[str]) -> list[Path]:
    found = sorted({path.parent for folder in folders for path in Path(folder).rglob(files.SUMMARY)})
    if not found:
        raise InputError(f"no finished run lies under {', '.join(folders)}; give the folder that the job array wrote.")
    return found


def tabulate(runs: Sequence[Path]) -> list[dict[str, Any]]:
    """One row for each mode, engine and rank count. Of repeats, the fastest counts, and all must agree."""
    summaries = _summaries(runs)
    base = min(summaries, key=lambda s: (s["ranks"], _points(s)))

    def load_per_rank(summary: dict[str, Any]) -> float:
        return float(_points(summary) / summary["ranks"])

    def belongs(summary: dict[str, Any], mode: str) -> bool:
        if summary["shape"] == base["shape"]:
            return mode == "strong" or summary["ranks"] == base["ranks"]
        low, high = _DEGREE_LOADS if summary.get("degree") else _GRID_LOADS
        return mode == "weak" and low < load_per_rank(summary) / load_per_rank(base) < high

    groups = {mode: [s for s in summaries if belongs(s, mode)] for mode in MODES}
    rows = []
    for mode in [mode for mode in MODES if len({s["ranks"] for s in groups[mode]}) > 1] or ["strong"]:
        for engine in sorted({s["engine"] for s in groups[mode]}):
            by_speed = sorted((s for s in groups[mode] if s["engine"] == engine), key=_seconds, reverse=True)
            series = sorted({s["ranks"]: s for s in by_speed}.values(), key=lambda s: s["ranks"])
            rows += [_row(mode, summary, series[0], summaries) for summary in series]
    return rows


def agreement(runs: Sequence[Path]) -> float:
    """That runs of one grid must have."""
    steps = [(result.case["solver"]["tolerance"], len(result.time)) for result in map(load, runs)]
    return max([_AGREEMENT, *(most_drift(*each) for each in steps if each[0] > TIGHT_TOLERANCE)])


def _summaries(runs: Sequence[Path]) -> list[dict[str, Any]]:
    summaries, cases = [], {}
    for path in runs:
        result = of_a_wavefunction(load(path))
        if not result.summary or result.summary["status"] != "complete" or not result.summary["profile"]["sweep_count"]:
            raise InputError(f"{path} has no finished steps to time; finish it, raise time.end, or move it away.")
        case = result.case
        cases[
            json.dumps([case["model"], case["initial"], case["time"], *(case["grid"][key] for key in _GRID_KEYS)])
        ] = path
        summaries.append(result.summary)
    if len(cases) > 1:
        raise InputError(
            f"{' and '.join(map(str, list(cases.values())[:2]))} ran different cases; collect one at a time."
        )
    return summaries


def _points(summary: dict[str, Any]) -> int:
    return int(summary.get("functions") or math.prod(summary["shape"]))


def _seconds(summary: dict[str, Any]) -> float:
    return float(sum(summary["profile"][part] for part in PARTS))


def _row(mode: str, summary: dict[str, Any], first: dict[str, Any], everyone: list[dict[str, Any]]) -> dict[str, Any]:
    def pace(s: dict[str, Any]) -> float:
        # A finer grid takes more sweeps a step, which is no fault of the parallelism.
        work = _points(s) * (s["profile"]["sweep_count"] if mode == "weak" else 1)
        return float(work / (_seconds(s) - s["profile"]["output"]))

    def answer(s: dict[str, Any]) -> np.ndarray:
        return np.nan_to_num(np.array([s["p_ret"], s["p_lost"], *s["mean"], *s["std"]], dtype=float))

    twins = [s for s in everyone if s is not summary and all(s[key] == summary[key] for key in ("shape", "bounds"))]
    gaps = [np.max(np.abs(answer(s) - answer(summary)) / np.maximum(1, np.abs(answer(s)))) for s in twins]
    speed_up = pace(summary) / pace(first)
    return {
        "mode": mode,
        "engine": summary["engine"],
        "ranks": summary["ranks"],
        "points": _points(summary),
        **{part: round(summary["profile"][part], 4) for part in PARTS},
        "speed_up": round(speed_up, 3),
        "efficiency": round(speed_up * first["ranks"] / summary["ranks"], 3),
        "difference": float(f"{max(gaps):.2g}") if gaps else None,
        "oversubscribed": summary["oversubscribed"],
    }
