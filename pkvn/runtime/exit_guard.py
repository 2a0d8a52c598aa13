"""End the whole job when one rank leaves it early. Left alone, that rank waits in MPI_Finalize and the rest for it."""

import atexit
import math
import sys
import time
from array import array
from functools import cache
from types import TracebackType
from typing import Any, NoReturn

from pkvn.runtime.launcher import whereabouts

GRACE_SECONDS = 20.0
"""How long a rank that has failed waits for the others to fail too."""
_watched: list[Any] = []
_status = 0


class _Exit(SystemExit):
    """Python tells no exit hook the status. It does read ``code`` when nothing has caught this, with no frame left."""

    @property
    def code(self) -> Any:
        if sys._getframe().f_back is None:
            note_exit(super().code)
        return super().code

    @code.setter
    def code(self, value: Any) -> None:
        SystemExit.code.__set__(self, value)  # type: ignore[union-attr]


def note_exit(code: Any) -> None:
    global _status
    _status = code % 256 if isinstance(code, int) else int(code is not None)


@cache
def watch() -> None:
    """Abort after an uncaught exception, and see to the exits. Once for each process of a parallel job."""
    from mpi4py import MPI

    report = sys.excepthook

    def report_and_abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        _abort(f"{whereabouts(MPI.COMM_WORLD.rank)} failed with {kind.__name__}", 1)

    def leave(status: Any = None) -> NoReturn:
        raise _Exit() if status is None else _Exit(status)

    sys.excepthook, sys.exit = report_and_abort, leave  # type: ignore[assignment]
    # An explicit MPI.Finalize() begins by deleting these.
    MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=_announce_exit), True)


def check_all_present(comm: Any) -> None:
    """Begin a collective call of the public interface: abort if a rank has exited instead of making it."""
    if comm.size == 1:
        return
    from mpi4py import MPI

    if (own := comm.Get_attr(_watch_key())) is None:
        comm.Set_attr(_watch_key(), own := comm.Dup())
        _watched.append(own)
        register_exit_hook()
    answer = array("i", [0, 1])  # whether any rank is leaving, and whether any is staying
    own.Iallreduce(MPI.IN_PLACE, answer, op=MPI.MAX).Wait()
    if answer[0]:
        time.sleep(GRACE_SECONDS)  # the rank that left knows more, and aborts first
        _abort("a rank has exited", 1)


def register_exit_hook() -> None:
    """Before petsc4py's own exit hook, which waits for every rank, and which each start of PETSc registers anew."""
    atexit.unregister(_announce_exit)
    atexit.register(_announce_exit)


def all_ranks_arrive(world: Any) -> bool:
    """Whether every rank comes to this call within the grace period."""
    return _completes([world.Ibarrier()], GRACE_SECONDS)


@cache
def _watch_key() -> int:
    from mpi4py import MPI

    def forget(_: Any, __: int, own: Any) -> None:
        if own in _watched:
            _watched.remove(own)
            own.Free()

    return int(MPI.Comm.Create_keyval(delete_fn=forget))


def _announce_exit(*_: object) -> None:
    """Take part in each communicator's next check. Either all its ranks are leaving too, or some need this one."""
    from mpi4py import MPI

    if MPI.Is_finalized():
        return
    answers = [array("i", [1, 0]) for _ in _watched]
    requests = [own.Iallreduce(MPI.IN_PLACE, answer, op=MPI.MAX) for own, answer in zip(_watched, answers)]
    _watched.clear()
    # A rank that has succeeded may wait for ever, as the others may have work of their own left.
    deadline = time.monotonic() + (GRACE_SECONDS if _status else math.inf)
    while True:
        done = _completes(requests, 0.05)
        is_needed = any(request.Test() and answer[1] for request, answer in zip(requests, answers))
        if is_needed or (not done and time.monotonic() > deadline):
            shown = f" with status {_status}" if _status else ""
            _abort(f"{whereabouts(MPI.COMM_WORLD.rank)} exited{shown} while the others went on", _status or 1)
        if done:
            return


def _completes(requests: list[Any], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not all(request.Test() for request in requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _abort(why: str, status: int) -> None:
    from mpi4py import MPI

    sys.stdout.flush()
    print(f"pkvn: error: {why}; ending all ranks.", file=sys.stderr, flush=True)
    MPI.COMM_WORLD.Abort(status)
