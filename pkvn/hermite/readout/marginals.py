"""Marginals in the model's own variables. Collective."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from pkvn.hermite.readout.component import Component
from pkvn.hermite.readout.projection import ProjectedSeries
from pkvn.solver.basis import MARGINAL_POINTS, MarginalPiece
from pkvn.solver.marginals import SHOWN_TAIL, on_axes

_Part = tuple[ProjectedSeries, np.ndarray, np.ndarray]
"""One component's, with the centre and the scales that ``on_axes`` takes."""


def marginals(components: Sequence[Component], wanted: Sequence[tuple[int, ...]], comm: Any) -> Iterator[MarginalPiece]:
    """On rank 0, each density in one piece."""
    axes: dict[int, np.ndarray] = {}
    for group in (list(group) for _, group in groupby(wanted, len)):
        projections = [_parts(component, group) for component in components]
        for modes, *parts in zip(group, *projections) if comm.rank == 0 else ():
            if len(modes) == 1:
                ends = np.concatenate([_span(*part) for part in parts])
                axes[modes[0]] = np.linspace(ends.min(), ends.max(), MARGINAL_POINTS)
            nodes = [axes[mode] for mode in modes]
            densities = [on_axes(projected, centre, scales, nodes).ravel() for projected, centre, scales in parts]
            yield MarginalPiece(modes, nodes[0], np.sum(densities, axis=0))


def _parts(component: Component, group: list[tuple[int, ...]]) -> list[_Part]:
    centre, matrix = component.coordinates.centre, component.coordinates.matrix
    factors = [np.linalg.qr(matrix[list(modes)].T) for modes in group]
    projected = component.project(np.array([directions.T for directions, _ in factors]))
    return [(each, centre[list(modes), None], r.T) for each, modes, (_, r) in zip(projected, group, factors)]


def _span(projected: ProjectedSeries, centre: np.ndarray, scales: np.ndarray) -> np.ndarray:
    (nodes,), _, density = projected.lattice()
    held = np.cumsum(density.clip(0))
    ends = np.interp(held[-1] * np.array([SHOWN_TAIL, 1 - SHOWN_TAIL]), held, nodes + (nodes[1] - nodes[0]) / 2)
    return np.asarray(centre[0] + scales[0, 0] * ends)
