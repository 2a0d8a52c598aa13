"""The messages of a transposed sweep: each rank's rows of some panels go to the rank that works on them, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from pkvn.grid.dmda import Grid
from pkvn.grid.transposes import SLOTS, Transposes
from pkvn.problem.windows import share
from pkvn.solver.traffic import Traffic

_BYTES_BETWEEN_POLLS = 2**19
Work = Callable[[int, int, int, int], object]
"""Given a round's first panel and its slot's address, does a range of the round's panels."""


class PanelExchange:
    def __init__(self, grid: Grid, plan: Transposes, traffic: Traffic) -> None:
        comm = self._comm = grid.comm
        self.plan, self._traffic = plan, traffic
        rows = np.diff(grid.split.starts) // plan.columns
        heights = np.array([plan.height(count) for count in rows.tolist()])
        self.first_row, self.height = int(rows[: comm.rank].sum()), int(heights[comm.rank])
        shares = [share(plan.panels, comm.size, rank) for rank in range(comm.size)]
        self.panels = range(shares[comm.rank].start, shares[comm.rank].stop)
        firsts, stops = np.array([(each.start, each.stop) for each in shares]).T
        others = np.arange(comm.size) != comm.rank
        heights *= others
        slot_starts = (np.cumsum(heights) - heights) * plan.round_panels
        table = [np.cumsum(rows) - rows, rows, slot_starts * plan.width, heights * plan.width]
        self.guests = np.ascontiguousarray(np.transpose(table)[others], dtype=np.int64)
        """As ``compile_slow_pass`` takes them."""
        self._row_bytes = plan.width * plan.itemsize
        self._one_slot = int(heights.sum()) * plan.round_panels * self._row_bytes if self.panels else 0
        self.slot_bytes = self._one_slot * min(SLOTS, plan.rounds)
        self._row = MPI.BYTE.Create_contiguous(self._row_bytes).Commit()
        self._panel = self._row.Create_contiguous(self.height).Commit()  # a term's rows may be too many for 32 bits
        self._layouts = []
        """For each round, the counts and starts of its messages: panels of a term, and rows of a slot."""
        for turn in range(plan.rounds if comm.size > 1 else 0):
            begins = np.minimum(firsts + turn * plan.round_panels, stops)
            counts = np.minimum(stops - begins, plan.round_panels) * others
            in_slot = (heights * len(self._round(turn))).tolist(), slot_starts.tolist()
            self._layouts.append(((counts.tolist(), begins.tolist()), in_slot))

    def run(self, x: np.ndarray, y: np.ndarray, slots: np.ndarray, work: Work) -> None:
        """Have ``work`` done on this rank's panels of x, and bring every rank's results into y.

        ``slots`` is room for ``slot_bytes``.
        """
        plan, timed, address = self.plan, self._traffic.timed, slots.ctypes.data
        if self._comm.size == 1:
            work(0, address, 0, plan.panels)
            return
        batch = max(1, _BYTES_BETWEEN_POLLS // (plan.rows * self._row_bytes))
        arriving = [self._post(0, x, slots, outwards=True)]
        leaving: list[Any] = []
        for turn in range(plan.rounds):
            if turn + 1 < plan.rounds:
                if turn + 1 >= SLOTS:
                    timed(MPI.Request.Wait, leaving[turn + 1 - SLOTS])
                arriving.append(self._post(turn + 1, x, slots, outwards=True))
            timed(arriving[turn].Wait)
            mine = self._round(turn)
            for first in range(0, len(mine), batch):
                work(mine.start, address + turn % SLOTS * self._one_slot, first, min(first + batch, len(mine)))
                # Most MPIs move messages only while they are being called.
                timed(MPI.Request.Testall, [arriving[-1], *leaving[-2:]])
            leaving.append(self._post(turn, y, slots, outwards=False))
        timed(MPI.Request.Waitall, leaving)

    def destroy(self) -> None:
        self._panel.Free()
        self._row.Free()

    def _round(self, turn: int) -> range:
        return self.panels[turn * self.plan.round_panels :][: self.plan.round_panels]

    def _post(self, turn: int, term: np.ndarray, slots: np.ndarray, outwards: bool) -> Any:
        in_term, in_slot = self._layouts[turn]
        home = [term, in_term, self._panel]
        away = [slots.view(np.uint8)[turn % SLOTS * self._one_slot :], in_slot, self._row]
        rows = sum(in_term[0]) * self.height if outwards else sum(in_slot[0])
        self._traffic.count(rows * self.plan.width, self.plan.itemsize)
        return self._traffic.timed(self._comm.Ialltoallv, *((home, away) if outwards else (away, home)))
