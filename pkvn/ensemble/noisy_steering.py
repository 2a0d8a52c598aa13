"""Steering a frame by noisy paths.

Their moments are rough in time, and a frame must be smooth within a step. So it meets them only at the end of each
step, with the rates that the moments' equations give, and is a cubic in between.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import FixedFrame, FrameEnded
from pkvn.ensemble.integrator import Poll
from pkvn.ensemble.noisy_paths import MOST_SUBSTEPS, NoisyEnsemble
from pkvn.ensemble.sampling import matched_sample
from pkvn.ensemble.steering import Steering
from pkvn.models.field import Field
from pkvn.models.starts import Start

_ENSEMBLE_SIZE = 2048  # gives the covariance to about 3%
_MOST_LOST = 0.01  # of the paths


class _MatchedEnsemble(NoisyEnsemble):
    """Its draws have their exact mean and variance, and no correlation with its points, so its moments are calm."""

    def _normal(self) -> np.ndarray:
        draws, live = super()._normal(), np.isfinite(self.points[0])
        if live.sum() > 4 * self._modes:
            weights, points = self.weights[live] / self.weights[live].sum(), self.points[:, live]
            offsets = points - (points @ weights)[:, None]
            offsets /= np.sqrt(offsets**2 @ weights)[:, None] + 1e-150
            found = draws[live] - draws[live] @ weights
            found -= (
                np.linalg.lstsq((offsets * weights) @ offsets.T, offsets @ (weights * found), rcond=None)[0] @ offsets
            )
            draws[live] = found / np.sqrt(found**2 @ weights)
        return draws


class NoisySteering(Steering):
    def __init__(self, field: Field, start: Start, first: AffineMap, poll: Poll) -> None:
        super().__init__(field, start, first)
        self._field, self._poll, self._now = field, poll, first

    def times_for(self, times: Sequence[float], between: Sequence[float]) -> list[float]:
        return list(times)

    def advance(self, time: float) -> AffineMap:
        from scipy.linalg import expm

        ensemble, shortest = self._ensemble, (time - self._now.time) / MOST_SUBSTEPS
        with np.errstate(all="ignore"):
            now = self._with_rates(self._now)
            while now.time < time:  # in substeps, so that how it turns does not depend on the times
                count = np.ceil((time - now.time) / max(shortest, ensemble.longest_substep()))
                ensemble.advance(time if count <= 1 else now.time + (time - now.time) / count)
                turned = now.matrix @ expm((ensemble.time - now.time) * now.inverse @ now.matrix_rate)
                points, weights = self._particles()
                offsets = points - (mean := points @ weights)[:, None]
                near = AffineMap.at_rest(ensemble.time, now.centre, turned)
                now = self._with_rates(self._fitted(near, mean, (offsets * weights) @ offsets.T))
        self._now = now
        return now

    @cached_property
    def _ensemble(self) -> NoisyEnsemble:
        """Drawn on first use, as only one rank follows the frame."""
        points, weights = matched_sample(self._start, self._field.affordable(_ENSEMBLE_SIZE))
        norm = ErrorNorm.in_widths(FixedFrame(len(points)), self._start, 0.0)
        return _MatchedEnsemble(self._field, points, norm, weights, self._poll)

    def _particles(self) -> tuple[np.ndarray, np.ndarray]:
        live, weights = np.isfinite(self._ensemble.points[0]), self._ensemble.weights
        if not weights @ live > 1 - _MOST_LOST:
            raise FrameEnded("some trajectories blow up, or leave the region where the field is defined")
        return self._ensemble.points[:, live], weights[live] / weights[live].sum()

    def _restart(self, coordinates: AffineMap, points: np.ndarray, weights: np.ndarray) -> None:
        self._now = coordinates
        self._ensemble.replace_points(points, weights)

    def _with_rates(self, now: AffineMap) -> AffineMap:
        """c' = E[f] and A' = Cov(f, u) + E[b b^T] A^-T / 2, with Itô's f, where u has unit covariance."""
        (points, weights), field = self._particles(), self._field
        place, velocity = now.to_frame(points), field.ito_drift(points, now.time, np.linalg.norm(now.matrix, axis=1))
        features = np.vstack([np.ones(len(weights)), place])
        if not np.isfinite(velocity).all():
            raise FrameEnded("the field is not finite on part of the density")
        fit = np.linalg.lstsq((features * weights) @ features.T, (features * weights) @ velocity.T, rcond=None)[0].T
        widening = field.diffusion(points, now.time, weights) @ now.inverse.T / 2
        widening[:, self._fixed_rows] = 0
        return replace(now, centre_rate=fit[:, 0], matrix_rate=fit[:, 1:] + widening)
