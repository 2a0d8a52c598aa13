"""psi at seeded random points, which are the same on any rank count. Collective."""

import math
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.hermite.components import within
from pkvn.hermite.indexing import count
from pkvn.hermite.readout.component import Component
from pkvn.hermite.readout.quadrature import weighted
from pkvn.models.expression import Node
from pkvn.problem.directions import directions_of
from pkvn.problem.record import Record
from pkvn.problem.windows import share
from pkvn.solver.basis import Sample

_QUANTA = (0.0, 0.5, 1.0, 2.0)  # times those just beyond the degree, where the error is; psi itself has few
_SPREADS = (0.6, 1.5)  # deviations more, along one or two directions of a region; they reach a tail of 1e-10
_CANDIDATES = 2**16  # that a region is tried on; one that holds none of them counts as empty
_LEVEL_WORK = 2**30  # functions times points: about a quarter of a second
_FEWEST_POINTS, _MOST_POINTS = 2**10, 2**17
_LEVEL_DEGREES = 3  # between the levels of a sampled integral


class _Bell(NamedTuple):
    centre: np.ndarray
    root: np.ndarray


def error_sample(
    components: Sequence[Component], coordinates: AffineMap, size: int, record: Record, region: Node | None = None
) -> Sample:
    """In the run's own coordinates. A mixture's psi is the square root of the sum of its components' densities."""
    maps, comm = [within(component.coordinates, coordinates) for component in components], components[0].comm
    groups = [[_Bell(m.centre, m.matrix @ root) for root in _roots(each, _QUANTA)] for each, m in zip(components, maps)]
    if region is None:
        points, weights = _drawn(list(chain(*groups)), size, np.random.default_rng(0))
    else:
        points, weights = _inside(region, coordinates, groups, size, np.random.default_rng(1))
    parts = [each.at(m.to_frame(points)) * math.exp(-m.log_volume / 2) for each, m in zip(components, maps)]
    psi, own = np.linalg.norm(parts, axis=0) if len(parts) > 1 else parts[0], share(len(weights), comm.size, comm.rank)
    return Sample(record, points[:, own], psi[own], weights[own], tuple(range(len(points))))


def by_sampling(formula: Node, component: Component) -> tuple[float, float]:
    """The integral against psi^2, and its standard error.

    The low degrees are cheap and hold most of psi, so they take many points. What the next few add takes fewer.
    """
    modes, total, variance, below = len(component.coordinates.centre), 0.0, 0.0, None
    first = max(degree for degree in range(component.degree + 1) if count(modes, degree) * _MOST_POINTS <= _LEVEL_WORK)
    for degree in [*range(first, component.degree, _LEVEL_DEGREES), component.degree]:
        quanta = np.array(_QUANTA[:2] if below is None else _QUANTA) * degree / (component.degree + 1)
        bells = [_Bell(np.zeros(modes), root) for root in _roots(component, quanta.tolist())]
        size = int(np.clip(_LEVEL_WORK // count(modes, degree), _FEWEST_POINTS, _MOST_POINTS))
        points, weights = _inside(formula, component.coordinates, [bells], size, np.random.default_rng(degree + 1))
        shares = weights * (
            component.at(points, degree) ** 2 - (0 if below is None else component.at(points, below) ** 2)
        )
        values = np.broadcast_to(formula(component.coordinates.to_model(points)), shares.shape)
        terms = weighted(values, shares)
        total, below = total + terms.sum(), degree
        variance += max(0.0, terms @ terms - terms.sum() ** 2 / max(size, _CANDIDATES))
    return float(total), math.sqrt(variance)


def _roots(component: Component, shares: Sequence[float]) -> list[np.ndarray]:
    """Of the covariances of states with these shares of degree + 1 quanta. Each quantum adds 2 to the trace."""
    widening = 2 * (component.degree + 1) * component.excitation
    return [np.linalg.cholesky(np.eye(len(widening)) + each * widening) for each in shares]


def _drawn(bells: Sequence[_Bell], size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """As many points from each. Weighted sums over them are unbiased integrals."""
    shape = len(bells[0].centre), max(1, size // len(bells))
    points = np.hstack([centre[:, None] + root @ random.standard_normal(shape) for centre, root in bells])
    return points, 1 / (points.shape[1] * _density(bells, points))


def _density(bells: Sequence[_Bell], points: np.ndarray) -> np.ndarray:
    total = np.zeros(points.shape[1])
    for centre, root in bells:
        normal = np.linalg.inv(root) @ (points - centre[:, None])
        total += np.exp(-np.einsum("jn,jn->n", normal, normal) / 2 - np.linalg.slogdet(math.tau**0.5 * root)[1])
    return total / len(bells)


def _inside(
    formula: Node, coordinates: AffineMap, groups: list[list[_Bell]], size: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As `_drawn`, for about ``size`` points at which the formula is not 0.

    The first bell of each group is also drawn wider, to find such points where they are rare.
    """
    directions, bells, wider = directions_of(formula, coordinates), list(chain(*groups)), []
    for spread in 1 + np.array(_SPREADS) * min(1.0, math.sqrt(2 / len(directions))):
        for centre, root in (group[0] for group in groups):
            own = np.linalg.qr((directions @ root).T)[0]
            wider.append(_Bell(centre, root + (spread - 1) * root @ own @ own.T))
    points, weights = _drawn([*bells, *wider], max(size, _CANDIDATES), random)
    kept = np.broadcast_to(formula(coordinates.to_model(points)), weights.shape) != 0
    points, weights = points[:, kept], weights[kept]
    if len(weights) <= size:
        return points, weights
    chances = _density(bells, points) * weights
    chances = np.minimum(1, chances * size / chances.sum())
    kept = random.random(len(chances)) < chances
    return points[:, kept], weights[kept] / chances[kept]
