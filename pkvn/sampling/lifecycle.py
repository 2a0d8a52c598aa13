"""A whole sampling job: its checks, its folder, its paths, its warnings and its files. Collective."""

import math
from contextlib import ExitStack
from time import perf_counter
from typing import Any

from pkvn import text
from pkvn.accuracy.diagnosis.before_run import warnings_about_input
from pkvn.case.schema import Case
from pkvn.errors import InputError, RunError, RunWarning, as_plain_data
from pkvn.job.destination import Destination, claim
from pkvn.job.header import model_rows
from pkvn.job.log import JobLog
from pkvn.problem.building import sampled_problem
from pkvn.problem.definition import Problem
from pkvn.runtime import memory
from pkvn.runtime.failures import on_root, together
from pkvn.runtime.stopping import StopRequest
from pkvn.sampling.answer import Answer
from pkvn.sampling.batches import Request, Sampled, Sampler
from pkvn.sampling.diagnosis import warnings_about
from pkvn.sampling.paths import series_times
from pkvn.sampling.report import numbers_of, write_result
from pkvn.sampling.tallies import bytes_needed
from pkvn.storage import files
from pkvn.storage.folder import RunFolder
from pkvn.storage.layout import dimensions


def sample_job(
    case: Case, request: Request, comm: Any, destination: Destination | None, stop: StopRequest, log: JobLog
) -> dict[str, Any]:
    """Returns the summary. Without a destination, nothing is written."""
    with together(comm):
        _check_size(problem := sampled_problem(case))
    with ExitStack() as cleanup:
        cleanup.callback((comm := comm.Dup()).Free)
        claimed = claim(destination, case.name, comm, cleanup)
        log.note(_header(problem, comm.size))
        log.warn(*warnings_about_input(problem))
        sampler, began = Sampler(problem, request, comm, stop, log), perf_counter()
        sampled = sampler.run()
        seconds, peak = (
            {"setup": began - stop.began, "paths": perf_counter() - began},
            comm.allreduce(memory.peak_memory()),
        )

        def finish() -> dict[str, Any]:
            answer = sampled.answer
            assert answer
            log.warn(*warnings_about(answer), *_shortfall(sampled, request))
            status = "stopped" if sampled.is_stopped else "inaccurate" if sampled.needed else "complete"
            summary = {"status": status, **numbers_of(answer), **as_plain_data(log.warnings)}
            summary |= {"accuracy": request.accuracy, "seed": request.seed, "ranks": comm.size}
            if claimed.folder:
                _store(answer, claimed.folder)
            total = perf_counter() - stop.began
            summary["seconds"] = {**seconds, "output": total - sum(seconds.values()), "total": total}
            summary |= {"peak_memory_bytes": peak, "out": claimed.out and str(claimed.out)}
            if claimed.folder:
                files.write_json(claimed.folder.path / files.SUMMARY, summary)
            return dict(files.plain({**summary, "format_version": files.FORMAT_VERSION}))

        return on_root(comm, finish)


def _check_size(problem: Problem) -> None:
    dimensions(problem)  # refuses names that would clash in the files
    needed, room = bytes_needed(problem, series_times(problem)), memory.room_for_one_process()
    if needed > room:
        raise InputError(
            f"its series and marginals need {text.size(needed)} of memory, of {text.size(room)} available; raise "
            "time.step or output.every, or name fewer output.marginals."
        )


def _header(problem: Problem, ranks: int) -> str:
    time, (model, *more) = problem.time, model_rows(problem)
    method = f"trajectories, on {ranks} rank{'s' * (ranks > 1)}; no grid and no box"
    period = text.period(time.origin, time.end) + ", steady or not" * bool(time.until_steady)
    return text.table([model, ("method", method), ("time", period), *more])


def _shortfall(sampled: Sampled, request: Request) -> list[RunWarning]:
    if not sampled.needed:
        return []
    needed = 2 ** math.ceil(math.log2(sampled.needed))
    message = f"standard errors of {request.accuracy:g} deviations would take {needed:,} paths or more; "
    return [RunWarning(f"{message}to try that, give --samples {needed}.", code="accuracy-out-of-reach")]


def _store(answer: Answer, folder: RunFolder) -> None:
    folder.claim.confirm()
    try:
        write_result(answer, folder.path)
    except OSError as failure:
        raise RunError(
            f"cannot write to {folder.path}: {failure.strerror}; make room, or choose another --out."
        ) from None
    folder.clear(everything=True, but=files.RESULT)
