"""The probabilities of regions and the expectations of observables: each is a sum of weights times psi^2 on a lattice.

| the formula | fixed box | moving frame |
| is smooth | its values at the nodes | the same |
| has edges along the axes | polynomial weights at the nodes | smooth steps, on a projection |
| has other edges | fine weights, at twice the nodes | the same, or at twice the nodes from four directions up |
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.nodes import finite_values
from pkvn.grid.readout.edge_weights import STEP_WIDTH, edge_weights, is_slanted, smoothed
from pkvn.grid.readout.fine_weights import fine_weights, refinement
from pkvn.grid.readout.lattices import Lattice, Nodes, Piece, Projected, Refined
from pkvn.grid.readout.projected_density import MOST_DIRECTIONS, axes_to_refine
from pkvn.grid.readout.projection import directions_of
from pkvn.models.expression import Node
from pkvn.problem.definition import Problem
from pkvn.problem.windows import Window, along, extents, overlap, slabs_of, within
from pkvn.runtime.failures import together

_UNOCCUPIED = 1e-12  # a probability; a formula need not be defined at a point that holds less
_BLURRED = 1.7  # a step this much wider has eight times the error, if that is small
_CHEAP_POINTS = 2**12  # up to which a projection costs less than a step
_CHEAP_POINTS_ON_A_LINE = 2**18


class _Quadrature(NamedTuple):
    lattice: Lattice
    modes: frozenset[int]
    """The axes of the lattice along which the weights change."""
    weights: Callable[[Piece], np.ndarray]


class Integrals:
    """``sums`` and ``edge_errors`` are collective."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._grid = problem, grid
        regions = [(f"regions.{name}", formula) for name, formula in problem.regions.items()]
        observables = [(f"observables.{name}", formula) for name, formula in problem.observables.items()]
        self._wanted = [
            (rule, key, formula)
            for rule, formulas in ((self._region, regions), (self._by_nodes, regions), (self._observable, observables))
            for key, formula in formulas
        ]
        # Building them all now also checks them, before any heavy work.
        first = [rule(key, formula, problem.frame.first) for rule, key, formula in self._wanted]
        self._kept = [None if problem.frame.moves or f.has_time else q for q, (*_, f) in zip(first, self._wanted)]
        on_a_line = all(len(formula.axes) < 2 for *_, formula in self._wanted if formula.has_condition)
        self._is_cheap = not problem.frame.moves or problem.box.points <= (
            _CHEAP_POINTS_ON_A_LINE if on_a_line else _CHEAP_POINTS
        )

    def __len__(self) -> int:
        return len(self._wanted)

    def sums(self, psi: np.ndarray, coordinates: AffineMap, with_costly: bool) -> list[float]:
        """As ``Basis.integrals``."""
        with nullcontext() if all(self._kept) else together(self._grid.comm):
            rules = [kept or rule(key, f, coordinates) for kept, (rule, key, f) in zip(self._kept, self._wanted)]
        return self._integrate(psi, coordinates, rules, with_costly or self._is_cheap)

    def edge_errors(self, psi: np.ndarray, coordinates: AffineMap) -> list[float]:
        """By integrating each region again, with wider steps."""
        errors = []
        for kept, (rule, key, region) in zip(self._kept, self._wanted[: len(self._problem.regions)]):
            with together(self._grid.comm):
                both = kept or rule(key, region, coordinates), self._edged(region, coordinates, _BLURRED * STEP_WIDTH)
            first, second = self._grid.comm.allreduce(np.array(self._integrate(psi, coordinates, both)))
            errors.append(abs(first - second) / (2 if self._problem.frame.moves or is_slanted(region) else 1))
        return errors

    def _integrate(
        self, psi: np.ndarray, coordinates: AffineMap, rules: Sequence[_Quadrature], with_costly: bool = True
    ) -> list[float]:
        """This rank's parts. Those that share a lattice share one pass over psi."""
        parts: list[list[float]] = [[] if with_costly or rule.lattice == Nodes() else [math.nan] for rule in rules]
        for lattice in dict.fromkeys(rule.lattice for rule, part in zip(rules, parts) if not part):
            for piece in lattice.pieces(self._grid, psi, coordinates):
                for rule, part in zip(rules, parts):
                    if rule.lattice == lattice:
                        part.append(_weighted_sum(rule.weights(piece), piece.density(rule.modes), piece.spacing.prod()))
        return list(map(math.fsum, parts))

    def _region(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature:
        problem = self._problem
        # A grid that is spectral, or chosen for an accuracy, is too coarse for a polynomial through psi^2.
        if problem.frame.moves or is_slanted(formula) or problem.box.is_spectral or problem.case.solver.accuracy:
            return self._edged(formula, coordinates)
        return self._tabled(formula, edge_weights(formula.at(coordinates.time), problem.box))

    def _observable(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature:
        by_nodes = self._by_nodes(key, formula, coordinates)
        return self._edged(formula, coordinates) if formula.has_condition else by_nodes

    def _by_nodes(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature:
        now = formula.at(coordinates.time)
        if self._problem.frame.moves:
            every = frozenset(range(self._grid.box.modes))
            return _Quadrature(Nodes(), every, lambda piece: now(coordinates.mesh(piece.mesh, now.axes)))
        what = f"{key} at t = {coordinates.time:g}" if formula.has_time else key
        return self._tabled(formula, partial(finite_values, now, self._problem, what=what))

    def _edged(self, formula: Node, coordinates: AffineMap, width: float = STEP_WIDTH) -> _Quadrature:
        box, now = self._grid.box, formula.at(coordinates.time)
        if self._problem.frame.moves:
            directions = directions_of(now, coordinates)
            lattice: Lattice = Projected(tuple(map(tuple, directions)))
            if len(directions) > MOST_DIRECTIONS:
                lattice = Refined(tuple(axes_to_refine(box, (directions**2).sum(axis=0))))
            return _Quadrature(lattice, frozenset(range(box.modes)), partial(_smooth_steps, now, width))
        factor = refinement(formula, box)
        if factor > 1 and np.isfinite(weights := fine_weights(now, box, factor, width)).all():
            return _Quadrature(Refined(tuple(sorted(formula.axes))), formula.axes, lambda _: weights)
        return self._tabled(formula, edge_weights(now, box, width))

    def _tabled(self, formula: Node, values: Callable[[Window], np.ndarray]) -> _Quadrature:
        """Weights at this rank's nodes, stored along the formula's own axes only."""
        tables = []
        for block in self._grid.blocks:
            table = np.empty(extents(footprint := along(block, formula.axes)))
            for window in slabs_of(footprint):
                table[within(window, footprint)] = values(window)
            tables.append((block, table))

        def look_up(piece: Piece) -> np.ndarray:
            block, table = next(each for each in tables if overlap(each[0], piece.window))
            return table[along(within(piece.window, block), formula.axes)]

        return _Quadrature(Nodes(), formula.axes, look_up)


def _smooth_steps(formula: Node, width: float, piece: Piece) -> np.ndarray:
    place, steps = piece.coordinates.mesh(piece.mesh, formula.axes), (piece.coordinates.matrix * piece.spacing).T
    values = smoothed(formula, place, steps, width)
    return np.where(np.isfinite(values), values, 0.0)


def _weighted_sum(weights: np.ndarray, density: np.ndarray, volume: float) -> float:
    """A formula need not be defined in the empty corners of a frame's box."""
    with np.errstate(invalid="ignore"):
        if not math.isfinite(total := (weights * density).sum()):
            total = np.where(np.isfinite(weights) | (density * volume > _UNOCCUPIED), weights * density, 0).sum()
    return float(total * volume)
