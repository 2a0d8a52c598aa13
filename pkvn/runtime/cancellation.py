"""Letting any rank cancel long work that the ranks do apart."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from pkvn.runtime.failures import together


class Cancelled(Exception):
    """Raised on every rank, with the largest of the reasons given."""

    def __init__(self, reason: int) -> None:
        self.reason = reason


@contextmanager
def cancellable(comm: Any) -> Iterator[Callable[[int], None]]:
    """As ``together``. The block calls ``vote(reason)`` often, with 0 to go on; no rank waits in it for another."""
    from mpi4py import MPI

    ballot = np.array([0, 1])  # the reason to stop, and whether any rank is still working
    counting = MPI.Request()

    def cast(reason: int, working: bool) -> None:
        nonlocal counting
        ballot[:] = reason, working
        counting = comm.Iallreduce(MPI.IN_PLACE, ballot, op=MPI.MAX)

    def vote(reason: int) -> None:
        if counting.Test():
            if ballot[0]:
                raise Cancelled(int(ballot[0]))
            cast(reason, working=True)

    with together(comm):
        try:
            yield vote
        except Cancelled:
            pass
        finally:
            counting.Wait()
            while ballot[1] and not ballot[0]:
                cast(0, working=False)
                counting.Wait()
    if ballot[0]:
        raise Cancelled(int(ballot[0]))
