"""Sharing the batches among the ranks, and choosing how many paths to follow. Collective.

A batch is seeded by its number, and rank 0 adds them up in that order, so the rank count changes no digit.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple

from pkvn import text
from pkvn.accuracy.paths import FEWEST_EFFECTIVE
from pkvn.ensemble.switching import Methods
from pkvn.errors import InputError, RunError
from pkvn.job.log import JobLog
from pkvn.problem.definition import Problem
from pkvn.runtime.failures import on_root, together
from pkvn.runtime.stopping import StopRequest
from pkvn.sampling.answer import Answer
from pkvn.sampling.bins import Bins
from pkvn.sampling.paths import follow, series_times
from pkvn.sampling.pilot import Pilot, run_pilot
from pkvn.sampling.tallies import Tallies, tallied

DEFAULT_SAMPLES = 2**16
"""Which give a mean to 0.4% of a deviation at worst."""
_FEWEST_BATCHES = 32  # which give a standard error to 13%
_FEWEST_WHEN_STOPPED = 4
_LARGEST_BATCH, _MOST_BATCH_VALUES = 2**13, 2**19  # beyond which its points leave the cache
_FIRST_SAMPLES = 2**14  # of a pass that tells how many are needed, or where the readings put the density
_MOST_SAMPLES = 2**26  # that an accuracy takes unasked
_MOST_GROWTH = 16  # of the samples from one pass to the next, as Sobol points may need far fewer than is forecast
_ROOM = 1.5  # times the samples that are forecast
_MOST_REBINNINGS = 2
_SILENCE_SECONDS = 15.0
_LEAVING_SECONDS, _LEAVING_SHARE = 0.7, 0.02  # of a time limit, for the files


class _Stopped(Exception):
    pass


@dataclass(frozen=True)
class Request:
    samples: int | None
    accuracy: float | None
    seed: int

    @classmethod
    def checked(cls, samples: float | None, accuracy: float | None, seed: int) -> "Request":
        if samples is not None and accuracy is not None:
            raise InputError("give the number of samples or an accuracy, not both.")
        if not (seed >= 0 and (samples is None or (1 <= samples < 1e15 and samples == int(samples)))):
            raise InputError("samples must be a positive whole number, and seed one from 0 up.")
        if accuracy is not None and not 1e-6 <= accuracy <= 0.5:
            raise InputError("the accuracy is a share of each deviation, and must be from 1e-6 to 0.5.")
        return cls(None if samples is None else int(samples), accuracy, int(seed))


@dataclass(frozen=True)
class Sampled:
    answer: Answer | None
    """On rank 0."""
    is_stopped: bool
    needed: float
    """The samples that the accuracy would take, if that is more than were followed; otherwise 0."""


class _Review(NamedTuple):
    """What a pass tells the next."""

    error: float
    """The largest standard error, over its own deviation."""
    effective: float
    """The fewest paths in effect."""
    has_poor_bins: bool
    bins: Bins

    @classmethod
    def of(cls, answer: Answer | None) -> "_Review":
        assert answer
        return cls(float(answer.error_shares.max()), answer.effective.min(), answer.has_poor_bins, answer.better_bins())

    def growth_for(self, accuracy: float) -> float:
        """Of the samples, if the errors fall as those of random points do."""
        return max((self.error / accuracy) ** 2, 2 * FEWEST_EFFECTIVE / max(0.1, self.effective))


class Sampler:
    def __init__(self, problem: Problem, request: Request, comm: Any, stop: StopRequest, log: JobLog) -> None:
        self._problem, self._request, self._comm, self._stop, self._log = problem, request, comm, stop, log
        self._times, self._spoke = series_times(problem), perf_counter()
        self._methods = Methods(problem.field, self._poll)

    def run(self) -> Sampled:
        """In passes, each of which starts afresh with more paths or with better bins."""
        accuracy, affordable = self._request.accuracy, self._problem.field.affordable
        wanted = self._request.samples or affordable(DEFAULT_SAMPLES)
        samples = min(wanted, affordable(_FIRST_SAMPLES)) if accuracy or self._problem.readings else wanted
        likely = min(_MOST_SAMPLES, round(accuracy**-2)) if accuracy else wanted
        pilot = on_root(self._comm, lambda: self._pilot(likely))
        review, answer, rebinnings = _Review(math.inf, 0.0, False, pilot.bins), None, 0
        while True:
            found, is_stopped = self._pass(pilot, review.bins, samples)
            if found and not (answer and is_stopped and found.tallies.samples < answer.tallies.samples):
                answer = found
            if self._comm.bcast(answer is None):
                raise RunError(
                    "it was stopped before enough paths had been followed; allow more time, or fewer samples."
                )
            if is_stopped:
                return Sampled(answer, True, 0.0)
            last_error, review = review.error, on_root(self._comm, partial(_Review.of, answer))
            needed = samples * review.growth_for(accuracy) if accuracy else wanted
            following = _next_samples(samples, needed, has_improved=review.error < last_error) if accuracy else wanted
            if following > samples:
                samples = following
            elif review.has_poor_bins and rebinnings < _MOST_REBINNINGS:
                rebinnings += 1
            else:
                return Sampled(answer, False, needed * (needed > samples))

    def _pilot(self, samples: int) -> Pilot:
        with suppress(_Stopped):
            self._log.note("choosing the steps with a small ensemble")
            return run_pilot(self._problem, self._methods, self._times, samples, self._request.seed)
        raise RunError("it was stopped before its first paths had been followed; allow more time, or lower time.end.")

    def _pass(self, pilot: Pilot, bins: Bins, samples: int) -> tuple[Answer | None, bool]:
        """Rank 0's answer, if enough batches were done; and whether it was stopped."""
        problem, comm, tallies, is_stopped, began = self._problem, self._comm, None, False, perf_counter()
        largest = min(
            _LARGEST_BATCH, _MOST_BATCH_VALUES // len(problem.field.names), max(1, samples // _FEWEST_BATCHES)
        )
        count = max(_FEWEST_WHEN_STOPPED, -(-samples // (size := 1 << largest.bit_length() - 1)))
        self._log.note(f"following {count * size:,} trajectories, in {count} batches")
        for first in range(0, count, comm.size):
            mine, seed = None, (self._request.seed, first + comm.rank)
            with together(comm), suppress(_Stopped):
                if first + comm.rank < count:
                    self._poll()
                    mine = tallied(
                        problem, self._times, bins, follow(problem, self._methods, pilot.schedule, size, *seed), *seed
                    )
            if 0 < comm.rank < count - first:
                comm.send(mine, 0)
            for rank in range(min(comm.size, count - first)) if comm.rank == 0 else ():
                batch = comm.recv(source=rank) if rank else mine
                if not (is_stopped := is_stopped or batch is None):
                    (tallies := tallies or Tallies(batch, size)).add(batch)
            if is_stopped := comm.bcast(is_stopped):
                break
            self._report(min(count, first + comm.size), count, began)
        with together(comm):
            is_enough = tallies and tallies.batches >= _FEWEST_WHEN_STOPPED
            return Answer(problem, pilot, bins, tallies) if tallies and is_enough else None, is_stopped

    def _poll(self, share: float | None = None) -> None:
        if self._stop.due(_LEAVING_SECONDS + _LEAVING_SHARE * (self._stop.walltime or 0)):
            raise _Stopped

    def _report(self, done: int, count: int, began: float) -> None:
        if (now := perf_counter()) - self._spoke > _SILENCE_SECONDS and done < count:
            self._spoke = now
            self._log.note(f"batch {done}/{count}: {text.duration((now - began) * (count - done) / done)} left")


def _next_samples(samples: int, needed: float, has_improved: bool) -> int:
    """For an accuracy. No more than now if that is met, or is hopeless."""
    is_hopeless = needed > _MOST_GROWTH * _MOST_SAMPLES or not has_improved
    if needed <= samples or is_hopeless:
        return max(samples, DEFAULT_SAMPLES * (needed > samples))
    return min(math.ceil(max(2 * samples, _ROOM * needed)), _MOST_GROWTH * samples, _MOST_SAMPLES)
