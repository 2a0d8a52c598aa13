"""What a person sees of a run: a header, progress and warnings."""

import sys
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any

from tqdm import tqdm

from pkvn import text
from pkvn.job.capacity import Placement
from pkvn.job.observer import Observer
from pkvn.problem.definition import Problem
from pkvn.solver.evolution import Evolution
from pkvn.system import launcher

_LARGE_RUN_BYTES = 10**9
_LOG_SECONDS = 60.0


class Terminal(Observer):
    def __init__(self) -> None:
        self._bar: Any = None
        self._first: tuple[int, float] | None = None
        self._last_line = 0.0

    def begin(self, problem: Problem, placement: Placement, folder: Path | None) -> None:
        case, box, partition = problem.case, problem.box, placement.partition
        self.close()
        self._bar = self._first = None
        ranks, engine = partition.ranks, case.solver.engine
        each = placement.bytes_per_rank
        memory = f"about {text.size(each[engine])} a rank, {text.size(ranks * each[engine])} in all"
        if engine == "mfn" and each["mfn"] - each["stencil"] > _LARGE_RUN_BYTES / ranks:
            memory += f"; --engine stencil would need {text.size(ranks * each['stencil'])}"
        rows = [
            ("model", f"{case.name}: {case.model.kind} in {', '.join(problem.field.names)}"),
            (
                "grid",
                f"{text.product(box.shape)} = {box.points:,} points, order {box.order}, layer {case.grid.layer}",
            ),
            ("box", text.box(box.bounds, case.grid.frame) + (" (fitted)" if problem.fitted else "")),
            ("time", f"{problem.clock.count()} steps of {case.time.step:g} to t = {case.time.end:g}"),
            ("ranks", f"{ranks}, engine {engine}, split {partition.describe_shares()}"),
            ("traffic", text.traffic(engine, partition.distribution, partition.traffic, partition.imbalance)),
            ("memory", memory),
        ]
        self.note(text.table(rows))

    def progress(self, run: Evolution) -> None:
        now, record = perf_counter(), run.record
        total = run.steps + run.problem.clock.count(record.time)
        status = f"t = {record.time:.4g}, P_lost = {record.p_lost:.2e}"
        if self._first is None:
            self._first, self._last_line = (run.steps, now), now
            if (launcher.stderr_is_terminal() or "ipykernel" in sys.modules) and not run.finished:
                layout = "{percentage:3.0f}% |{bar}| {n}/{total}, {remaining} left{postfix}"
                self._bar = tqdm(total=total, initial=run.steps, bar_format=layout, ncols=79, nrows=20, leave=False)
        elif self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update()
        elif 5 * run.steps // total > 5 * (run.steps - 1) // total or now - self._last_line > _LOG_SECONDS:
            self._last_line = now
            left = (now - self._first[1]) * (total - run.steps) / (run.steps - self._first[0])
            self.note(f"step {run.steps}/{total}: {status}, {tqdm.format_interval(left)} left")
        if run.finished:
            self.close()

    def note(self, message: str) -> None:
        with suppress(OSError):  # a closed pipe or a full log must not end the run
            tqdm.write(message, file=sys.stderr)
            sys.stderr.flush()

    def warn(self, message: str) -> None:
        self.note(f"warning: {message}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
