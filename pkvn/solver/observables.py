"""The probabilities of a case's regions, and the expectations of its observables."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.parallel.failures import together
from pkvn.problem.definition import Problem
from pkvn.solver.marginals import partial_sums
from pkvn.solver.projection import probability
from pkvn.space.frame import Pose
from pkvn.space.nodes import finite_values
from pkvn.space.regions import RegionWeights
from pkvn.space.windows import Window, along, extents, overlap, slabs_of, within

_UNOCCUPIED = 1e-12


class ObservableTables:
    """Weights on this rank's points: the regions with edge weights, then by whole nodes, then the observables."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._grid = problem, grid
        self._named = [(f"regions.{name}", formula) for name, formula in problem.regions.items()]
        self._named += [(f"observables.{name}", formula) for name, formula in problem.observables.items()]
        self._tables: list[_Table] = []
        self._time = 0.0
        if not problem.first_pose:
            self._tables = self._tabulate(0.0)

    def sums(self, psi: np.ndarray, time: float, pose: Pose | None, with_regions: bool) -> list[float]:
        """This rank's part of each integral. Collective."""
        if not self._named:
            return []
        if pose:
            return self._in_frame(psi, time, pose, with_regions)
        if time != self._time and any(formula.has_time for _, formula in self._named):
            with together(self._grid.comm):
                self._tables, self._time = self._tabulate(time), time
        parts = [
            [(table[window] * density.over(table.modes)).sum() for table in self._tables]
            for window, density in partial_sums(self._grid, psi)
        ]
        return [self._grid.box.cell_volume * math.fsum(column) for column in zip(*parts)]

    def _tabulate(self, time: float) -> list["_Table"]:
        grid, names, regions = self._grid, self._problem.field.names, self._problem.regions.values()
        earlier, tables = self._tables, []
        for index, (key, formula) in enumerate([*(("", region) for region in regions), *self._named]):
            if earlier and not formula.has_time:
                tables.append(earlier[index])
                continue
            what = f"{key} at t = {time:g}" if formula.has_time else key
            nodes = partial(finite_values, formula.at(time), grid.box, what=what, names=names)
            tables.append(_Table(grid, formula.axes, nodes if key else RegionWeights(formula.at(time), grid.box)))
        return tables

    def _in_frame(self, psi: np.ndarray, time: float, pose: Pose, with_regions: bool) -> list[float]:
        grid, formulas = self._grid, [formula for _, formula in self._named]
        regions = [
            probability(grid, psi, pose, region.at(time)) * (grid.comm.rank == 0) if with_regions else math.nan
            for region in self._problem.regions.values()
        ]
        used, parts = frozenset().union(*(formula.axes for formula in formulas)), []
        for window, values in grid.pieces(psi):
            place, shares = pose.mesh(grid.box.mesh(window), used), values**2 * grid.box.cell_volume
            # The box's far corners may lie where a formula is not defined. That matters only if they are occupied.
            found = (np.broadcast_to(formula(place, time), shares.shape) for formula in formulas)
            with np.errstate(invalid="ignore"):
                parts.append([np.where(np.isfinite(f) | (shares > _UNOCCUPIED), f * shares, 0).sum() for f in found])
        return [*regions, *np.sum(parts, axis=0).tolist()]


class _Table:
    """A function of some modes, with length 1 along the others."""

    def __init__(self, grid: Grid, modes: frozenset[int], values: Callable[[Window], np.ndarray]) -> None:
        self.modes = modes
        self._parts = []
        for block in grid.blocks:
            shadow = along(block, modes)
            table = np.empty(extents(shadow))
            for window in slabs_of(shadow):
                table[within(window, shadow)] = values(window)
            self._parts.append((block, table))

    def __getitem__(self, window: Window) -> np.ndarray:
        block, table = next(part for part in self._parts if overlap(part[0], window))
        return table[along(within(window, block), self.modes)]
