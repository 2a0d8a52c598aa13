"""What is read off psi: moments, marginals, the probabilities of regions and expectations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.distribution.tabulate import empty_table, finite_values
from pkvn.problem.definition import Problem
from pkvn.space.regions import RegionWeights
from pkvn.space.windows import Window, extents, shifted, slabs

NOTHING_LEFT = 1e-200
"""Below this P_ret there is no density to describe or to move."""


@dataclass(frozen=True)
class Record:
    """One row of the time series. Moments and observables are divided by p_ret; regions are not."""

    time: float
    p_ret: float
    p_lost: float
    residual: float
    mean: np.ndarray
    std: np.ndarray
    covariance: np.ndarray
    z: float
    energy: float | None
    regions: dict[str, float]
    regions_nodes: dict[str, float]
    observables: dict[str, float]


def make_record(
    problem: Problem, time: float, p_lost: float, moments: np.ndarray, centre: np.ndarray, answers: np.ndarray
) -> Record:
    """From the sums over all ranks of ``KrausLayer.apply`` and ``Questions.sums``."""
    p_ret = float(moments[0, 0])
    scale = 1 / p_ret if p_ret > NOTHING_LEFT else math.nan
    offset = moments[0, 1:] * scale
    covariance = (moments[1:, 1:] + moments[1:, 1:].T) * (scale / 2) - offset[:, None] * offset
    mean, variance = centre + offset, np.maximum(covariance.diagonal(), 0)
    halved_squares = (variance + mean * mean) / 2
    weights, count, values = problem.field.energy_weights, len(problem.regions), answers.tolist()
    return Record(
        time=time,
        p_ret=p_ret,
        p_lost=p_lost,
        residual=abs(p_ret + p_lost - 1),
        mean=mean,
        std=np.sqrt(variance),
        covariance=covariance,
        z=float(halved_squares.sum()),
        energy=None if weights is None else float(weights @ halved_squares),
        # Edge weights can be negative, so a probability below the grid's accuracy can be too.
        regions={name: min(max(value, 0.0), p_ret) for name, value in zip(problem.regions, values)},
        regions_nodes=dict(zip(problem.regions, values[count:])),
        observables={name: value * scale for name, value in zip(problem.observables, values[2 * count :])},
    )


class PartialSums:
    """psi^2 on a rank's block, summed over the unwanted modes one at a time, with the stages shared."""

    def __init__(self, psi: np.ndarray) -> None:
        self._psi = psi
        self._sums: dict[frozenset[int], np.ndarray] = {}

    def over(self, modes: frozenset[int], window: Window) -> np.ndarray:
        if len(modes) == self._psi.ndim:
            return self._psi[window] ** 2
        return self._keep(modes)[window]

    def _keep(self, modes: frozenset[int]) -> np.ndarray:
        if modes not in self._sums:
            every = list(range(self._psi.ndim))
            dropped = max(set(every) - modes)
            if len(modes) + 1 == len(every):
                total = np.einsum(self._psi, every, self._psi, every, sorted(modes))
                self._sums[modes] = np.expand_dims(total, dropped)
            else:
                self._sums[modes] = self._keep(modes | {dropped}).sum(axis=dropped, keepdims=True)
        return self._sums[modes]


class Questions:
    """The case's regions (with edge weights, then by whole nodes) and observables, as weight tables."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self._grid = grid
        self._tables: list[tuple[frozenset[int], np.ndarray]] = []
        for region in problem.regions.values():
            weights, table = RegionWeights(region, grid.box), self._add(region.axes)
            for window in grid.windows(region.axes):
                table[window] = weights(shifted(window, grid.origin))
        for section, formulas in (("regions", problem.regions), ("observables", problem.observables)):
            for name, formula in formulas.items():
                table = self._add(formula.axes)
                key = f"{section}.{name}"
                for window, values in finite_values(grid, formula, formula.axes, key, problem.field.names):
                    table[window] = values

    def sums(self, psi: np.ndarray) -> list[float]:
        """This rank's part of each integral."""
        if not self._tables:
            return []
        density = PartialSums(self._grid.view(psi))
        return [
            self._grid.box.cell_volume
            * math.fsum((table[window] * density.over(modes, window)).sum() for window in slabs(table.shape))
            for modes, table in self._tables
        ]

    def _add(self, modes: frozenset[int]) -> np.ndarray:
        self._tables.append((modes, empty_table(self._grid, modes)))
        return self._tables[-1][1]


def marginal_bands(grid: Grid, density: PartialSums, modes: tuple[int, ...]) -> Iterator[np.ndarray]:
    """The marginal density over ascending ``modes``, in bounded pieces in C order. Collective.

    With one or two modes a marginal is the whole grid, which is why it comes in pieces.
    """
    box = grid.box
    others = float(np.prod(np.delete(box.spacing, modes)))
    for band in slabs([n if j in modes else 1 for j, n in enumerate(box.shape)], 2**18):
        mine = tuple(
            slice(max(piece.start, first), min(piece.stop, first + n)) if j in modes else piece
            for j, (piece, first, n) in enumerate(zip(band, grid.origin, grid.shape))
        )
        part = np.zeros(extents(band))
        if min(extents(mine)) > 0:
            local = shifted(mine, [-first if j in modes else 0 for j, first in enumerate(grid.origin)])
            part[shifted(mine, [-piece.start for piece in band])] = density.over(frozenset(modes), local)
        total = np.empty_like(part)
        grid.comm.Allreduce(part, total)
        yield total.ravel() * others
