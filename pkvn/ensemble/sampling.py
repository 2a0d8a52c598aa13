"""Seeded, weighted points (N, n) that stand for a start."""

import math
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np

from pkvn.models.starts import Gaussian, Mixture, Start

SPREADS = (1.0, 1.0, 1.6, 2.5)  # half the points are in the bulk, and the widest reach about eight deviations
_OVERSAMPLING = 32  # points drawn for each that is kept, so that few are kept twice
_FEWEST_PAIRS = 128  # for each part of a mixture


def normal_points(dimensions: int, size: int, random: np.random.Generator) -> np.ndarray:
    """Of the standard normal distribution, from a Halton sequence with scrambled digits.

    ``scipy.stats.qmc`` has one too, but importing it would cost every run 0.5 s and 48 MB.
    """
    from scipy.special import ndtri

    primes = (n for n in count(2) if all(n % divisor for divisor in range(2, math.isqrt(n) + 1)))
    points = np.zeros((dimensions, size))
    for row, base in zip(points, islice(primes, dimensions)):
        index: np.ndarray = np.arange(size)
        scale = 1.0
        while scale * size > 1:
            (index, digit), scale = np.divmod(index, base), scale / base
            row += random.permutation(base)[digit] * scale
        row += random.uniform(1e-9, 1 - 1e-9, size) * scale
    return np.asarray(ndtri(points))


def importance_sample(start: Start, size: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """About ``size`` points that reach far into the tails and into small parts.

    The weights sum to 1, or are all 0 if the start cannot be found.
    """
    if start.is_singular:
        return start.sample(np.random.default_rng(seed), size)[0], np.full(size, 1 / size)
    random, bells = np.random.default_rng(seed), start.parts if isinstance(start, Mixture) else (start.proposal,)
    proposals = [_widened(bell, spread) for bell in bells for spread in SPREADS]
    if not isinstance(start, Mixture):
        proposals[0] = Gaussian.flat_on(start.bounds)
    each, modes = max(4, size // len(proposals)), len(start.widths)
    points = np.hstack([proposal.place(normal_points(modes, each, random)) for proposal in proposals])
    with np.errstate(all="ignore"):
        weights = start.cut_density(points) / sum(proposal.density(points) for proposal in proposals)
    weights = np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)
    return points, weights / (weights.sum() or 1)


def matched_sample(start: Start, size: int) -> tuple[np.ndarray, np.ndarray]:
    """About ``size`` points of the bulk, with weights that sum to 1 or to 0. A Gaussian's have its exact moments."""
    random = np.random.default_rng(0)
    if not isinstance(start, Mixture):
        points, weights = start.sample(random, _OVERSAMPLING * size)
        held = np.cumsum(weights) / weights.sum() if weights.any() else np.ones(1)
        return points[:, np.searchsorted(held, (np.arange(size) + 0.5) / size)], np.full(size, weights.any() / size)
    pairs = max(_FEWEST_PAIRS, size // 2 >> (len(start.parts) - 1).bit_length())
    normal = normal_points(len(start.widths), pairs, random)
    normal = np.hstack([normal, -normal])
    normal = np.linalg.solve(np.linalg.cholesky(normal @ normal.T / (2 * pairs)), normal)
    return np.hstack([part.place(normal) for part in start.parts]), np.repeat(start.weights / (2 * pairs), 2 * pairs)


def upper_quantile(values: np.ndarray, weights: np.ndarray, tail: Any) -> Any:
    """The least of the values that no more than this weight exceeds. ``tail`` may be an array."""
    order = np.argsort(-values)
    within = np.searchsorted(np.cumsum(weights[order]), tail, "right")
    return values[order[np.minimum(within, len(order) - 1)]]


def _widened(bell: Gaussian, spread: float) -> Gaussian:
    factors = np.where(bell.is_flat, 1.0, spread)
    others = {j: replace(other, spread=spread) for j, other in bell.others.items()}
    return replace(bell, covariance=bell.covariance * np.outer(factors, factors), others=others)
