"""A run's header, and its progress: a bar for a person who is watching, or else lines in the log."""

import sys
from dataclasses import replace
from time import perf_counter
from typing import Any

from tqdm import tqdm

from pkvn import text
from pkvn.case.schema import ITO
from pkvn.job.capacity import Placement
from pkvn.job.log import JobLog
from pkvn.models.field import Field
from pkvn.problem.definition import Problem
from pkvn.runtime import launcher, messages
from pkvn.solver.evolution import Evolution

_LARGE_SAVING_BYTES = 10**9  # that make the other engine worth a mention
_LINES = 5  # in a run
_LONGEST_SILENCE_SECONDS = 15.0  # at first; a longer run speaks once a minute


def header(problem: Problem, placement: Placement) -> str:
    case, footprint = problem.case, placement.footprint
    ranks, engine, each = placement.ranks, case.solver.engine, footprint.bytes_per_rank
    memory = f"about {text.size(each[engine])} a rank, {text.size(ranks * each[engine])} in all"
    if ranks * (each[engine] - each.get("stencil", each[engine])) > _LARGE_SAVING_BYTES:
        memory += f"; --engine stencil would need {text.size(ranks * each['stencil'])}"
    early, (model, *more) = ", or until it is steady" * bool(case.time.until_steady), model_rows(problem)
    period = text.period(case.time.origin, case.time.end)
    rows = [
        model,
        *footprint.size_rows,
        (
            "time",
            f"{problem.clock.count()} steps of {case.time.step:g} {period}{early}",
        ),
        *more,
        *footprint.split_rows,
        ("memory", memory),
    ]
    return text.table(rows)


def model_rows(problem: Problem) -> list[tuple[str, str]]:
    """The model, and then any noise and readings."""
    case, times = problem.case, [each.given.time for each in problem.readings]
    return [
        ("model", f"{case.name}: {case.model.kind} in {', '.join(problem.field.names)}"),
        *([("noise", _about_noise(problem.field))] if problem.field.noise else []),
        *([("readings", f"{len(times)}, from t = {times[0]:g} to {times[-1]:g}")] if times else []),
    ]


def _about_noise(field: Field) -> str:
    count, whose = (
        len(field.noise),
        {ITO: ", in Itô's calculus", None: ""}.get(field.calculus, ", in Stratonovich's calculus"),
    )
    return f"{count} Wiener process{'es' * (count > 1)}{whose}"


class Progress:
    def __init__(self, run: Evolution, log: JobLog, horizon: float) -> None:
        """A run that will be abandoned at ``horizon`` counts its steps only so far."""
        self._run, self._log, self._first_step = run, log, run.steps
        clock = run.problem.clock
        self._clock = replace(clock, end=min(clock.end, horizon + clock.step))
        self._total, self._done = run.steps + self._clock.count(run.times[-1]), run.steps
        if horizon < clock.end:
            last = run.problem.time.shown(horizon, 3)
            log.note(f"no grid within the budget should hold to the end, so this run stops by {last}")
        self._began = self._last_line = perf_counter()
        self._bar: Any = None
        is_watched = messages.is_on_console() and (launcher.stderr_is_terminal() or "ipykernel" in sys.modules)
        if log.speaks and is_watched and not run.finished:
            layout = "{percentage:3.0f}% |{bar}| {n}/{total}, {remaining} left{postfix}"
            self._bar = tqdm(total=self._total, initial=run.steps, bar_format=layout, ncols=79, nrows=20, leave=False)

    def after_step(self) -> None:
        """Only the clock's own steps count. Noise and readings may cut one into several."""
        now, total, record, before = perf_counter(), self._total, self._run.record, self._done
        steps = self._done = total - self._clock.count(record.time)
        status = f"{self._run.problem.time.shown(record.time, 4)}, P_lost = {record.p_lost:.2e}"
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(steps - before)
        elif _LINES * steps // total > _LINES * before // total or now - self._last_line > max(
            _LONGEST_SILENCE_SECONDS, min(60, (now - self._began) / 10)
        ):
            self._last_line, left = now, (now - self._began) * (total - steps) / max(1, steps - self._first_step)
            self._log.note(f"step {steps}/{total}: {status}, {tqdm.format_interval(left)} left")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
