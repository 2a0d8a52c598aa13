"""Initial densities: Gaussians and their mixtures, or any expression or function."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from pkvn.case.schema import Bump, Initial
from pkvn.errors import InputError
from pkvn.models.expression import Node, axis, checked, number
from pkvn.models.parser import parse

T = TypeVar("T")


@dataclass(frozen=True)
class Gaussian:
    mean: np.ndarray
    covariance: np.ndarray

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    @property
    def sigma(self) -> np.ndarray:
        return np.sqrt(np.diag(self.covariance))

    @property
    def is_product(self) -> bool:
        return np.count_nonzero(self.covariance) == len(self.mean)

    def density(self, coordinates: Any) -> np.ndarray:
        offsets = [coordinates[j] - centre for j, centre in enumerate(self.mean)]
        result = np.ones(())
        for row in np.tril(np.linalg.inv(self.root)):
            # Skipping zeros keeps a product Gaussian at one exponential per axis.
            whitened = sum(c * offset for c, offset in zip(row, offsets) if c)
            height = row[np.flatnonzero(row)[-1]] / np.sqrt(2 * np.pi)
            result = result * (height * np.exp(-0.5 * whitened**2))
        return result


@dataclass(frozen=True)
class Mixture:
    """One Gaussian or more, with weights that sum to one."""

    parts: tuple[Gaussian, ...]
    weights: np.ndarray

    def density(self, coordinates: Any) -> np.ndarray:
        return np.asarray(sum(w * part.density(coordinates) for w, part in zip(self.weights, self.parts)))

    def sample(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points (N, count) and their relative weights."""
        points = random.standard_normal((len(self.parts[0].mean), count))
        choice = random.choice(len(self.parts), size=count, p=self.weights)
        for index, part in enumerate(self.parts):
            chosen = choice == index
            points[:, chosen] = part.mean[:, None] + part.root @ points[:, chosen]
        return points, np.ones(count)

    @property
    def widths(self) -> np.ndarray:
        """Per axis, the narrowest standard deviation of a cut along that axis."""
        return np.min([np.diag(np.linalg.inv(part.covariance)) ** -0.5 for part in self.parts], axis=0)


@dataclass(frozen=True)
class Density:
    """An unnormalised density inside ``bounds`` (N, 2), sampled by importance."""

    formula: Node
    bounds: np.ndarray

    def density(self, coordinates: Any) -> np.ndarray:
        return self.formula(coordinates)

    def sample(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._draw(self._proposal, random, count)

    @property
    def widths(self) -> np.ndarray:
        return self._proposal.sigma / _OVERSPREAD

    def _draw(self, bell: Gaussian, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        low, high = self.bounds.T[:, :, None]
        points, _ = Mixture((bell,), np.ones(1)).sample(random, count)
        anywhere = random.random(count) < _UNIFORM_SHARE
        points = np.where(anywhere, random.uniform(low, high, points.shape), points)
        proposal = _UNIFORM_SHARE / np.prod(high - low) + (1 - _UNIFORM_SHARE) * bell.density(points)
        inside = ((points >= low) & (points < high)).all(axis=0)
        points = np.clip(points, low, high)
        weights = np.where(inside, self.density(points) / proposal, 0.0)
        return points, np.where(np.isfinite(weights) & (weights > 0), weights, 0.0)

    @cached_property
    def _proposal(self) -> Gaussian:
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


_UNIFORM_SHARE = 0.1
_OVERSPREAD = 1.25
Start = Mixture | Density


def per_axis(values: Sequence[T], modes: int, key: str) -> list[T]:
    if len(values) not in (1, modes):
        raise InputError(f"{key} has {len(values)} values; give one, or one for each of the {modes} modes.")
    return list(values) * (modes // len(values))


def modes_of(initial: Initial) -> int | None:
    mean = initial.mixture[0].mean if initial.mixture else initial.mean
    return len(mean) if mean else None


def build_mixture(initial: Initial, modes: int) -> Mixture:
    if initial.mixture is None:
        return Mixture((_gaussian(initial, modes, "initial"),), np.ones(1))
    parts = tuple(_gaussian(bump, modes, f"initial.mixture[{i}]") for i, bump in enumerate(initial.mixture))
    weights = np.array([bump.weight for bump in initial.mixture])
    return Mixture(parts, weights / weights.sum())


def build_density(density: Any, names: Mapping[str, Node], bounds: np.ndarray) -> Density:
    if isinstance(density, str):
        if (formula := parse(density, names, "initial.density", conditions=True)).has_time:
            raise InputError("initial.density is the density at t = 0, and cannot depend on t; remove it.")
        return Density(formula, bounds)
    arguments = (*map(axis, range(len(bounds))), number(0))
    return Density(Node("python", arguments, 0, checked(density, "initial.density", None)), bounds)


def _gaussian(given: Initial | Bump, modes: int, key: str) -> Gaussian:
    mean = np.array(given.mean)
    if len(mean) != modes:
        raise InputError(f"{key}.mean has {len(mean)} values; give one for each of the {modes} modes.")
    if given.sigma is not None:
        sigma = np.array(per_axis(given.sigma, modes, f"{key}.sigma"))
        if sigma.min() < 1e-100 or sigma.max() > 1e100:
            raise InputError(f"{key}.sigma must lie between 1e-100 and 1e100; rescale the model.")
        return Gaussian(mean, np.diag(sigma**2))
    if [len(row) for row in given.covariance or []] != [modes] * modes:
        raise InputError(f"{key}.covariance must be {modes} rows of {modes} values.")
    covariance = np.array(given.covariance)
    if np.abs(covariance - covariance.T).max() > 1e-12 * np.abs(covariance).max():
        raise InputError(f"{key}.covariance is not symmetric; make entry [i][j] equal entry [j][i].")
    try:
        np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        raise InputError(f"{key}.covariance is not positive definite; weaken the correlations.") from None
    return Gaussian(mean, covariance)
