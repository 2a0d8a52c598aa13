"""The error of putting the start on the grid: what the bounds cut off, and what falls between the nodes."""

import math
from dataclasses import replace

import numpy as np

from pkvn.ensemble.sampling import importance_sample, upper_quantile
from pkvn.models.field import uniform_parameters
from pkvn.models.starts import Mixture
from pkvn.problem.definition import Problem
from pkvn.solver.basis import StartError

_POINTS = 4096  # of a sample of the start
_LINES = 64  # through its points, along each axis
_FINER = 8  # points to a cell, on those lines
_LONGEST = 2**17  # points of an axis that are looked at one by one
_MOST_VALUES = 2**20  # on all the lines of an axis
_BEYOND = np.geomspace(1e-4, 1e3, 400)  # widths of the box, at which a formula's tail is summed
_FAR = 30  # of those widths; a tail has died away if it holds little beyond
_JUMP = 0.1  # of a line's largest amplitude
_LEFT_OUT = 1e-4  # the most that the bounds which are suggested cut off


def start_error(problem: Problem) -> StartError:
    box = problem.box
    points, weights = importance_sample(problem.start, _POINTS)
    points = problem.to_first_box(points)
    inside = box.contains(points)
    chosen = np.flatnonzero(inside & (weights > 0))
    if not len(chosen):
        return StartError(np.zeros(box.modes), np.zeros(box.modes, bool), 0.0, 0.0, box.bounds)
    chosen = np.random.default_rng(0).permutation(chosen)[: _LINES if box.modes > 1 else 1]
    lines, still = (points[:, chosen], weights[chosen]), uniform_parameters(problem.field, problem.start)
    between = [(0.0, False) if j in still else _between_nodes(problem, j, *lines) for j in range(box.modes)]
    if isinstance(problem.start, Mixture) or problem.case.initial.bounds:
        tails = [(along[~inside], weights[~inside]) for along in points]
        cut = float(weights[~inside].sum())
    else:
        tails = [_beyond_bounds(problem, j, *lines) for j in range(box.modes)]
        cut = 1 - 1 / (1 + sum(float(shares.sum()) for _, shares in tails))
    narrowing, holding = 0.0, box.bounds.copy()
    for j, (places, shares) in enumerate(tails):
        if shares.any():
            places, shares = np.append(places, points[j, inside]), np.append(shares, weights[inside])
            whole, kept = np.cov(places, aweights=shares, ddof=0), np.cov(points[j], aweights=weights * inside, ddof=0)
            narrowing = max(narrowing, 1 - math.sqrt(kept / whole))
            tail = min(_LEFT_OUT * min(1, 100 * cut), (problem.case.solver.accuracy or 1) ** 2 / 100)
            low, high = (sign * upper_quantile(sign * places, shares, tail) for sign in (-1, 1))
            holding[j] = min(low, holding[j, 0]), max(high, holding[j, 1])
    errors, jumps = map(np.array, zip(*between))
    return StartError(errors, jumps, cut, narrowing, holding)


def _along(problem: Problem, axis: int, places: np.ndarray, through: np.ndarray, sharp: bool = False) -> np.ndarray:
    """The start on lines along an axis, with 0 where it has no meaning."""
    nodes = [places[None] if j == axis else row[:, None] for j, row in enumerate(through)]
    with np.errstate(all="ignore"):
        values = np.broadcast_to(problem.first_density(nodes, sharp), (through.shape[1], len(places)))
        return np.where(np.isfinite(values) & (values > 0), values, 0.0)


def _between_nodes(problem: Problem, axis: int, through: np.ndarray, weights: np.ndarray) -> tuple[float, bool]:
    box, count = problem.box, problem.box.shape[axis]
    if count > _LONGEST:  # only a jump still matters, and its squared error is in proportion to the cells' width
        coarser = replace(box, shape=(*box.shape[:axis], _LONGEST, *box.shape[axis + 1 :]))
        error, jumps = _between_nodes(replace(problem, box=coarser), axis, through, weights)
        return error * jumps * _LONGEST / count, jumps
    through = through[:, : max(1, _MOST_VALUES // (_FINER * count))]
    fine = box.bounds[axis, 0] + box.spacing[axis] * np.arange(_FINER * count) / _FINER
    exact = np.sqrt(_along(problem, axis, fine, through, sharp=True))
    spectrum = np.fft.rfft(np.sqrt(_along(problem, axis, box.nodes(axis), through)))
    spectrum[:, -1] /= 2 - count % 2
    found = np.fft.irfft(spectrum, len(fine))
    with np.errstate(all="ignore"):
        first, second = (each / np.linalg.norm(each, axis=1, keepdims=True) for each in (exact, found))
        errors = np.fmin(((first - second) ** 2).sum(axis=1), 1.0)
    pairs = np.array([exact, np.roll(exact, 1, axis=1)])
    jumps = (pairs.min(axis=0) == 0) & (pairs.max(axis=0) > _JUMP * exact.max(axis=1, keepdims=True))
    return float(np.average(errors, weights=weights[: len(errors)])), bool(jumps.any())


def _beyond_bounds(
    problem: Problem, axis: int, through: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Where a formula goes on past the bounds, and its weights. One that does not die away is meant to be cut."""
    (low, high), places, shares = problem.box.bounds[axis], [np.zeros(0)], [np.zeros(0)]
    inner = _along(problem, axis, np.linspace(low, high, 1024), through).mean(axis=1, keepdims=True) * (high - low)
    for edge, sign in () if problem.periodic[axis] else ((low, -1), (high, 1)):
        outer = edge + sign * (high - low) * _BEYOND
        values = _along(problem, axis, outer, through) / np.where(inner > 0, inner, np.inf)
        with np.errstate(all="ignore"):
            share = np.average(values, axis=0, weights=weights) * np.abs(np.gradient(outer))
            if share[_BEYOND > _FAR].sum() < 0.1 * share.sum() < 0.1:
                places.append(outer)
                shares.append(share)
    return np.concatenate(places), np.concatenate(shares)
