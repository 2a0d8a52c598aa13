"""The marginals of single variables at one time, from which a run's summary takes its quantiles. Collective."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from pkvn.problem.quantiles import SUMMARISED, of_marginal
from pkvn.runtime.failures import on_root
from pkvn.solver.basis import MarginalPiece
from pkvn.solver.evolution import Evolution

_MOST_POINTS = 2**16  # that are kept of an axis, which in one dimension is the whole grid


class Singles:
    def __init__(self, run: Evolution) -> None:
        self.steps, self._run = run.steps, run
        self._pieces: dict[int, list[np.ndarray]] = {}
        self._seen: dict[int, int] = {}

    def noting(self, pieces: Iterable[MarginalPiece]) -> Iterator[MarginalPiece]:
        for piece in pieces:
            if len(piece.modes) == 1:
                problem, (mode,) = self._run.problem, piece.modes
                stride, seen = (
                    -(-problem.box.shape[mode] // _MOST_POINTS) if problem.has_fixed_axes else 1,
                    self._seen.get(mode, 0),
                )
                kept = slice(-seen % stride, None, stride)
                self._pieces.setdefault(mode, []).append(np.array([piece.axis[kept], piece.density[kept]]))
                self._seen[mode] = seen + len(piece.axis)
            yield piece

    def quantiles(self) -> dict[str, Any]:
        """On rank 0. NaN for a variable whose marginal is not wanted."""
        problem, mean = self._run.problem, self._run.record.mean
        found = np.full((len(SUMMARISED), len(mean)), np.nan)
        for mode, pieces in self._pieces.items():
            ends = problem.start.bounds[mode] if mode in problem.box.ranges else None
            nodes, density = np.hstack(pieces)
            direction = mean[mode] if problem.periodic[mode] else None
            found[:, mode] = of_marginal(nodes, density, list(SUMMARISED.values()), ends, direction)
        return dict(zip(SUMMARISED, found))


def last_quantiles(run: Evolution, known: Singles | None) -> dict[str, Any]:
    singles = known if known and known.steps == run.steps else Singles(run)
    if singles is not known:
        wanted = [modes for modes in run.problem.marginals if len(modes) == 1]
        for _ in singles.noting(run.basis.marginals(run.coordinates, wanted)):
            pass
    return on_root(run.comm, singles.quantiles)
