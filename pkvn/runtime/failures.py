"""Failing together. An error that only some ranks raise would leave the others waiting for ever."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pkvn.errors import InputError, RunError
from pkvn.runtime.launcher import whereabouts

T = TypeVar("T")


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Run code that does not communicate; if it raises on any rank, raise on all of them.

    What rank 0 did not meet may be a fault of one node, so its message says where it happened.
    """
    failure: BaseException | None = None
    try:
        yield
    except (Exception, SystemExit) as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=min)
    if first == comm.size:
        return
    where = f"on {whereabouts(comm.rank)}"
    if isinstance(failure, InputError | RunError):
        shared = type(failure)(f"{where}: {failure}") if first else failure
    elif isinstance(failure, OSError):
        shared = RunError(f"{where}: {failure}" if first else str(failure))
    else:
        shared = RunError(f"{type(failure).__name__} {where}: {failure}")
    raise comm.bcast(shared, root=first) from (None if isinstance(failure, InputError | RunError) else failure)


def on_root(comm: Any, action: Callable[[], T]) -> T:
    """Do something on rank 0 alone; every rank gets its result or its error."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)
