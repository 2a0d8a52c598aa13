"""Failing together. An error that only some ranks raise would leave the others waiting for ever."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from pkvn.errors import InputError, RunError

T = TypeVar("T")


@contextmanager
def together(comm: Any) -> Iterator[None]:
    """Run code that does not communicate; if it raises on any rank, raise on all of them."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=min)
    if first == comm.size:
        return
    if isinstance(failure, InputError | RunError):
        shared = failure
    elif isinstance(failure, OSError):
        shared = RunError(str(failure))
    else:
        shared = RunError(f"{type(failure).__name__} on rank {comm.rank}: {failure}")
    raise comm.bcast(shared, root=first) from (None if shared is failure else failure)


def on_root(comm: Any, action: Callable[[], T]) -> T:
    """Do something on rank 0 alone; every rank gets its result or its error."""
    with together(comm):
        result = action() if comm.rank == 0 else None
    return comm.bcast(result)
