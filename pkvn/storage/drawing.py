"""Random points of a stored density."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.problem.box import Box
from pkvn.problem.windows import slabs

Proposal = Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]]
"""From a count to points (N, n) of the model, with their own density up to a constant factor."""
_FIRST_PROPOSALS = 2048
_MOST_PROPOSALS = 2**18  # at once
_CLIPPED = 1e-3  # of the probability, that may lie above the bound of the rejection
_SLAB_POINTS = 2**20
_WIDER = (0.0, 0.0, 1.0, 3.0)  # over the root of the modes: what a series' proposals add to the deviations


def from_paths(points: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    is_even = np.ptp(weights) == 0 and count <= len(weights)
    return points[:, random.choice(len(weights), count, not is_even, None if is_even else weights / weights.sum())]


def by_rejection(
    density: Callable[[np.ndarray], np.ndarray], propose: Proposal, count: int, random: np.random.Generator
) -> np.ndarray:
    """No bound on the ratio of the densities is known, so it rises as the proposals come in.

    Those of the largest ratio / u, for a uniform u, are the ones that the highest bound so far would accept.
    """
    kept, total, size, wanted = None, 0.0, max(_FIRST_PROPOSALS, 2 * count), max(count, 1)
    while True:
        points, chances = propose(size := min(size, _MOST_PROPOSALS), random)
        ratios = density(points) / chances
        rows = np.vstack([ratios / (1 - random.random(size)), ratios, points])
        kept, total = rows if kept is None else np.hstack([kept, rows]), total + ratios.sum()
        kept = kept[:, np.argsort(-kept[0])[: wanted + 1]]
        if kept.shape[1] > wanted and kept[0, -1] and (kept[1] - kept[0, -1]).clip(0).sum() < _CLIPPED * total:
            return kept[2:, random.permutation(count)]


def near_nodes(psi: Any, box: Box, coordinates: AffineMap) -> Proposal:
    """Anywhere in the cell of a node that is drawn by its psi^2. psi is read a bounded piece at a time."""
    windows = list(slabs(box.shape, _SLAB_POINTS))
    masses = np.array([(psi[window] ** 2).sum() for window in windows])

    def propose(size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        indices, chances = [], []
        for window, count in zip(windows, random.multinomial(size, masses / masses.sum())):
            if count:
                squares = psi[window] ** 2
                chosen = np.unravel_index(
                    random.choice(squares.size, count, p=squares.ravel() / squares.sum()), squares.shape
                )
                indices.append([piece.start + index for piece, index in zip(window, chosen)])
                chances.append(squares[chosen])
        cells = (np.hstack(indices) + random.uniform(-0.5, 0.5, (box.modes, size))) % np.array(box.shape)[:, None]
        return coordinates.to_model(box.bounds[:, :1] + cells * box.spacing[:, None]), np.concatenate(chances)

    return propose


def near_gaussians(maps: Sequence[AffineMap]) -> Proposal:
    """From the ground states of a series' components, and from wider ones for its tails."""
    modes = len(maps[0].centre)
    bells = [(each, 1 + wider / math.sqrt(modes)) for each in maps for wider in _WIDER]

    def propose(size: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        counts = random.multinomial(size, np.full(len(bells), 1 / len(bells)))
        points = np.hstack([m.to_model(s * random.standard_normal((modes, n))) for (m, s), n in zip(bells, counts)])
        logs = [
            -(m.to_frame(points) ** 2).sum(axis=0) / (2 * s * s) - m.log_volume - modes * math.log(s) for m, s in bells
        ]
        return points, np.exp(logs).sum(axis=0)

    return propose
