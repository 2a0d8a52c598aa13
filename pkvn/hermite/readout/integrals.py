"""Regions' probabilities and observables' expectations, each by the most exact rule that it allows. Collective."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pkvn.hermite.readout.component import Component
from pkvn.hermite.readout.quadrature import by_gauss, by_lines
from pkvn.hermite.readout.sampling import by_sampling
from pkvn.models.expression import Node, degree, to_polynomial
from pkvn.problem.definition import Problem
from pkvn.problem.directions import directions_of

_TURN = np.array([[0.8, 0.6], [-0.6, 0.8]])  # of a plane, so that no edge of a box runs along its lines
_MOST_GAUSS_POINTS = 2**14
_CHEAP_STEPS = 25  # up to which a quadrature in a plane is made at every one


class Integrals:
    """Every rank gets the whole of each."""

    def __init__(self, problem: Problem, comm: Any) -> None:
        self._problem, self._comm = problem, comm
        self._found: tuple[Sequence[Component], dict[Node, tuple[float, float]]] = (), {}

    def sums(self, components: Sequence[Component], with_costly: bool) -> list[float]:
        """As ``Basis.integrals``. There are no nodes, so a region is the same by those."""
        regions, observables = (
            [self._whole(formula, components, with_costly)[0] for formula in formulas.values()]
            for formulas in (self._problem.regions, self._problem.observables)
        )
        return [*regions, *regions, *observables]

    def edge_errors(self, components: Sequence[Component]) -> list[float]:
        return [self._whole(formula, components, True)[1] for formula in self._problem.regions.values()]

    def _whole(self, formula: Node, components: Sequence[Component], with_costly: bool) -> tuple[float, float]:
        """With its error. It is kept for as long as the components are."""
        if self._found[0] is not components:
            self._found = components, {}
        if math.isnan(self._found[1].get(formula, (math.nan,))[0]):
            now = formula.at(components[0].coordinates.time)
            value, error = np.sum([self._part(now, component, with_costly) for component in components], axis=0)
            self._found[1][formula] = float(value), float(error)
        return self._found[1][formula]

    def _part(self, formula: Node, component: Component, with_costly: bool) -> tuple[float, float]:
        highest, coordinates = degree(formula), component.coordinates
        if highest is not None and highest <= 2:
            change = coordinates.homogeneous
            moments = change @ self._comm.allreduce(component.moments) @ change.T
            monomials = (to_polynomial(formula) or {}).items()
            return sum(c * moments[(*(j + 1 for j in axes), 0, 0)[:2]] for axes, c in monomials), 0.0
        directions = directions_of(formula, coordinates)
        directions = _TURN @ directions if len(directions) == 2 else directions
        to_model = replace(coordinates, matrix=coordinates.matrix @ directions.T)
        if highest is not None and (highest + 1) ** len(directions) <= _MOST_GAUSS_POINTS:
            return by_gauss(formula, component.project(directions[None], highest)[0], to_model), 0.0
        if len(directions) > 1 and (terms := _terms(formula)):
            value, error = np.sum([self._part(term, component, with_costly) for term in terms], axis=0)
            return value, error
        is_cheap = len(directions) == 1 or (len(directions) == 2 and self._problem.clock.count() <= _CHEAP_STEPS)
        if not (is_cheap or with_costly):
            return math.nan, math.nan
        if len(directions) <= 2:
            return by_lines(formula, component.project(directions[None])[0], to_model)
        return by_sampling(formula, component)


def _terms(formula: Node) -> list[Node]:
    """Of a sum, perhaps times or over a number; none if it is no sum."""
    varying = [index for index, arg in enumerate(formula.args) if arg.axes]
    if formula.op in ("*", "/") and len(varying) == 1 and (formula.op == "*" or varying == [0]):
        before, (inner, *after) = formula.args[: varying[0]], formula.args[varying[0] :]
        return [replace(formula, args=(*before, term, *after)) for term in _terms(inner)]
    return list(formula.args) if formula.op == "+" else []
