"""The coefficients that a rank's rows read, wherever they are held. Every method is collective."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pkvn.hermite.shares import Shares
from pkvn.solver.traffic import Traffic


class Ghosts:
    def __init__(self, shares: Shares, comm: Any, tables: Sequence[np.ndarray], traffic: Traffic) -> None:
        """``tables`` hold functions' numbers. Those are replaced by their places in what `fetch` returns."""
        self._comm, self._traffic = comm, traffic
        if comm.size == 1:
            self.size = shares.size
            return
        wanted = _renumbered(shares, tables)
        self.size, self._received = len(wanted), np.diff(np.searchsorted(wanted, shares.offsets))
        self._sent = np.array(comm.alltoall(self._received.tolist()))
        self._places = np.empty(self._sent.sum(), np.int64)
        comm.Alltoallv((wanted, self._received), (self._places, self._sent))
        self._places -= shares.offsets[comm.rank]
        self._foreign = int(self._sent.sum() - self._sent[comm.rank])

    def fetch(self, own: np.ndarray) -> np.ndarray:
        """Of one vector, or of several as columns."""
        if self._comm.size == 1:
            return own
        return self._exchange(own.take(self._places, axis=0), self._sent, self._received)

    def add_up(self, ghosts: np.ndarray, size: int) -> np.ndarray:
        """The transpose of `fetch`: this rank's ``size`` sums of what every rank has for them."""
        if self._comm.size == 1:
            return ghosts
        return np.bincount(self._places, self._exchange(ghosts, self._received, self._sent), size).astype(
            float, copy=False
        )

    def _exchange(self, values: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        found, width = np.empty((received.sum(), *values.shape[1:])), int(np.prod(values.shape[1:]))
        self._traffic.timed(self._comm.Alltoallv, (values, width * sent), (found, width * received))
        self._traffic.count(width * self._foreign)
        return found


def table_type(shares: Shares) -> type:
    return np.int32 if shares.total < 2**31 else np.int64


def _renumbered(shares: Shares, tables: Sequence[np.ndarray]) -> np.ndarray:
    """Returns PETSc's positions of the functions that the tables name. It takes no more memory than they do."""
    if is_dense := sum(table.size for table in tables) >= shares.total:
        lookup: np.ndarray = np.zeros(shares.total, table_type(shares))
        for table in tables:
            lookup[table] = 1
        numbers = np.flatnonzero(lookup)
    else:
        numbers = np.unique(np.concatenate([np.zeros(0, np.int64), *(table.ravel() for table in tables)]))
    positions = shares.positions(numbers)
    order = np.argsort(positions, kind="stable")
    places: np.ndarray = np.empty(len(order), table_type(shares))
    places[order] = np.arange(len(order))
    if is_dense:
        lookup[numbers] = places
    for table in tables:
        table[...] = lookup[table] if is_dense else places[np.searchsorted(numbers, table)]
    return positions[order]
