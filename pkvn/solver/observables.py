"""The probabilities of a case's regions, and the expectations of its observables."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.problem.definition import Problem
from pkvn.solver.marginals import partial_sums
from pkvn.space.nodes import finite_values
from pkvn.space.regions import RegionWeights
from pkvn.space.windows import Window, along, extents, overlap, slabs_of, within


class ObservableTables:
    """Weights on this rank's points: the regions with edge weights, then by whole nodes, then the observables."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._grid = grid
        self._tables = [_Table(grid, r.axes, RegionWeights(r, grid.box)) for r in problem.regions.values()]
        for section, formulas in (("regions", problem.regions), ("observables", problem.observables)):
            for name, formula in formulas.items():
                values = partial(finite_values, formula, grid.box, what=f"{section}.{name}", names=problem.field.names)
                self._tables.append(_Table(grid, formula.axes, values))

    def sums(self, psi: np.ndarray) -> list[float]:
        """This rank's part of each integral."""
        if not self._tables:
            return []
        parts = [
            [(table[window] * density.over(table.modes)).sum() for table in self._tables]
            for window, density in partial_sums(self._grid, psi)
        ]
        return [self._grid.box.cell_volume * math.fsum(column) for column in zip(*parts)]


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
