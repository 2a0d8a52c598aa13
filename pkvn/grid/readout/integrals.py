"""Regions' probabilities and observables' expectations: each is a sum of weights times psi^2 on a lattice."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.grid.dmda import Grid
from pkvn.grid.nodes import finite_values
from pkvn.grid.readout.edge_weights import STEP_WIDTH, Steps, edge_weights, is_slanted, smoothed
from pkvn.grid.readout.fine_weights import fine_weights, refinement
from pkvn.grid.readout.lattices import Lattice, Nodes, Piece, ProjectedBins, Refined
from pkvn.grid.readout.projected_density import MOST_DIRECTIONS, refinement_for
from pkvn.models.expression import Node
from pkvn.problem.definition import Problem
from pkvn.problem.directions import directions_of
from pkvn.problem.windows import Window, along, extents, overlap, slabs_of, within
from pkvn.runtime.failures import together
from pkvn.solver.basis import UNOCCUPIED

_COARSER = 1.7  # a step this much wider has eight times the error, if that is small
_MOST_OF_A_DEFECT = 1e-3  # of a region, that the ringing of a jump elsewhere can put into it
_SERIES_FINENESS = 0.25  # of a uniform parameter's cells, between snapshots
_CHEAP_POINTS = 2**12  # up to which a projection costs less than a step
_CHEAP_POINTS_ON_A_LINE = 2**18


class _Quadrature(NamedTuple):
    lattice: Lattice
    modes: frozenset[int]
    """The axes of the lattice along which the weights change."""
    weights: Callable[[Piece], np.ndarray]


def integrals_of(problem: Problem, grid: Grid) -> "Integrals":
    return (_InFrame if problem.frame.moves else _InFixedBox)(problem, grid)


class Integrals(ABC):
    """``sums`` and ``edge_errors`` are collective."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._problem, self._grid, self._box = problem, grid, grid.box
        regions = [(f"regions.{name}", formula) for name, formula in problem.regions.items()]
        observables = [(f"observables.{name}", formula) for name, formula in problem.observables.items()]
        self._wanted = [
            (rule, key, formula)
            for rule, formulas in ((self._region, regions), (self._by_nodes, regions), (self._observable, observables))
            for key, formula in formulas
        ]
        # Building them all now also checks them, before any heavy work.
        first = [rule(key, formula, problem.frame.first) for rule, key, formula in self._wanted]
        self._kept = [None if self._changes(formula) else each for each, (*_, formula) in zip(first, self._wanted)]

    def __len__(self) -> int:
        return len(self._wanted)

    def sums(self, psi: np.ndarray, coordinates: AffineMap, with_costly: bool) -> list[float]:
        """As ``Basis.integrals``, without the angles."""
        with nullcontext() if all(self._kept) else together(self._grid.comm):
            rules = [kept or rule(key, f, coordinates) for kept, (rule, key, f) in zip(self._kept, self._wanted)]
        return self._integrate(psi, coordinates, rules if with_costly else list(map(self._cheapened, rules)))

    def edge_errors(self, psi: np.ndarray, coordinates: AffineMap) -> list[float]:
        """By integrating each region again, more coarsely; and from what its lattice makes of the whole probability."""
        errors = []
        for kept, (rule, key, region) in zip(self._kept, self._wanted[: len(self._problem.regions)]):
            with together(self._grid.comm):
                both = kept or rule(key, region, coordinates), self._edged(region, coordinates, _COARSER)
            whole = both[0]._replace(weights=lambda _: np.ones(()))
            sums = self._integrate(psi, coordinates, [*both, whole])
            first, second, held, norm = self._grid.comm.allreduce(np.array([*sums, psi @ psi * self._box.cell_volume]))
            coarsening = abs(first - second) / (2 if both[0].lattice != Nodes() or is_slanted(region) else 1)
            errors.append(coarsening + min(abs(held - norm), _MOST_OF_A_DEFECT * abs(first)))
        return errors

    def _integrate(self, psi: np.ndarray, coordinates: AffineMap, rules: Sequence[_Quadrature | None]) -> list[float]:
        """This rank's parts. Those that share a lattice share one pass over psi."""
        parts: list[list[float]] = [[] if rule else [math.nan] for rule in rules]
        for lattice in dict.fromkeys(rule.lattice for rule in rules if rule):
            for piece in lattice.pieces(self._grid, psi, coordinates):
                for rule, part in zip(rules, parts):
                    if rule and rule.lattice == lattice:
                        part.append(_weighted_sum(rule.weights(piece), piece.density(rule.modes), piece.spacing.prod()))
        return list(map(math.fsum, parts))

    def _observable(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature:
        by_nodes = self._by_nodes(key, formula, coordinates)
        return self._edged(formula, coordinates) if formula.has_condition else by_nodes

    def _region(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature:
        return self._edged(formula, coordinates)

    def _cheapened(self, rule: _Quadrature) -> _Quadrature | None:
        """For a step that keeps no snapshot."""
        return rule

    @abstractmethod
    def _changes(self, formula: Node) -> bool: ...

    @abstractmethod
    def _by_nodes(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature: ...

    @abstractmethod
    def _edged(self, formula: Node, coordinates: AffineMap, coarseness: float = 1.0) -> _Quadrature: ...


class _InFixedBox(Integrals):
    """The weights are tables, which are kept unless a formula has the time in it."""

    def _changes(self, formula: Node) -> bool:
        return formula.has_time

    def _region(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature:
        box = self._box
        # A grid that is spectral, or chosen for an accuracy, is too coarse for a polynomial through psi^2.
        if is_slanted(formula) or box.uniform_axes or box.is_spectral or self._problem.case.solver.accuracy:
            return self._edged(formula, coordinates)
        return self._tabled(formula, edge_weights(formula.at(coordinates.time), box))

    def _by_nodes(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature:
        what = f"{key} at {self._problem.time.shown(coordinates.time)}" if formula.has_time else key
        return self._tabled(formula, partial(finite_values, formula.at(coordinates.time), self._problem, what=what))

    def _edged(self, formula: Node, coordinates: AffineMap, coarseness: float = 1.0) -> _Quadrature:
        box, now, width = self._box, formula.at(coordinates.time), coarseness * STEP_WIDTH
        doubled, factor = refinement(formula, box)
        doubled |= {j: 2 * math.ceil(doubled[j] / coarseness / 2) for j in doubled.keys() & box.uniform_axes.keys()}
        if factor > 1 and np.isfinite(weights := fine_weights(now, box, doubled, factor, width)).all():
            return _Quadrature(Refined(tuple(doubled.items())), frozenset(doubled), lambda _: weights)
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


class _InFrame(Integrals):
    """The weights are evaluated as they are needed."""

    def _changes(self, formula: Node) -> bool:
        return True

    def _by_nodes(self, key: str, formula: Node, coordinates: AffineMap) -> _Quadrature:
        now, every = formula.at(coordinates.time), frozenset(range(self._box.modes))
        return _Quadrature(Nodes(), every, lambda piece: now(coordinates.mesh(piece.mesh, now.axes)))

    def _edged(self, formula: Node, coordinates: AffineMap, coarseness: float = 1.0) -> _Quadrature:
        box, now, kept = (
            self._box,
            formula.at(coordinates.time),
            tuple(sorted(formula.axes & self._box.uniform_axes.keys())),
        )
        directions = directions_of(now, coordinates, kept)
        lattice: Lattice = ProjectedBins(tuple(map(tuple, directions)), kept, 1 / coarseness)
        if len(directions) + bool(kept) > MOST_DIRECTIONS:
            counts = refinement_for(box, directions_of(now, coordinates), 1 / coarseness)
            lattice = Refined(tuple(counts.items()))

        def weights(piece: Piece) -> np.ndarray:
            steps = Steps((piece.coordinates.matrix * piece.spacing).T, coarseness * STEP_WIDTH, box.uniform_axes)
            values = smoothed(now, piece.coordinates.mesh(piece.mesh, now.axes), steps)
            return np.where(np.isfinite(values), values, 0.0)

        return _Quadrature(lattice, frozenset(range(box.modes)), weights)

    def _cheapened(self, rule: _Quadrature) -> _Quadrature | None:
        if rule.lattice == Nodes():
            return rule
        on_a_line = all(len(formula.axes) < 2 for *_, formula in self._wanted if formula.has_condition)
        if self._box.points > (_CHEAP_POINTS_ON_A_LINE if on_a_line else _CHEAP_POINTS):
            return None
        if isinstance(rule.lattice, ProjectedBins) and self._box.uniform_axes:
            return rule._replace(lattice=replace(rule.lattice, fineness=_SERIES_FINENESS))
        return rule


def _weighted_sum(weights: np.ndarray, density: np.ndarray, volume: float) -> float:
    """A formula need not be defined in the empty corners of a frame's box."""
    with np.errstate(invalid="ignore"):
        if not math.isfinite(total := (weights * density).sum()):
            total = np.where(np.isfinite(weights) | (density * volume > UNOCCUPIED), weights * density, 0).sum()
    return float(total * volume)
