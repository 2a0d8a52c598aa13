"""Going on from a folder's newest whole checkpoint."""

from pathlib import Path

from pkvn.accuracy.reference import Reference
from pkvn.errors import InputError, RunError, RunWarning
from pkvn.job.log import JobLog
from pkvn.problem.definition import Problem
from pkvn.runtime.failures import on_root
from pkvn.solver.basis import Basis
from pkvn.solver.evolution import Evolution
from pkvn.storage import psi_file, resume
from pkvn.storage.files import COMPANION_PSI, PSI, Damaged
from pkvn.storage.resume import FolderSurvey, StoredRun


def kept_box(found: FolderSurvey) -> list[list[float]] | None:
    """A stored psi needs the box that was fitted for it, whatever a new fit would give."""
    newest = found.candidates[0] if found.candidates else None
    return newest.case["grid"]["bounds"] if newest and newest.fitted else None


def check_resumable(found: FolderSurvey, problem: Problem) -> None:
    if found.earlier:
        resume.check_same_case(found.earlier, problem, same_box=bool(found.candidates) or not problem.fitted)
    if found.damaged and not found.candidates:
        raise _nothing_whole(found.damaged)


def restore(run: Evolution, found: FolderSurvey, log: JobLog) -> StoredRun | None:
    """Set the run to the newest whole checkpoint, and return that; None if it starts afresh."""
    damaged = dict(found.damaged)
    for stored in found.candidates:
        resume.check_same_case(stored, run.problem)
        run.basis.restore(stored.series)
        if damage := _read_psi(run.basis, stored, PSI, log):
            damaged[stored.path] = damage
            continue
        run.resume(stored.series, stored.coordinates)
        for path, reason in damaged.items():
            message = f"{path.name} is damaged ({reason}); going on from {stored.path.name}."
            log.warn(RunWarning(message, code="damaged-checkpoint"))
        on_root(run.comm, lambda: [path.replace(f"{path}.damaged") for path in damaged])
        if resume.unverifiable(run.problem):
            message = "a Python function cannot be compared with the stored run's; it is taken to be the same."
            log.warn(RunWarning(message, code="function-unverified"))
        log.note(f"resuming from {stored.path.name} at {stored.time.shown(stored.times[-1])}")
        return stored
    if damaged:
        raise resume.try_again(found.unreadable) if found.unreadable else _nothing_whole(damaged)
    if found.result and len(found.result.times) > 1:
        reached = found.result.time.shown(found.result.times[-1])
        message = f"the earlier run reached {reached} but left no checkpoint; starting afresh."
        log.warn(RunWarning(message, code="no-checkpoint"))
    return None


def restore_reference(reference: Reference, stored: StoredRun, log: JobLog) -> None:
    """One whose psi the file lacks is run again from the start."""
    if basis := reference.basis:
        is_restored = COMPANION_PSI in stored.checksums and not _read_psi(basis, stored, COMPANION_PSI, log)
        if not is_restored:
            log.note(f"{stored.path.name} has no whole companion to check the error by, so that is run again")
        reference.resume(is_restored)


def _read_psi(basis: Basis, stored: StoredRun, name: str, log: JobLog) -> str | None:
    """Returns the damage, if there is any. Only what rank 0 reads counts as that: another node may be at fault."""

    def read(through_root: bool) -> str | None:
        psi_file.read_psi(stored.path, name, basis, through_root)
        return None if basis.checksum() == stored.checksums[name] else "its checksum does not match"

    if basis.comm.size > 1:
        try:
            if not read(through_root=False):
                return None
        except (Damaged, RunError) as failure:
            log.note(f"{failure}; reading it through rank 0 instead")
    try:
        return read(through_root=True)
    except Damaged as failure:
        return str(failure)
    except RunError as failure:
        raise resume.try_again(failure) from None


def _nothing_whole(damaged: dict[Path, str]) -> InputError:
    listing = "; ".join(f"{path} is damaged ({reason})" for path, reason in damaged.items())
    return InputError(
        f"no whole checkpoint is left: {listing}. Put back a copy of one, or start again in another --out; "
        "the results so far are still in this folder."
    )
