"""A start from a case's [initial]."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from pkvn.case.schema import Bump, Initial
from pkvn.errors import InputError
from pkvn.models.distributions import Distribution
from pkvn.models.expression import Node
from pkvn.models.parser import parse
from pkvn.models.starts import Density, Gaussian, Mixture
from pkvn.models.tokens import mode_of
from pkvn.models.user_functions import PROBES, UserFunction

T = TypeVar("T")
_ROUNDING = 1e-10  # of a correlation's eigenvalue


def per_axis(values: Sequence[T], modes: int, key: str) -> list[T]:
    if len(values) not in (1, modes):
        raise InputError(f"{key} has {len(values)} values; give one, or one for each of the {modes} modes.")
    return list(values) * (modes // len(values))


def modes_of(initial: Initial) -> int | None:
    if initial.uniform or initial.distributions:
        return len(initial.uniform or ()) + len(initial.distributions or ()) + len(initial.mean or ())
    mean = initial.mixture[0].mean if initial.mixture else initial.mean
    return len(mean) if mean else None


def bounds_of(pairs: Sequence[Sequence[float]], key: str, names: Sequence[str]) -> np.ndarray:
    bounds = np.array(per_axis(pairs, len(names), key))
    for name, (low, high) in zip(names, bounds.tolist()):
        if not 0 < high - low < 1e100:
            raise InputError(f"{key} along {name} is [{low:g}, {high:g}]; give [low, high], low first.")
    return bounds


def build_mixture(initial: Initial, names: Sequence[str]) -> Mixture:
    if initial.uniform or initial.distributions:
        return Mixture((_with_named(initial, names),), np.ones(1))
    if initial.mixture is None:
        return Mixture((_gaussian(initial, names, "initial"),), np.ones(1))
    parts = tuple(_gaussian(bump, names, f"initial.mixture[{i}]") for i, bump in enumerate(initial.mixture))
    weights = np.array([bump.weight for bump in initial.mixture])
    return Mixture(parts, weights / weights.sum())


def build_density(
    density: Any, names: Mapping[str, Node], bounds: np.ndarray, doubts: list[str] | None = None
) -> Density:
    if isinstance(density, str):
        if (formula := parse(density, names, "initial.density", conditions=True, doubts=doubts)).has_time:
            raise InputError("initial.density is the density at the start, and cannot depend on t; remove it.")
        return Density(formula, bounds)
    function = UserFunction(density, "initial.density", None)
    function.calibrate(np.random.default_rng(0).uniform(bounds[:, :1], bounds[:, 1:], (len(bounds), PROBES)), 0.0)
    return Density(function.nodes(len(bounds), has_time=False)[0], bounds)


def _with_named(initial: Initial, names: Sequence[str]) -> Gaussian:
    """The Gaussian's lists may leave the named variables out, or hold values for them that are not used."""
    if isinstance(initial.uniform, list):
        return Gaussian.flat_on(bounds_of(initial.uniform, "initial.uniform", names))
    named, modes = _named(initial, names), len(names)
    mean, covariance, rest = np.zeros(modes), np.zeros((modes, modes)), [j for j in range(modes) if j not in named]
    if rest:
        if len(initial.mean or ()) not in (len(rest), modes):
            key, listing = "uniform" if initial.uniform else "distributions", ", ".join(names[j] for j in rest)
            raise InputError(f"initial.{key} leaves out {listing}; give initial.mean and initial.sigma for those.")
        is_whole = len(initial.mean or ()) == modes
        bell = _gaussian(initial, names if is_whole else [names[j] for j in rest], "initial")
        kept = rest if is_whole else range(len(rest))
        mean[rest], covariance[np.ix_(rest, rest)] = bell.mean[kept], bell.covariance[np.ix_(kept, kept)]
    for j, alone in named.items():
        mean[j], covariance[j, j] = alone.mean[0], alone.covariance[0, 0]
    flat = tuple(sorted(j for j, alone in named.items() if alone.flat))
    return Gaussian(mean, covariance, flat, {j: alone.others[0] for j, alone in named.items() if alone.others})


def _named(initial: Initial, names: Sequence[str]) -> dict[int, Gaussian]:
    """By mode, the start of each variable alone."""
    ranges = initial.uniform if isinstance(initial.uniform, dict) else {}
    entries: list[tuple[str, str, Any]]
    entries = [("uniform", name, {"kind": "uniform", "low": low, "high": high}) for name, (low, high) in ranges.items()]
    entries += [("distributions", *each) for each in (initial.distributions or {}).items()]
    found = {}
    for key, name, given in entries:
        mode, kind = mode_of(name, names, f"initial.{key}: "), isinstance(given, dict) and given["kind"]
        if mode in found:
            raise InputError(f"{name} is in both initial.uniform and initial.distributions; keep one.")
        if kind == "uniform":
            found[mode] = Gaussian.flat_on(bounds_of([[given["low"], given["high"]]], f"initial.{key}", [name]))
            continue
        other = None if kind == "normal" else Distribution.of(given, f"initial.distributions.{name}")
        mean, sigma = other.moments if other else (given["mean"], given["sigma"])
        found[mode] = Gaussian(np.array([mean]), np.array([[sigma**2]]), (), {0: other} if other else {})
    return found


def _gaussian(given: Initial | Bump, names: Sequence[str], key: str) -> Gaussian:
    mean, modes = np.array(given.mean), len(names)
    if len(mean) != modes:
        listing = ", ".join(names[:12]) + ", ..." * (modes > 12)
        raise InputError(f"{key}.mean has {len(mean)} values; give one for each of the {modes} modes ({listing}).")
    if given.sigma is not None:
        sigma = np.array(per_axis(given.sigma, modes, f"{key}.sigma"))
        if ((sigma > 0) & (sigma < 1e-100)).any() or sigma.max() > 1e100:
            raise InputError(f"{key}.sigma must lie between 1e-100 and 1e100; rescale the model.")
        return Gaussian(mean, np.diag(sigma**2))
    if [len(row) for row in given.covariance or []] != [modes] * modes:
        raise InputError(f"{key}.covariance must be {modes} rows of {modes} values.")
    covariance = np.array(given.covariance)
    if np.abs(covariance - covariance.T).max() > 1e-12 * np.abs(covariance).max():
        raise InputError(f"{key}.covariance is not symmetric; make entry [i][j] equal entry [j][i].")
    scales = np.sqrt(np.abs(covariance.diagonal())).clip(1e-150)
    if not np.linalg.eigvalsh((covariance / scales / scales[:, None]).clip(-2, 2))[0] > -_ROUNDING:
        raise InputError(f"{key}.covariance is not positive definite; weaken the correlations.")
    return Gaussian(mean, covariance)
