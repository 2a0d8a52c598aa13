"""Initial densities: Gaussians and their mixtures, or any expression or function. ``initial.py`` builds them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from pkvn.models.distributions import Distribution
from pkvn.models.expression import FUNCTIONS, Node

_NOTHING_BEYOND = 9.0  # deviations, where a Gaussian is below rounding
_UNIFORM_SHARE = 0.1  # of a proposal, so that no part of the bounds is missed
_KNOWN_WIDTH = 1e-3  # of a variable's size, which stands in for the width that a known one lacks
_OVERSPREAD = 1.25  # a proposal that is too narrow gives wild weights


@dataclass(frozen=True)
class Gaussian:
    mean: np.ndarray
    covariance: np.ndarray
    flat: tuple[int, ...] = ()
    """The modes along which it is uniform instead, with the same mean and variance. They are independent."""
    others: Mapping[int, Distribution] = field(default_factory=dict)
    """Likewise, those along which it has another distribution."""

    @classmethod
    def flat_on(cls, bounds: np.ndarray) -> "Gaussian":
        return cls(bounds.mean(axis=1), np.diag(np.ptp(bounds, axis=1) ** 2 / 12), tuple(range(len(bounds))))

    @cached_property
    def root(self) -> np.ndarray:
        return root_of(self.covariance) if self.is_singular else np.linalg.cholesky(self.covariance)

    @cached_property
    def is_singular(self) -> bool:
        """Whether something is known exactly, so that it can be sampled but has no density."""
        try:
            np.linalg.cholesky(self.covariance)
        except np.linalg.LinAlgError:
            return True
        return False

    @property
    def is_normal(self) -> bool:
        return not (self.flat or self.others)

    @property
    def sigma(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def is_flat(self) -> np.ndarray:
        return np.isin(np.arange(len(self.mean)), self.flat)

    @property
    def is_product(self) -> bool:
        return np.count_nonzero(self.covariance) == len(self.mean)

    def reach(self, deviations: float) -> np.ndarray:
        """From the mean, along each axis; to its very end along a flat one."""
        return self.sigma * np.where(self.is_flat, np.sqrt(3), deviations)

    def ends(self, deviations: float) -> np.ndarray:
        """(2, N): as `reach`, or the same quantiles of another distribution."""
        found = self.mean + np.outer([-1, 1], self.reach(deviations))
        for j, other in self.others.items():
            found[:, j] = other.place(np.array([-deviations, deviations]))
        return found

    def place(self, normal: np.ndarray) -> np.ndarray:
        """Its points (N, n), from those of the standard normal distribution."""
        if self.flat:
            normal = np.where(self.is_flat[:, None], np.sqrt(3) * FUNCTIONS["erf"](normal / np.sqrt(2)), normal)
        found = self.mean[:, None] + self.root @ normal
        for j, other in self.others.items():
            found[j] = other.place(normal[j])
        return found

    def density(self, coordinates: Any, cells: np.ndarray | None = None) -> np.ndarray:
        """With ``cells``, it is averaged over that width along the flat modes, so that a grid finds their ends."""
        offsets = [coordinates[j] - centre for j, centre in enumerate(self.mean)]
        result = np.ones(())
        for j, row in enumerate(np.tril(np.linalg.inv(self.root))):
            if j in self.others:
                result = result * self.others[j].density(coordinates[j])
                continue
            if j in self.flat:
                half, distance = self.reach(0)[j], np.abs(offsets[j])
                inside = distance <= half if cells is None else np.clip((half - distance) / cells[j] + 0.5, 0, 1)
                result = result * (inside / (2 * half))
                continue
            # Skipping zeros keeps a product Gaussian at one exponential per axis.
            whitened = sum(c * offset for c, offset in zip(row, offsets) if c)
            result = result * (row[j] / np.sqrt(2 * np.pi) * np.exp(-0.5 * whitened**2))
        return result


@dataclass(frozen=True)
class Mixture:
    """One Gaussian or more, with weights that sum to one."""

    parts: tuple[Gaussian, ...]
    weights: np.ndarray

    def density(self, coordinates: Any, cells: np.ndarray | None = None) -> np.ndarray:
        return np.asarray(sum(w * part.density(coordinates, cells) for w, part in zip(self.weights, self.parts)))

    cut_density = density

    def owners(self, points: np.ndarray) -> np.ndarray:
        """The part that is densest at each point."""
        return np.argmax([weight * part.density(points) for weight, part in zip(self.weights, self.parts)], axis=0)

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.weights @ [part.mean for part in self.parts])

    @property
    def covariance(self) -> np.ndarray:
        about_mean = [part.covariance + np.outer(*[part.mean - self.mean] * 2) for part in self.parts]
        return np.tensordot(self.weights, about_mean, 1)

    @property
    def bounds(self) -> np.ndarray:
        """(N, 2), beyond which it is lost in rounding."""
        lows, highs = zip(*(part.ends(_NOTHING_BEYOND) for part in self.parts))
        return np.stack([np.min(lows, axis=0), np.max(highs, axis=0)], 1)

    def sample(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points (N, count) and their relative weights."""
        points = random.standard_normal((len(self.parts[0].mean), count))
        return self.place(points, random.random(count))

    def place(self, normal: np.ndarray, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `sample`, from standard normal points, each with a number that is uniform from 0 to 1."""
        owners, points = np.searchsorted(np.cumsum(self.weights[:-1]), choices, "right"), np.empty(normal.shape)
        for index, part in enumerate(self.parts):
            points[:, owners == index] = part.place(normal[:, owners == index])
        return points, np.ones(len(choices))

    @property
    def is_singular(self) -> bool:
        return any(part.is_singular for part in self.parts)

    @property
    def widths(self) -> np.ndarray:
        """Per axis, the narrowest standard deviation of a cut along that axis."""
        if self.is_singular:
            sigma = np.max([part.sigma for part in self.parts], axis=0)
            return np.where(sigma > 0, sigma, _KNOWN_WIDTH * np.where(self.mean, np.abs(self.mean), 1.0))
        return np.min([np.diag(np.linalg.inv(part.covariance)) ** -0.5 for part in self.parts], axis=0)


@dataclass(frozen=True)
class Density:
    """An unnormalised density inside ``bounds`` (N, 2), sampled by importance."""

    formula: Node
    bounds: np.ndarray
    is_singular = False

    def density(self, coordinates: Any) -> np.ndarray:
        return self.formula(coordinates)

    def cut_density(self, coordinates: Any, cells: np.ndarray | None = None) -> np.ndarray:
        """Zero outside its bounds, where the formula is not asked."""
        pairs = list(zip(coordinates, self.bounds))
        inside = reduce(np.logical_and, [(x >= low) & (x < high) for x, (low, high) in pairs])
        return np.where(inside, self.formula([np.clip(x, *pair) for x, pair in pairs]), 0)

    def sample(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._draw(self.proposal, random, count)

    def place(self, normal: np.ndarray, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As ``Mixture.place``."""
        anywhere = Gaussian.flat_on(self.bounds).place(normal)
        return self._weighed(self.proposal, np.where(choices < _UNIFORM_SHARE, anywhere, self.proposal.place(normal)))

    @property
    def mean(self) -> np.ndarray:
        """From a sample, to about 1% of the width."""
        return self.proposal.mean

    @property
    def widths(self) -> np.ndarray:
        return self.proposal.sigma / _OVERSPREAD

    def _draw(self, bell: Gaussian, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.bounds.T[:, :, None]
        points, _ = Mixture((bell,), np.ones(1)).sample(random, count)
        anywhere = random.random(count) < _UNIFORM_SHARE
        return self._weighed(bell, np.where(anywhere, random.uniform(low, high, points.shape), points))

    def _weighed(self, bell: Gaussian, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.bounds.T[:, :, None]
        proposal = _UNIFORM_SHARE / np.prod(high - low) + (1 - _UNIFORM_SHARE) * bell.density(points)
        inside = ((points >= low) & (points < high)).all(axis=0)
        points = np.clip(points, low, high)
        weights = np.where(inside, self.density(points) / proposal, 0.0)
        return points, np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)

    @cached_property
    def proposal(self) -> Gaussian:
        """A Gaussian a little wider than the density, found by repeated moment matching."""
        random = np.random.default_rng(0)
        bell = Gaussian(self.bounds.mean(axis=1), np.diag(np.ptp(self.bounds, axis=1) ** 2 / 12))
        for _ in range(6):
            points, weights = self._draw(bell, random, 2**15)
            if not weights.any():
                continue
            weights /= weights.max()
            effective = weights.sum() ** 2 / (weights**2).sum()
            spread = np.atleast_2d(np.cov(points, aweights=weights, bias=True))
            # With few effective samples, keep part of the old width rather than collapse on one point.
            covariance = _OVERSPREAD**2 * spread + bell.covariance / (4 * effective)
            bell = Gaussian(np.average(points, axis=1, weights=weights), covariance)
        return bell


Start = Mixture | Density


def root_of(covariance: np.ndarray) -> np.ndarray:
    """R with R R^T equal to it. It is found from the correlations, so that the variables' units cost no digits."""
    scales = np.sqrt(covariance.diagonal()).clip(1e-150)
    values, vectors = np.linalg.eigh(covariance / np.outer(scales, scales))
    return np.asarray(scales[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T)
