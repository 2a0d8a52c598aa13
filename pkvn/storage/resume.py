"""Find the newest whole checkpoint in a folder, and check that it belongs to this case."""

import json
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from pkvn.case.schema import Time
from pkvn.case.values import PYTHON_FUNCTION
from pkvn.ensemble.affine import AffineMap
from pkvn.errors import InputError, RunError
from pkvn.problem.definition import TRAJECTORIES, Problem
from pkvn.problem.record import Record
from pkvn.storage import files
from pkvn.storage.digest import check_digest
from pkvn.storage.folder import checkpoints
from pkvn.storage.layout import TIMES

# What defines the numbers. The end, the engine, the tolerance and the cadence of output may change.
_FIXED = ("model", "initial", "grid", "time", "regions", "observables")
_RESTORED = ("time", "residual", "p_lost", "degree", "component_", "reading_")  # how those series' names begin


@dataclass(frozen=True)
class StoredRun:
    path: Path
    case: dict[str, Any]
    fitted: bool
    series: dict[str, np.ndarray]
    """The times, the ledger, the readings, and those of the basis. Here, every time counts from the start."""
    snapshot_time: float
    checksums: dict[str, int]
    """Of each psi that it holds."""
    coordinates: AffineMap | None
    """Of a moving frame, at the last time."""
    errors: list[tuple[float, float]]
    """The estimates that were made on the way, with their times."""

    @property
    def time(self) -> Time:
        return Time(**self.case["time"])

    @property
    def times(self) -> np.ndarray:
        return self.series["time"]


@dataclass(frozen=True)
class FolderSurvey:
    candidates: list[StoredRun]
    """Files with psi whose history is whole, newest first. psi itself is checked as it is read."""
    damaged: dict[Path, str]
    result: StoredRun | None
    unreadable: Exception | None = None
    """Why some older file could not be looked at."""

    @property
    def earlier(self) -> StoredRun | None:
        return self.candidates[0] if self.candidates else self.result


def survey(folder: Path) -> FolderSurvey:
    candidates: list[StoredRun] = []
    damaged, result, unreadable = {}, None, None
    for path in (*checkpoints(folder), folder / files.STATE, folder / files.RESULT):
        try:
            stored = _read(path)
        except files.Damaged as failure:
            if path.name != files.RESULT:
                damaged[path] = str(failure)
        except files.Unreadable as failure:
            if os.path.lexists(path):
                if not candidates:  # it may be the best there is
                    raise try_again(failure) from None
                unreadable = failure
        else:
            if path.name == files.RESULT:
                result = stored
            else:
                candidates.append(stored)
    return FolderSurvey(sorted(candidates, key=lambda stored: -len(stored.times)), damaged, result, unreadable)


def record_at(stored: StoredRun, time: float) -> Record:
    row = int(np.searchsorted(stored.times, time))
    with files.reading_hdf5(stored.path) as file:
        found: dict[str, Any] = {
            field.name: file[field.name][row] if field.name in file else None for field in fields(Record)
        }
    for name, section in (("regions", "regions"), ("regions_nodes", "regions"), ("observables", "observables")):
        found[name] = dict(zip(stored.case[section], () if found[name] is None else found[name]))
    return Record(**{**found, "time": float(stored.times[row])})


def try_again(failure: Exception) -> RunError:
    return RunError(f"{failure}. Nothing has been changed; resume again when it can be read.")


def check_same_case(stored: StoredRun, problem: Problem, same_box: bool = True) -> None:
    then, now = _flatten(stored.case), _flatten(problem.case.as_dict())
    free = {"time.end", "time.until_steady", *(() if same_box else ["grid.bounds"])}
    changed = [key for key in {**then, **now} if then.get(key) != now.get(key) and key not in free]
    for section in ("regions", "observables"):
        if not changed and list(stored.case[section]) != list(getattr(problem, section)):
            raise InputError(f"cannot resume {stored.path.parent}: [{section}] is in another order; restore it.")
    if changed:
        differences = "; ".join(f"{key} was {_show(then.get(key))}, now {_show(now.get(key))}" for key in changed[:3])
        raise InputError(
            f"cannot resume {stored.path.parent}: {differences}. Restore the case, or choose another --out."
        )
    reached = stored.time.shown(stored.times[-1])
    then_read, now_read = (
        _readings_by(each, stored.times[-1], stored.time) for each in (stored.case, problem.case.as_dict())
    )
    if then_read != now_read or bool(stored.case["measurements"]) != bool(problem.readings):
        raise InputError(
            f"cannot resume {stored.path.parent}: its measurements up to {reached} were others, and "
            "only a run that has some can be given later ones. Restore them, or choose another --out."
        )
    if stored.times[-1] > problem.clock.end + problem.clock.slack:
        raise InputError(
            f"cannot resume {stored.path.parent}: it has reached {reached}, past "
            f"time.end = {problem.time.end:g}. Raise time.end, or choose another --out."
        )


def unverifiable(problem: Problem) -> bool:
    case = problem.case.as_dict()
    return PYTHON_FUNCTION in [*_flatten(case).values(), *case["initial"].get("distributions", {}).values()]


def _read(path: Path) -> StoredRun:
    with files.reading_hdf5(path) as file:
        files.check_version(int(file.attrs["format_version"]), path)
        if files.stored_method(file) == TRAJECTORIES:
            raise InputError(
                f"{path.parent} holds an answer from trajectories, which no run resumes; choose another --out."
            )
        check_digest(file)
        held = [name for name in files.WAVEFUNCTIONS if name in file or name == files.PSI and path.name != files.RESULT]
        case = files.stored_case(file)
        times = {name: Time(**case["time"]).elapsed(file[name][()]) for name in TIMES if name in file}
        frame = [file[name][-1] for name in ("frame_centre", "frame_matrix") if name in file]
        return StoredRun(
            path,
            case,
            json.loads(file.attrs["fitted"]),
            {name: times[name] if name in times else file[name][()] for name in file if name.startswith(_RESTORED)},
            float(times["frame_time"][-1]),
            {name: int(file.attrs[f"{name}_checksum"], 16) for name in held},
            AffineMap.at_rest(times["time"][-1], *frame) if frame else None,
            list(zip(times["error_time"].tolist(), file["l2_error"][()].tolist())) if "l2_error" in file else [],
        )


def _readings_by(case: dict[str, Any], elapsed: float, time: Time) -> list[dict[str, Any]]:
    taken = (each for each in case["measurements"] if time.elapsed(each["time"]) <= elapsed)
    return sorted(taken, key=lambda each: each["time"])


def _flatten(case: dict[str, Any]) -> dict[str, Any]:
    fixed = {f"{section}.{key}": value for section in _FIXED for key, value in case[section].items()}
    fixed.pop("model.doubts", None)
    return {**fixed, "output.marginals": case["output"]["marginals"]}


def _show(value: Any) -> str:
    shown = "not set" if value is None else json.dumps(value, ensure_ascii=False)
    return shown if len(shown) < 200 else shown[:200] + "..."
