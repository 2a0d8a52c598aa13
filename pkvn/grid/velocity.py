"""The velocity that an engine applies, in the box's coordinates: the field itself, or one stage of a step.

The terms of one that changes keep their form from stage to stage. Only their "staged" factors change, so a
kernel is compiled once and reads them as data.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.models.expression import Node, axis, combine, degree, to_polynomial
from pkvn.models.field import Field
from pkvn.models.separation import Term, separate
from pkvn.problem.definition import Problem
from pkvn.solver.step import Stage

_MOST_MONOMIALS = 300  # beyond which a kernel is slower than a table
_HIGHEST_DEGREE = 5
_MOST_CROSSINGS = 2.0  # of a frame's box in a step; only what is already lost moves faster


def is_tabulated(problem: Problem) -> bool:
    """Whether the velocity is stored at every node. In a frame, a polynomial is kept as its coefficients instead."""
    if not problem.frame.moves:
        return problem.field.function is not None
    order = _order(problem.field)
    return order > _HIGHEST_DEGREE or math.comb(problem.box.modes + order, order) > _MOST_MONOMIALS


def speed_limit(problem: Problem) -> float:
    """A frame's tabulated velocity is cut down to this."""
    is_limited = problem.frame.moves and is_tabulated(problem)
    return (
        _MOST_CROSSINGS * float(np.ptp(problem.box.bounds, axis=1).max()) / problem.clock.step
        if is_limited
        else math.inf
    )


def _order(field: Field) -> int:
    return max(1, *(_HIGHEST_DEGREE + 1 if found is None else found for found in map(degree, field.components)))


class Velocity:
    def __init__(self, problem: Problem) -> None:
        field, shape, moving = problem.field, problem.box.shape, problem.frame.moves
        self.is_steady, self._fastest = problem.is_steady, speed_limit(problem)
        self._field, self._stage = field, list[tuple[float, AffineMap]]()
        self._largest: dict[int, float] = {}
        self._scalars: list[Node] = []
        self._expansion = _Expansion(field, _order(field)) if moving and not is_tabulated(problem) else None
        if self._expansion:
            self.terms = self._monomials(self._expansion.monomials)
        elif moving:
            every = range(len(shape))
            self.terms = [[Term(1.0, (self._staged(every, partial(self._in_frame, j)),))] for j in every]
        else:
            self.terms = [list(map(self._blended, separate(component, shape))) for component in field.components]
        self.coefficients = np.zeros(sum(map(len, self.terms)) if self._expansion else len(self._scalars))
        """The staged factors that have no axes, by their nodes' ``value``."""

    def set_stage(self, stage: Stage) -> None:
        self._stage = list(stage)
        self._largest = dict.fromkeys(self._largest, 0.0)
        if self._expansion:
            self.coefficients[:] = sum(
                weight * self._expansion.in_frame(coordinates).ravel() for weight, coordinates in stage
            )
        else:
            self.coefficients[:] = [self._blend(factor, ()) for factor in self._scalars]

    def component(self, mode: int, nodes: Any) -> np.ndarray:
        if self.is_steady:
            return self._field.components[mode](nodes)
        # The smallest arrays are added first.
        parts = [
            c * math.prod((factor(nodes) for factor in factors), start=np.ones(())) for c, factors in self.terms[mode]
        ]
        return sum(sorted(parts, key=np.size), np.zeros(()))

    def speeds(self, largest: Callable[[Node], float]) -> np.ndarray:
        """Bounds on each component, where this rank's engine has evaluated the stage. ``largest`` knows the rest."""

        def bound(factor: Node) -> float:
            if factor.op != "staged":
                return largest(factor)
            return self._largest[int(factor.value)] if factor.axes else abs(self.coefficients[int(factor.value)])

        return np.array([sum(abs(c) * math.prod(map(bound, factors)) for c, factors in each) for each in self.terms])

    def _coefficient(self, index: int) -> Node:
        return Node("staged", (), index, lambda _: self.coefficients[index])

    def _staged(self, modes: Any, values: Callable[[Any], np.ndarray]) -> Node:
        index = len(self._largest)
        self._largest[index] = 0.0

        def evaluate(nodes: Any) -> np.ndarray:
            found = values(nodes)
            self._largest[index] = max(self._largest[index], float(np.nan_to_num(np.abs(found).max(), nan=math.inf)))
            return found

        return Node("staged", tuple(map(axis, sorted(modes))), index, evaluate)

    def _blended(self, term: Term) -> Term:
        """With its factors that change as one, since a blend of products is no product of blends."""
        if not (changing := [factor for factor in term.factors if factor.has_time]):
            return term
        factor = combine("*", changing)
        if factor.axes:
            staged = self._staged(factor.axes, partial(self._blend, factor))
        else:
            staged = self._coefficient(len(self._scalars))
            self._scalars.append(factor)
        return Term(term.coefficient, (staged, *(factor for factor in term.factors if not factor.has_time)))

    def _blend(self, factor: Node, nodes: Any) -> np.ndarray:
        with np.errstate(all="ignore"):
            return sum((weight * factor(nodes, coordinates.time) for weight, coordinates in self._stage), np.zeros(()))

    def _in_frame(self, mode: int, nodes: Any) -> np.ndarray:
        """The box's far corners may lie where the field is not defined, and nothing moves there, or by a pole."""
        mesh = np.broadcast_arrays(*(nodes[j] for j in range(len(self.terms))))
        points = np.reshape(mesh, (len(mesh), -1))
        total = sum(
            (w * coordinates.velocity(self._field, points)[mode] for w, coordinates in self._stage),
            np.zeros(points.shape[1]),
        )
        return np.clip(np.nan_to_num(total), -self._fastest, self._fastest).reshape(mesh[0].shape)

    def _monomials(self, monomials: list[tuple[int, ...]]) -> list[list[Term]]:
        powers = [tuple(combine("*", [axis(j)] * each.count(j)) for j in sorted(set(each))) for each in monomials]
        return [
            [Term(1.0, (self._coefficient(mode * len(powers) + m), *factors)) for m, factors in enumerate(powers)]
            for mode in range(len(self._field.names))
        ]


class _Expansion:
    """A polynomial field as a tensor over (1, a), which a frame turns into one over (1, u)."""

    def __init__(self, field: Field, order: int) -> None:
        modes = len(field.names)
        self._field, self._order = field, order
        self.monomials = [m for d in range(order + 1) for m in combinations_with_replacement(range(modes), d)]
        number = {monomial: index for index, monomial in enumerate(self.monomials)}
        entries = product(range(-1, modes), repeat=order)
        self._monomial_of = np.array([number[tuple(sorted(j for j in entry if j >= 0))] for entry in entries])
        self._steady = None if field.has_time else self._tensor(0.0)

    def in_frame(self, coordinates: AffineMap) -> np.ndarray:
        """The coefficients of g, by component and monomial."""
        modes = len(coordinates.centre)
        tensor = self._tensor(coordinates.time) if self._steady is None else self._steady
        change = np.vstack([np.eye(1, modes + 1), np.column_stack([coordinates.centre, coordinates.matrix])])
        for _ in range(self._order):
            tensor = np.tensordot(tensor, change, (1, 0))
        found = np.array([np.bincount(self._monomial_of, component.ravel()) for component in tensor])
        found *= not coordinates.is_frozen
        found[:, : modes + 1] -= np.column_stack([coordinates.centre_rate, coordinates.matrix_rate])
        return np.linalg.solve(coordinates.matrix, found)

    def _tensor(self, time: float) -> np.ndarray:
        modes = len(self._field.names)
        tensor = np.zeros((modes, *[modes + 1] * self._order))
        for j, component in enumerate(self._field.components):
            for monomial, coefficient in (to_polynomial(component.at(time)) or {}).items():
                tensor[(j, *[0] * (self._order - len(monomial)), *(m + 1 for m in monomial))] = coefficient
        return tensor
