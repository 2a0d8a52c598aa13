"""Initial densities: Gaussians and their mixtures, or any expression or function."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np

from pkvn.case.schema import Bump, Initial
from pkvn.errors import InputError
from pkvn.models.expression import FUNCTIONS, Node, axis, number
from pkvn.models.parser import parse
from pkvn.models.tokens import mode_of
from pkvn.models.user_functions import PROBES, UserFunction

T = TypeVar("T")
_NOTHING_BEYOND = 9.0  # deviations, where a Gaussian is below rounding
_UNIFORM_SHARE = 0.1  # of a proposal, so that no part of the bounds is missed
_OVERSPREAD = 1.25  # a proposal that is too narrow gives wild weights


@dataclass(frozen=True)
class Gaussian:
    mean: np.ndarray
    covariance: np.ndarray
    flat: tuple[int, ...] = ()
    """The modes along which it is uniform instead, with the same mean and variance. They are independent."""

    @classmethod
    def flat_on(cls, bounds: np.ndarray) -> "Gaussian":
        return cls(bounds.mean(axis=1), np.diag(np.ptp(bounds, axis=1) ** 2 / 12), tuple(range(len(bounds))))

    @cached_property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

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

    def place(self, normal: np.ndarray) -> np.ndarray:
        """Its points (N, n), from those of the standard normal distribution."""
        if self.flat:
            normal = np.where(self.is_flat[:, None], np.sqrt(3) * FUNCTIONS["erf"](normal / np.sqrt(2)), normal)
        return self.mean[:, None] + self.root @ normal

    def density(self, coordinates: Any, cells: np.ndarray | None = None) -> np.ndarray:
        """With ``cells``, it is averaged over that width along the flat modes, so that a grid finds their ends."""
        offsets = [coordinates[j] - centre for j, centre in enumerate(self.mean)]
        result = np.ones(())
        for j, row in enumerate(np.tril(np.linalg.inv(self.root))):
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
        lows, highs = ([part.mean + sign * part.reach(_NOTHING_BEYOND) for part in self.parts] for sign in (-1, 1))
        return np.stack([np.min(lows, axis=0), np.max(highs, axis=0)], 1)

    def sample(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points (N, count) and their relative weights."""
        points = random.standard_normal((len(self.parts[0].mean), count))
        choice = random.choice(len(self.parts), size=count, p=self.weights)
        for index, part in enumerate(self.parts):
            chosen = choice == index
            points[:, chosen] = part.place(points[:, chosen])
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

    def cut_density(self, coordinates: Any, cells: np.ndarray | None = None) -> np.ndarray:
        """Zero outside its bounds, where the formula is not asked."""
        pairs = list(zip(coordinates, self.bounds))
        inside = reduce(np.logical_and, [(x >= low) & (x < high) for x, (low, high) in pairs])
        return np.where(inside, self.formula([np.clip(x, *pair) for x, pair in pairs]), 0)

    def sample(self, random: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
        return self._draw(self.proposal, random, count)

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
        points = np.where(anywhere, random.uniform(low, high, points.shape), points)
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


def per_axis(values: Sequence[T], modes: int, key: str) -> list[T]:
    if len(values) not in (1, modes):
        raise InputError(f"{key} has {len(values)} values; give one, or one for each of the {modes} modes.")
    return list(values) * (modes // len(values))


def modes_of(initial: Initial) -> int | None:
    if initial.uniform:
        return len(initial.uniform) + len(initial.mean or ())
    mean = initial.mixture[0].mean if initial.mixture else initial.mean
    return len(mean) if mean else None


def bounds_of(pairs: Sequence[Sequence[float]], key: str, names: Sequence[str]) -> np.ndarray:
    bounds = np.array(per_axis(pairs, len(names), key))
    for name, (low, high) in zip(names, bounds.tolist()):
        if not 0 < high - low < 1e100:
            raise InputError(f"{key} along {name} is [{low:g}, {high:g}]; give [low, high], low first.")
    return bounds


def build_mixture(initial: Initial, names: Sequence[str]) -> Mixture:
    modes = len(names)
    if initial.uniform:
        return Mixture((_with_uniform(initial, names),), np.ones(1))
    if initial.mixture is None:
        return Mixture((_gaussian(initial, modes, "initial"),), np.ones(1))
    parts = tuple(_gaussian(bump, modes, f"initial.mixture[{i}]") for i, bump in enumerate(initial.mixture))
    weights = np.array([bump.weight for bump in initial.mixture])
    return Mixture(parts, weights / weights.sum())


def build_density(
    density: Any, names: Mapping[str, Node], bounds: np.ndarray, doubts: list[str] | None = None
) -> Density:
    if isinstance(density, str):
        if (formula := parse(density, names, "initial.density", conditions=True, doubts=doubts)).has_time:
            raise InputError("initial.density is the density at t = 0, and cannot depend on t; remove it.")
        return Density(formula, bounds)
    function, arguments = UserFunction(density, "initial.density", None), (*map(axis, range(len(bounds))), number(0))
    function.calibrate(np.random.default_rng(0).uniform(bounds[:, :1], bounds[:, 1:], (len(bounds), PROBES)), 0.0)
    return Density(Node("python", arguments, 0, function), bounds)


def _with_uniform(initial: Initial, names: Sequence[str]) -> Gaussian:
    """The Gaussian's lists may leave the uniform variables out, or hold values for them that are not used."""
    given, modes = initial.uniform or [], len(names)
    if not isinstance(given, dict):
        return Gaussian.flat_on(bounds_of(given, "initial.uniform", names))
    flat = [mode_of(name, names, "initial.uniform: ") for name in given]
    part = Gaussian.flat_on(bounds_of(list(given.values()), "initial.uniform", list(given)))
    mean, covariance, rest = np.zeros(modes), np.zeros((modes, modes)), [j for j in range(modes) if j not in flat]
    if rest:
        if len(initial.mean or ()) not in (len(rest), modes):
            listing = ", ".join(names[j] for j in rest)
            raise InputError(f"initial.uniform leaves out {listing}; give initial.mean and initial.sigma for those.")
        bell = _gaussian(initial, len(initial.mean or ()), "initial")
        kept = rest if len(bell.mean) == modes else range(len(rest))
        mean[rest], covariance[np.ix_(rest, rest)] = bell.mean[kept], bell.covariance[np.ix_(kept, kept)]
    mean[flat], covariance[flat, flat] = part.mean, part.covariance.diagonal()
    return Gaussian(mean, covariance, tuple(sorted(flat)))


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
