"""The velocity that an engine applies, in the box's coordinates: the field itself, or one stage of a step.

A field that changes is stepped by the fourth-order commutator-free Magnus rule: two exponentials, each of a blend
of the field at the step's two Gauss points. Its terms keep their form from stage to stage. Only their "staged"
factors change, so a kernel is compiled once and reads them as data.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np

from pkvn.models.expression import Node, axis, combine, degree, to_polynomial
from pkvn.models.field import Field
from pkvn.models.separation import Term, separate
from pkvn.space.box import Box
from pkvn.space.frame import Pose

Stage = Sequence[tuple[float, Pose]]
"""Weights that sum to 1, with the frame at their times. It lasts half a step."""
_GAUSS = math.sqrt(3) / 6
_MOST_MONOMIALS, _HIGHEST_DEGREE = 300, 5
_MOST_CROSSINGS = 2.0  # of a frame's box in a step; only what is already lost moves faster


def gauss_times(first: float, last: float) -> list[float]:
    return [first + (0.5 + sign * _GAUSS) * (last - first) for sign in (-1, 1)]


def stages(early: Pose, late: Pose) -> list[Stage]:
    more, less = 0.5 + 2 * _GAUSS, 0.5 - 2 * _GAUSS
    return [[(more, early), (less, late)], [(less, early), (more, late)]]


def is_expanded(field: Field) -> bool:
    """Whether a frame's velocity is kept as a polynomial's coefficients, and not as a table."""
    order = _order(field)
    return order <= _HIGHEST_DEGREE and math.comb(len(field.names) + order, order) <= _MOST_MONOMIALS


def speed_limit(box: Box, step: float) -> float:
    """For a frame's velocity, where that is a table."""
    return _MOST_CROSSINGS * float(np.ptp(box.bounds, axis=1).max()) / step


def _order(field: Field) -> int:
    return max(1, *(_HIGHEST_DEGREE + 1 if found is None else found for found in map(degree, field.components)))


class Velocity:
    def __init__(self, field: Field, shape: Sequence[int], moving: bool, fastest: float = math.inf) -> None:
        """``fastest`` limits a frame's tabulated velocity."""
        self._fastest = fastest
        self.is_steady = not (moving or field.has_time)
        self._field, self._stage = field, list[tuple[float, Pose]]()
        self._largest: dict[int, float] = {}
        self._scalars: list[Node] = []
        self._expansion = _Expansion(field, _order(field)) if moving and is_expanded(field) else None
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
            self.coefficients[:] = sum(weight * self._expansion.in_frame(pose).ravel() for weight, pose in stage)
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
            return sum((weight * factor(nodes, pose.time) for weight, pose in self._stage), np.zeros(()))

    def _in_frame(self, mode: int, nodes: Any) -> np.ndarray:
        """The box's far corners may lie where the field is not defined, and nothing moves there, or by a pole."""
        mesh = np.broadcast_arrays(*(nodes[j] for j in range(len(self.terms))))
        points = np.reshape(mesh, (len(mesh), -1))
        total = sum(
            (w * pose.velocity(self._field, points)[mode] for w, pose in self._stage), np.zeros(points.shape[1])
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

    def in_frame(self, pose: Pose) -> np.ndarray:
        """The coefficients of g, by component and monomial."""
        modes = len(pose.centre)
        tensor = self._tensor(pose.time) if self._steady is None else self._steady
        change = np.vstack([np.eye(1, modes + 1), np.column_stack([pose.centre, pose.matrix])])
        for _ in range(self._order):
            tensor = np.tensordot(tensor, change, (1, 0))
        found = np.array([np.bincount(self._monomial_of, component.ravel()) for component in tensor])
        found[:, : modes + 1] -= np.column_stack([pose.centre_rate, pose.matrix_rate])
        return np.linalg.solve(pose.matrix, found)

    def _tensor(self, time: float) -> np.ndarray:
        modes = len(self._field.names)
        tensor = np.zeros((modes, *[modes + 1] * self._order))
        for j, component in enumerate(self._field.components):
            for monomial, coefficient in (to_polynomial(component.at(time)) or {}).items():
                tensor[(j, *[0] * (self._order - len(monomial)), *(m + 1 for m in monomial))] = coefficient
        return tensor
