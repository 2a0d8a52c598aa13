"""Whole commands, from launch to exit, taking turns with those of another release."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

from pkvn.case.writer import as_toml
from pkvn.runtime import subjobs
from pkvn.runtime.messages import logger
from pkvn.studies.benchmark.report import Row, json_from


class Command(NamedTuple):
    case: dict[str, Any] | str
    options: tuple[str, ...] = ()


def _case(equations: list[str], mean: list[float], sigma: float, end: float, **more: Any) -> dict[str, Any]:
    return {"model": {"equations": equations}, "initial": {"mean": mean, "sigma": sigma}, "time": {"end": end}, **more}


def _asking(accuracy: float) -> tuple[str, ...]:
    return "--accuracy", str(accuracy)


_VAN_DER_POL = ["x' = v", "v' = mu (1 - x^2) v - x", "mu' = 0"]
COMMANDS = {
    "van-der-pol": Command(_case(_VAN_DER_POL, [1.0, 0.0, 1.0], 0.1, 3, regions={"far": "x < -1.8"}), _asking(0.01)),
    "one-variable": Command(_case(["x' = x - x^3"], [0.3], 0.1, 1), _asking(0.05)),
    "ns-8": Command("ns-8"),
    "ns-8-accuracy": Command("ns-8", _asking(0.05)),
}


def whole_commands(names: Sequence[str], other: Path | None, rounds: int) -> Iterator[Row]:
    """``other`` is the folder that holds another release's package. Each command is one process."""
    for name in names:
        logger.info(f"timing the command for {name}")
        checkouts = [None, other] if other else [None]
        ours, *theirs = zip(*([_run(COMMANDS[name], checkout) for checkout in checkouts] for _ in range(rounds)))
        row = {"command": name, "options": " ".join(COMMANDS[name].options), **_medians(ours, "")}
        for runs in theirs:
            ratios = (slow["seconds"] / fast["seconds"] for fast, slow in zip(ours, runs))
            row |= {**_medians(runs, "its "), "times as fast": median(ratios)}
        yield row


def _medians(runs: Sequence[Row], prefix: str) -> Row:
    return {prefix + key: median(run[key] for run in runs) for key in runs[0]}


def _run(command: Command, checkout: Path | None) -> Row:
    with tempfile.TemporaryDirectory(dir=".", prefix=".benchmark-") as folder:
        case = command.case if isinstance(command.case, str) else "case.toml"
        if isinstance(command.case, dict):
            Path(folder, case).write_text(as_toml(command.case))
        arguments = ["pkvn", "run", case, *command.options, "--json", "--out", "run"]
        began = perf_counter()
        summary = json_from(subjobs.NO_LAUNCHER, arguments, accepted=(0, 1), checkout=checkout, cwd=folder)
        seconds = perf_counter() - began
    error = summary["l2_error"] if summary["status"] == "complete" else None
    return {
        "seconds": seconds,
        "l2_error": math.nan if error is None else error,
        "MB": summary["peak_memory_bytes"] / 1e6,
    }
