"""Quantiles from a table of a distribution function. It is interpolated in normal scores, so a Gaussian's are exact."""

from typing import Any

import numpy as np

from pkvn.problem.uniform_axis import UniformAxis, local_polynomials

_TAIL = np.array([1e-4, 2.5e-4, 1e-3, 2.5e-3, 5e-3, 0.025])
LEVELS = np.unique(np.concatenate([_TAIL, np.arange(1, 100) / 100, 1 - _TAIL]))
"""The probabilities whose quantiles are stored."""
SUMMARISED = {"q05": 0.05, "median": 0.5, "q95": 0.95}
_FINE_CELLS = 4096


def scores_of(probabilities: Any) -> Any:
    from scipy.special import ndtri

    return ndtri(np.clip(probabilities, 1e-12, 1 - 1e-12))


def inverted(points: np.ndarray, below: np.ndarray, levels: Any = LEVELS) -> Any:
    """``below`` is the probability up to each of some rising points."""
    return np.interp(scores_of(levels), scores_of(below), points)


def of_marginal(
    nodes: np.ndarray, density: np.ndarray, levels: Any, ends: np.ndarray | None = None, direction: float | None = None
) -> Any:
    """``ends`` are a uniform parameter's, and ``direction`` is an angle's mean. Its root is as smooth as psi."""
    if not density.sum() > 0:
        return np.full(np.shape(levels), np.nan)
    spacing, root = nodes[1] - nodes[0], np.sqrt(density.clip(0))
    if direction is not None and np.isfinite(direction):
        turn = round((direction - nodes[0]) / spacing - len(nodes) / 2)
        nodes, root = nodes + turn * spacing, np.roll(root, -turn)
    uniform = None if ends is None else UniformAxis(nodes, *ends)
    uniform = uniform if uniform and len(uniform.used) > 1 else None
    low, high = (uniform.low, uniform.high) if uniform else (nodes[0] - spacing / 2, nodes[-1] + spacing / 2)
    edges = np.linspace(low, high, max(_FINE_CELLS, len(nodes)) + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    below = np.cumsum(((uniform.weights(middles) if uniform else local_polynomials(nodes, middles)) @ root) ** 2)
    return inverted(edges, np.append(0, below / below[-1]), levels)


def summarised(table: np.ndarray) -> dict[str, np.ndarray]:
    """From the quantiles at `LEVELS`, along the last axis."""
    return {key: table[..., np.searchsorted(LEVELS, level)] for key, level in SUMMARISED.items()}
