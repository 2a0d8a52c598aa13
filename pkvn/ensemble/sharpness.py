"""Particles that know how sharp the density is around them, and that keep sight of its tails.

About each, the density is taken to be a Gaussian with the precision K K^T. The flow turns K as it does a wavevector,
noise blunts it, and a reading sharpens it. psi's wavevectors there are K z / 2, for a normal z.
"""

import math

import numpy as np

from pkvn.ensemble.conditioning import Particles, systematic_draw
from pkvn.ensemble.error_norm import ErrorNorm, LocalNorm
from pkvn.ensemble.frame import FixedFrame
from pkvn.ensemble.integrator import Poll
from pkvn.ensemble.noisy_paths import NoisyEnsemble
from pkvn.ensemble.sampling import importance_sample
from pkvn.models.field import Field, uniform_parameters
from pkvn.models.readings import Reading
from pkvn.models.starts import Mixture, Start

_FAVOUR = 0.9  # the power of a tail's probability by which it is favoured; 1 would give every decade as many
_RAREST = 1e-13
_POLLS_PER_SUBSTEP = 5  # of a plain trajectory's steps, that one costs
_CURVATURE_SPACING = 0.05  # of the ensemble's deviation
_SHARPEST = 1e100


class SharpnessEnsemble(NoisyEnsemble):
    substep_share = 0.3

    def __init__(self, field: Field, start: Start, size: int, poll: Poll) -> None:
        points, weights = importance_sample(start, size)
        points, weights = points[:, weights > 0], weights[weights > 0]
        super().__init__(field, points, ErrorNorm.in_widths(FixedFrame(len(points)), start, 1e-3), weights, poll)
        self._start, self._size = start, len(weights)
        self.roots = _first_roots(field, start, points)
        """K, with the shape (N, N, n)."""
        self.substeps = 0

    def favour_tails(self, features: np.ndarray) -> None:
        """Draw the particles afresh, more often where a row of ``features`` is high, with weights that undo that.

        Noise would otherwise soon forget a start that was sampled far into its tails.
        """
        live = np.flatnonzero(np.isfinite(self.points[0]) & (self.weights > 0))
        if len(live) < 2:
            return
        weights, favour = self.weights[live], np.zeros(len(live))
        for order in np.argsort(-features[:, live], axis=1):
            favour[order] += (np.cumsum(weights[order]) / weights.sum() + _RAREST) ** -_FAVOUR
        chances = weights * favour / (weights @ favour)
        chosen = systematic_draw(chances, self._size, self.random)
        drawn = weights[chosen] / chances[chosen]
        self._keep(self.points[:, live[chosen]], drawn * (weights.sum() / drawn.sum()), live[chosen])

    def condition(self, reading: Reading) -> float:
        """Returns the likelihood's peak over the evidence, by which a small error's square can grow."""
        live = np.isfinite(self.points[0])
        logs = np.where(live, np.fmax(reading.log_likelihood(np.where(live, self.points, 0.0)), -np.inf), -np.inf)
        if not np.isfinite(logs).any():
            return 1.0
        weights = self.weights * np.exp(logs - logs.max())
        gain = float(self.weights.sum() / max(weights.sum(), 1e-300))
        if weights.sum() ** 2 > self._size / 32 * (weights @ weights):  # which keeps its tails
            self.weights = weights / weights.sum()
        else:
            ranges = {mode: self._start.bounds[mode] for mode in uniform_parameters(self._field, self._start)}
            particles = Particles(self.points, self.weights, ranges, self.random)
            for _ in particles.conditioned(reading):
                self._poll()
            self._keep(*particles.with_tails(), particles.ancestors)
        self._sharpen(reading)
        return gain

    def blunting_rate(self) -> float:
        """The mean share by which the noise adds to a particle's own variance, in unit time."""
        found = np.zeros(self.points.shape[1])
        for process in self._field.noise:
            found += (np.einsum("ijn,in->jn", self.roots, process(self._finite_points(), self.time)) ** 2).sum(axis=0)
        return float(np.average(np.nan_to_num(found, posinf=0), weights=self.weights))

    def _keep(self, points: np.ndarray, weights: np.ndarray, ancestors: np.ndarray) -> None:
        self.roots = self.roots.take(ancestors, axis=2)
        self.replace_points(points, weights)

    def _drift(self, stop: float, norm: LocalNorm | None) -> None:
        before, since, self.substeps = self._finite_points(), self.time, self.substeps + 1
        for _ in range(_POLLS_PER_SUBSTEP):
            self._poll()
        super()._drift(stop, norm)
        self._turn(self._field, (before + self._finite_points()) / 2, (since + stop) / 2, stop - since)

    def _kick(self, process: Field, variance: float, time: float) -> np.ndarray:
        """With Potter's update of a root, for a covariance that gains variance * b b^T."""
        increments = super()._kick(process, variance, time)
        if process.is_uniform:
            along = math.sqrt(variance) * np.tensordot(process.uniform_value(time), self.roots, 1)
        else:
            self._turn(process, points := self._finite_points(), time, increments)
            along = math.sqrt(variance) * np.einsum("ijn,in->jn", self.roots, np.nan_to_num(process(points, time)))
        growth = 1 + (along**2).sum(axis=0)
        self.roots -= (np.einsum("ijn,jn->in", self.roots, along) / (growth + np.sqrt(growth)))[:, None] * along
        return increments

    def _turn(self, field: Field, points: np.ndarray, time: float, length: float | np.ndarray) -> None:
        """K <- exp(-length Df^T) K. Far in the tails the flow may be too fast for a series, and is slowed."""
        turn = np.nan_to_num(-length * field.linearised(points, time, self._start.widths)[1], posinf=0, neginf=0)
        turn /= np.maximum(1, np.abs(np.einsum("ijn,jin->n", turn, turn)) / 2) ** 0.5
        term = self.roots
        for degree in (1, 2, 3):
            term = np.einsum("ijn,ikn->jkn", turn, term) / degree
            self.roots = self.roots + term
        np.clip(self.roots, -_SHARPEST, _SHARPEST, out=self.roots)

    def _sharpen(self, reading: Reading) -> None:
        """By the size of the log likelihood's curvature."""
        points, axes = self._finite_points(), sorted(reading.formula.axes)
        spacings = _CURVATURE_SPACING * np.sqrt(np.atleast_2d(np.cov(points, aweights=self.weights, ddof=0)).diagonal())
        shifts, curvature = np.diag(spacings)[:, :, None], np.zeros((points.shape[1], *[len(points)] * 2))
        for i, j in ((i, j) for i in axes for j in axes if i <= j):
            corners = (
                a * b * reading.log_likelihood(points + a * shifts[i] + b * shifts[j]) for a in (1, -1) for b in (1, -1)
            )
            curvature[:, i, j] = curvature[:, j, i] = np.nan_to_num(sum(corners) / 4, posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(curvature)
        added = (vectors * np.sqrt(np.abs(values))[:, None]) / spacings.clip(1e-150)[:, None]
        both = np.concatenate([np.nan_to_num(self.roots.transpose(2, 0, 1)), added], axis=2)
        self.roots = np.ascontiguousarray(np.transpose(np.linalg.qr(both.swapaxes(1, 2), mode="r"), (2, 1, 0)))

    def _finite_points(self) -> np.ndarray:
        return np.where(np.isfinite(self.points[0]), self.points, self._start.mean[:, None])


def _first_roots(field: Field, start: Start, points: np.ndarray) -> np.ndarray:
    if not isinstance(start, Mixture):
        return np.repeat(np.diag(1 / start.widths)[:, :, None], points.shape[1], axis=2)
    owners = start.owners(points)
    roots = np.stack([np.linalg.inv(part.root).T for part in start.parts], axis=2)[:, :, owners]
    roots[uniform_parameters(field, start)] = 0
    return np.ascontiguousarray(roots)
