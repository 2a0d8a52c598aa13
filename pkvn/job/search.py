"""Finding the settings that give an accuracy. Rank 0 plans, and every rank takes part in the trial runs."""

import math
from collections.abc import Callable
from contextlib import suppress
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from pkvn import text
from pkvn.case.reader import read_case
from pkvn.case.schema import Case
from pkvn.case.settings import settled
from pkvn.job import capacity
from pkvn.job.observer import JobLog
from pkvn.job.vigil import Vigil
from pkvn.parallel.failures import on_root, together
from pkvn.parallel.vote import CalledOff
from pkvn.problem.definition import build_problem
from pkvn.problem.record import NOTHING_LEFT
from pkvn.solver import error_estimate
from pkvn.solver.evolution import Evolution
from pkvn.solver.roughness import roughness
from pkvn.solver.time_limit import TimeLimit
from pkvn.space.frame import FrameEnded
from pkvn.system.stopping import StopRequest
from pkvn.tuning.design import Design
from pkvn.tuning.planner import Outcome, Planner

T = TypeVar("T")
_CHEAP = 2.5  # seconds; such a run is tried in silence and then repeated
_ESTIMATE_SECONDS = 10.0
_SHARE_OF_LIMIT = 0.3  # of the time limit, for the whole search


class Search:
    """Every method is collective."""

    def __init__(self, case: Case, comm: Any, stop: StopRequest, log: JobLog) -> None:
        self._case, self._comm, self._stop, self._log = case, comm, stop, log
        self._planner: Planner
        self._design: Design
        self._tried_until: float | None = None
        self.seconds, began = 0.0, perf_counter()
        means = capacity.means(comm, stop.seconds_left)

        def begin() -> None:
            self._planner = Planner(case, means)
            self._design = self._planner.best()

        log.observer.note(f"choosing a grid for an L2 error of {case.solver.accuracy:g}")
        self._ask(begin)
        self._try_cheap_ones()
        self.seconds = perf_counter() - began

    @property
    def case(self) -> Case:
        return self._settle(lambda: self._design)

    @property
    def horizon(self) -> float:
        return self._ask(lambda: self._planner.horizon(self._design))

    def improves_on(self, run: Evolution, vigil: Vigil) -> bool:
        """After a run that missed the accuracy: whether `case` is now one that should do better."""
        if self._tried_until is not None or self._is_out_of_time():
            return False
        return self._move_on(_outcome(run, vigil))

    def shortfall(self) -> str | None:
        return self._ask(lambda: self._planner.shortfall())

    @property
    def holds_until(self) -> float:
        """As tried, or else as forecast."""
        return self._ask(lambda: self._design.reach if self._tried_until is None else self._tried_until)

    def _try_cheap_ones(self) -> None:
        furthest, best = -1.0, None
        while not self._is_out_of_time():
            if self._ask(lambda: self._design.seconds > _CHEAP):
                if not self._rehearse():
                    return
                continue
            outcome = self._trial(self.case)
            if outcome.trusted_until > furthest:
                furthest, best = outcome.trusted_until, None if self._comm.rank else self._design
            if outcome.held or not self._move_on(outcome):
                self._tried_until = furthest
                if best:
                    self._design = best
                return

    def _rehearse(self) -> bool:
        coarse = self._planner.rehearsal(self._design) if self._comm.rank == 0 else None
        if not (aim := self._ask(lambda: coarse and coarse.aim)):
            return False
        changes = {"solver.accuracy": min(0.5, 3 * aim), "time.end": self._ask(lambda: coarse and coarse.reach)}
        outcome = self._trial(read_case(self._settle(lambda: coarse or self._design), changes))

        def learn() -> None:
            assert coarse
            self._planner.learn(coarse, outcome, is_rehearsal=True)
            self._design = self._planner.best()

        self._ask(learn)
        return True

    def _move_on(self, outcome: Outcome) -> bool:
        def choose() -> bool:
            found = self._planner.another(self._design, outcome)
            self._design = found or self._design
            return found is not None

        return self._ask(choose)

    def _trial(self, case: Case) -> Outcome:
        comm, began = self._comm, perf_counter()
        with together(comm):
            problem = build_problem(case)
        run = Evolution(problem, capacity.place(problem, comm).partition, comm)
        run.takes_regions, vigil = False, Vigil(run)
        vigil.horizon = self.horizon
        try:
            while not (run.finished or vigil.gave_up):
                if run.step(lambda: [self._is_late()])[0]:
                    break
                vigil.look(TimeLimit(_ESTIMATE_SECONDS))
        except FrameEnded as reason:
            vigil.frame_ended(str(reason))
        with suppress(CalledOff):
            vigil.forget_last_look()
            is_left = run.record.p_ret > NOTHING_LEFT
            vigil.settle(TimeLimit(_ESTIMATE_SECONDS), error_estimate.full_sample(run) if is_left else None)
        outcome = _outcome(run, vigil)
        run.destroy()
        self._log.observer.note(
            f"  tried {text.product(problem.box.shape)} points, {case.grid.frame}, in {perf_counter() - began:.1f} s: "
            f"an error of {outcome.error:.2g} at t = {outcome.time:.4g}"
        )
        return outcome

    def _settle(self, design: Callable[[], Design]) -> Case:
        choices = self._ask(lambda: design().choices)  # a case may hold a function that cannot be sent
        with together(self._comm):
            return settled(self._case, choices)

    def _ask(self, question: Callable[[], T]) -> T:
        with np.errstate(all="ignore"):
            return on_root(self._comm, question)

    def _is_late(self) -> bool:
        return self._stop.due(reserve=(1 - _SHARE_OF_LIMIT) * (self._stop.walltime or 0))

    def _is_out_of_time(self) -> bool:
        return bool(self._comm.allreduce(self._is_late(), op=max))


def _outcome(run: Evolution, vigil: Vigil) -> Outcome:
    (time, error), of_steps = vigil.largest, 0.0
    if vigil.worst and time:
        with suppress(CalledOff):
            of_steps = error_estimate.error_of_steps(run, *vigil.worst[1:], TimeLimit(_ESTIMATE_SECONDS))
    is_the_start = run.start_error.l2 > 0.7 * error
    return Outcome(
        held=run.finished and vigil.held,
        trusted_until=vigil.trusted_until,
        time=0.0 if is_the_start else time,
        error=error,
        step_error=min(error, of_steps) if math.isfinite(of_steps) else 0.0,
        lost=vigil.lost_by(time) + run.start_error.cut,
        roughness=run.start_error.between_nodes if is_the_start else roughness(run.grid, run.psi.array_r),
        sweeps=run.engine.sweeps,
        seconds=run.watch.seconds["propagate"],
        reached=run.times[-1],
        ending=vigil.ending,
    )
