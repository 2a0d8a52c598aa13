"""A run's progress: a bar for a person who is watching, or else lines in the log."""

import sys
from dataclasses import replace
from time import perf_counter
from typing import Any

from tqdm import tqdm

from pkvn.job.log import JobLog
from pkvn.runtime import launcher, messages
from pkvn.solver.evolution import Evolution

_LINES = 5  # in a run
_LONGEST_SILENCE_SECONDS = 15.0  # at first; a longer run speaks once a minute


class Progress:
    def __init__(self, run: Evolution, log: JobLog, horizon: float) -> None:
        """A run that will be abandoned at ``horizon`` counts its steps only so far."""
        self._run, self._log, self._first_step = run, log, run.steps
        clock = run.problem.clock
        self._clock = replace(clock, end=min(clock.end, horizon + clock.step))
        self._total, self._done = run.steps + self._clock.count(run.times[-1]), run.steps
        if horizon < clock.end:
            last = run.problem.time.shown(horizon, 3)
            log.note(f"nothing within the budget should hold to the end, so this run stops by {last}")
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
