"""Watching a run in a moving frame, whose steps get slower and slower once it has lost the density."""

import math
from collections.abc import Iterable

from pkvn.solver.error_estimate import TOO_LARGE, ErrorEstimate, glance_at_error
from pkvn.solver.evolution import Evolution
from pkvn.solver.time_limit import TimeLimit

_HOPELESS = 0.3
_FIRST_LOOK, _LATER = 1 / 64, 1.3  # of the run; and the looks then cost about four times the last one
_SOME_WORK = 100.0  # |L| dt


class Vigil:
    def __init__(self, run: Evolution, earlier: Iterable[tuple[float, float]] = ()) -> None:
        """``earlier`` has the errors that were found before a resume, with their times."""
        self._run = run
        self._errors = [(0.0, 0.0), *earlier]
        self._phase = 0.0
        self.gave_up: str | None = None
        """Why the run was abandoned."""

    def look(self, limit: TimeLimit) -> float:
        """After a step: the error if it was time to estimate it, or else NaN. Collective."""
        run, time = self._run, self._run.times[-1]
        is_later = time >= max(_LATER * self._errors[-1][0], _FIRST_LOOK * run.problem.clock.end)
        if not run.problem.first_pose or run.finished or not (is_later or run.phase > 2 * self._phase + _SOME_WORK):
            return math.nan
        self._phase, error = run.phase, glance_at_error(run, limit)
        self._errors.append((time, error))
        if error > _HOPELESS and run.record.p_ret > 1 - _HOPELESS:
            self.gave_up = f"its L2 error has reached {error:.0%}"
        elif run.p_lost > _HOPELESS:
            self.gave_up = f"{run.p_lost:.0%} of the probability has spread beyond the frame's box"
        return error

    def trusted_until(self, final: ErrorEstimate) -> float | None:
        """The last time up to which every estimate was under 5%; None in a fixed box, which is not watched."""
        if not self._run.problem.first_pose:
            return None
        last, trusted = math.nan if final.l2_error is None else final.l2_error, 0.0
        for time, error in [*self._errors, (self._run.times[-1], last)]:
            if error > TOO_LARGE:
                break
            trusted = trusted if math.isnan(error) else time
        return trusted
