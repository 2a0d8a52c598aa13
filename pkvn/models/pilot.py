"""A weighted ensemble for a start, which is even in its bulk and reaches far into its tails and its small parts."""

import math
from dataclasses import replace
from itertools import count, islice

import numpy as np

from pkvn.models.starts import Gaussian, Mixture, Start

_SPREADS = (1.0, 1.0, 1.6, 2.5)


def halton(dimensions: int, size: int, random: np.random.Generator) -> np.ndarray:
    """Points (dimensions, size) of the unit cube, with scrambled digits. SciPy's take half a second to import."""
    primes = (n for n in count(2) if all(n % divisor for divisor in range(2, math.isqrt(n) + 1)))
    points = np.zeros((dimensions, size))
    for row, base in zip(points, islice(primes, dimensions)):
        index: np.ndarray = np.arange(size)
        scale = 1.0
        while scale * size > 1:
            (index, digit), scale = np.divmod(index, base), scale / base
            row += random.permutation(base)[digit] * scale
        row += random.uniform(1e-9, 1 - 1e-9, size) * scale
    return points


def draw_pilot(start: Start, size: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """About ``size`` points (N, n), and weights that sum to 1, or are all 0 if the start cannot be found."""
    from scipy.special import ndtri

    random, bells = np.random.default_rng(seed), start.parts if isinstance(start, Mixture) else (start.proposal,)
    proposals = [_widened(bell, spread) for bell in bells for spread in _SPREADS]
    if not isinstance(start, Mixture):
        proposals[0] = Gaussian.flat_on(start.bounds)
    each, modes = max(4, size // len(proposals)), len(start.widths)
    points = np.hstack([proposal.place(ndtri(halton(modes, each, random))) for proposal in proposals])
    with np.errstate(all="ignore"):
        weights = start.cut_density(points) / sum(proposal.density(points) for proposal in proposals)
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    return points, weights / (weights.sum() or 1)


def tail_edge(values: np.ndarray, weights: np.ndarray, tail: float) -> float:
    """The least of the values that no more than this weight exceeds."""
    order = np.argsort(-values)
    within = int(np.searchsorted(np.cumsum(weights[order]), tail, "right"))
    return float(values[order[min(within, len(order) - 1)]])


def _widened(bell: Gaussian, spread: float) -> Gaussian:
    factors = np.where(bell.is_flat, 1.0, spread)
    return replace(bell, covariance=bell.covariance * np.outer(factors, factors))
