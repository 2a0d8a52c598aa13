"""The probabilities of a case's regions, and the expectations of its observables."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.models.expression import Node
from pkvn.parallel.failures import together
from pkvn.problem.definition import Problem
from pkvn.solver import projection
from pkvn.solver.marginals import partial_sums
from pkvn.space.fine_weights import fine_weights, refinement
from pkvn.space.frame import Pose
from pkvn.space.nodes import finite_values
from pkvn.space.regions import STEP_WIDTH, edge_weights, is_slanted
from pkvn.space.windows import Window, along, extents, overlap, slabs_of, within

_UNOCCUPIED = 1e-12
_BLURRED = 1.7  # a step this much wider has eight times the error, if it is small


def observables_of(problem: Problem, grid: Grid) -> "InFixedBox | InFrame":
    """Their ``sums`` are this rank's parts of: the regions, the same by whole nodes, and the observables."""
    return InFrame(problem, grid) if problem.first_pose else InFixedBox(problem, grid)


class InFixedBox:
    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._grid, self._time = problem, grid, 0.0
        regions = [(f"regions.{name}", formula) for name, formula in problem.regions.items()]
        observables = [(f"observables.{name}", formula) for name, formula in problem.observables.items()]
        self._makers: list[Callable[[], _Table | _FineTable]] = [
            partial(self._region, formula) for _, formula in regions
        ]
        self._makers += [partial(self._by_nodes, *each) for each in regions]
        self._makers += [partial(self._observable, *each) for each in observables]
        self._changing = [formula.has_time for _, formula in (*regions, *regions, *observables)]
        self._tables = [make() for make in self._makers]

    def sums(self, psi: np.ndarray, time: float, pose: Pose | None, with_regions: bool) -> list[float]:
        """Collective."""
        if time != self._time and any(self._changing):
            self._time = time
            with together(self._grid.comm):
                self._tables = [m() if new else t for m, new, t in zip(self._makers, self._changing, self._tables)]
        return self._integrals(psi, self._tables)

    def edge_errors(self, psi: np.ndarray, pose: Pose | None) -> list[float]:
        """Of each region now, by integrating it in a second way. Collective."""
        errors = []
        for region, table in zip(self._problem.regions.values(), self._tables):
            with together(self._grid.comm):
                other = self._with_edges(region, _BLURRED * STEP_WIDTH)
            first, second = self._grid.comm.allreduce(np.array(self._integrals(psi, [table, other])))
            errors.append(abs(first - second) / (2 if is_slanted(region) else 1))
        return errors

    def _integrals(self, psi: np.ndarray, tables: list["_Table | _FineTable"]) -> list[float]:
        parts: list[list[float]] = [[] for _ in tables]
        plain = [(part, table) for part, table in zip(parts, tables) if isinstance(table, _Table)]
        for window, density in partial_sums(self._grid, psi) if plain else ():
            for part, table in plain:
                part.append((table[window] * density.over(table.modes)).sum() * self._grid.box.cell_volume)
        fine = [(part, table) for part, table in zip(parts, tables) if isinstance(table, _FineTable)]
        for modes in dict.fromkeys(table.modes for _, table in fine):
            for _, values, volume in projection.refined_pieces(self._grid, psi, modes):
                held = np.einsum(values, range(values.ndim), values, range(values.ndim), modes).ravel()
                for part, weighted in fine:
                    if weighted.modes == modes:
                        part.append(volume * (weighted.weights @ held))
        return list(map(math.fsum, parts))

    def _region(self, formula: Node) -> "_Table | _FineTable":
        # A grid that is spectral, or chosen for an accuracy, is too coarse for a polynomial through psi^2.
        if is_slanted(formula) or self._grid.box.is_spectral or self._problem.case.solver.accuracy:
            return self._with_edges(formula)
        return _Table(self._grid, formula.axes, edge_weights(formula.at(self._time), self._grid.box))

    def _observable(self, key: str, formula: Node) -> "_Table | _FineTable":
        table = self._by_nodes(key, formula)  # which checks that it is finite
        return self._with_edges(formula) if formula.has_condition else table

    def _with_edges(self, formula: Node, width: float = STEP_WIDTH) -> "_Table | _FineTable":
        box, now = self._grid.box, formula.at(self._time)
        if (factor := refinement(formula, box)) > 1 and np.isfinite(
            weights := fine_weights(now, box, factor, width)
        ).all():
            return _FineTable(formula.axes, weights)
        return _Table(self._grid, formula.axes, edge_weights(now, box, width))

    def _by_nodes(self, key: str, formula: Node) -> "_Table":
        what = f"{key} at t = {self._time:g}" if formula.has_time else key
        values = partial(
            finite_values, formula.at(self._time), self._grid.box, what=what, names=self._problem.field.names
        )
        return _Table(self._grid, formula.axes, values)


class InFrame:
    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._grid, self._regions = grid, list(problem.regions.values())
        self._observables = list(problem.observables.values())

    def sums(self, psi: np.ndarray, time: float, pose: Pose | None, with_regions: bool) -> list[float]:
        """Whatever has an edge is NaN unless ``with_regions``. Collective."""
        assert pose

        def with_edges(formula: Node) -> float:
            if not with_regions:
                return math.nan
            return projection.expectations(self._grid, psi, pose, formula.at(time), [STEP_WIDTH])[0] * (not rank)

        rank, count = self._grid.comm.rank, len(self._regions)
        by_nodes = self._by_nodes(psi, time, pose, [*self._regions, *self._observables])
        observables = [with_edges(f) if f.has_condition else v for f, v in zip(self._observables, by_nodes[count:])]
        return [*map(with_edges, self._regions), *by_nodes[:count], *observables]

    def edge_errors(self, psi: np.ndarray, pose: Pose | None) -> list[float]:
        assert pose
        widths = [STEP_WIDTH, _BLURRED * STEP_WIDTH]
        pairs = (projection.expectations(self._grid, psi, pose, each.at(pose.time), widths) for each in self._regions)
        return [abs(first - second) / 2 for first, second in pairs]

    def _by_nodes(self, psi: np.ndarray, time: float, pose: Pose, formulas: list[Node]) -> list[float]:
        grid, used, totals = self._grid, frozenset().union(*(f.axes for f in formulas)), np.zeros(len(formulas))
        for window, values in grid.pieces(psi) if formulas else ():
            place, shares = pose.mesh(grid.box.mesh(window), used), values**2 * grid.box.cell_volume
            # The box's far corners may lie where a formula is not defined. That matters only if they are occupied.
            found = (np.broadcast_to(formula(place, time), shares.shape) for formula in formulas)
            with np.errstate(invalid="ignore"):
                totals += [np.where(np.isfinite(f) | (shares > _UNOCCUPIED), f * shares, 0).sum() for f in found]
        return list(totals)


class _Table:
    """A function of some modes at this rank's nodes, with length 1 along the others."""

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


class _FineTable:
    def __init__(self, modes: frozenset[int], weights: np.ndarray) -> None:
        self.modes, self.weights = tuple(sorted(modes)), weights.ravel()
