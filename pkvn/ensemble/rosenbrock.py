"""The implicit method, for stiff trajectories: RODAS, a Rosenbrock 4(3) pair that is L-stable.

The coefficients are those of Hairer and Wanner, Solving Ordinary Differential Equations II, sections IV.7 and VI.4.
"""

from dataclasses import dataclass, field

import numpy as np

from pkvn.ensemble.integrator import Attempt, EmbeddedPair, Limits, lower_triangle

GAMMA = 0.25
NODES = np.array([0.0, 0.386, 0.21, 0.63, 1.0, 1.0])
OF_TIME = np.array([0.25, -0.1043, 0.1035, -0.0362, 0.0, 0.0])
_LAST = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
PLACES = lower_triangle(
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _LAST,
    [*_LAST, 1.0],
)
COUPLINGS = lower_triangle(
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
)
TIME_DIFFERENCE = ((0.0, -1.5e4), (1e-4, 2e4), (2e-4, -0.5e4))
"""Shares of a step with their weights, which give the rates' slope in time, times that step, to second order."""
_DIFFERENCE = 1e-5  # of a variable's size or width; central differences then keep ten digits
_MATRIX_VALUES = 2**18  # of the points that are stepped at once


@dataclass(frozen=True)
class Rosenbrock(EmbeddedPair):
    """Forwards only."""

    widths: np.ndarray = field(kw_only=True)
    """Lengths over which the rates are smooth."""
    has_time: bool = field(kw_only=True)

    error_order = 4

    def _batch(self, rows: int) -> int:
        return min(super()._batch(rows), max(16, _MATRIX_VALUES // rows**2))

    def _attempt(self, state: np.ndarray, time: np.ndarray, step: np.ndarray, limits: Limits) -> Attempt:
        rates, matrices = self._rates_at(state, time, limits), -self._jacobians(state, time, limits)
        np.einsum("iin->in", matrices)[...] += 1 / (GAMMA * step)
        _invert(matrices)
        shifts = TIME_DIFFERENCE if self.has_time else ()
        change = sum(weight * self._rates_at(state, time + share * step, limits) for share, weight in shifts)
        stages, trial = np.empty((len(NODES), *state.shape)), state
        flat = stages.reshape(len(NODES), -1)
        for index, (node, of_time) in enumerate(zip(NODES, OF_TIME)):
            if index:
                offset, coupling = (
                    (each[index, :index] @ flat[:index]).reshape(state.shape) for each in (PLACES, COUPLINGS)
                )
                rates = self._rates_at(trial := state + offset, time + node * step, limits) + coupling / step
            np.einsum("ijn,jn->in", matrices, rates + of_time * change, out=stages[index])
        return trial + stages[-1], stages[-1]

    def _jacobians(self, state: np.ndarray, time: np.ndarray, limits: Limits) -> np.ndarray:
        """(N, N, n), with 0 across the end of the field's domain."""
        modes, spacings = len(state), _DIFFERENCE * (self.widths[:, None] + 1e-2 * np.abs(state))
        shifts = np.eye(modes)[:, :, None] * spacings
        points = np.concatenate([state[:, None] + shifts, state[:, None] - shifts], axis=1).reshape(modes, -1)
        values = self._rates_at(points, np.tile(time, 2 * modes), limits).reshape(modes, 2, modes, -1)
        found = (values[:, 0] - values[:, 1]) / (2 * spacings)
        return np.where(np.isfinite(found), found, 0.0)


def _invert(matrices: np.ndarray) -> None:
    """In place, by Gauss and Jordan's rule, as LAPACK takes ten times as long over so many small ones.

    It needs no pivoting: a poor inverse fails its step, and a shorter step has a heavier diagonal.
    """
    for j in range(len(matrices)):
        column, pivot = matrices[:, j].copy(), 1 / matrices[j, j]
        matrices[:, j], matrices[j, j], column[j] = 0, 1, 0
        matrices[j] *= pivot
        matrices -= column[:, None] * matrices[j]
