"""The kind of ensemble that a field needs."""

import numpy as np

from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.integrator import Poll, no_poll
from pkvn.ensemble.noisy_paths import NoisyEnsemble
from pkvn.ensemble.root_noise import EulerEnsemble
from pkvn.ensemble.trajectories import Ensemble
from pkvn.models.field import Field


def ensemble_of(
    field: Field,
    points: np.ndarray,
    norm: ErrorNorm,
    weights: np.ndarray | None = None,
    poll: Poll = no_poll,
    seed: tuple[int, ...] = (),
) -> Ensemble:
    """One that goes forwards from t = 0, with whatever noise the field has."""
    if field.noise:
        return (EulerEnsemble if field.is_ito else NoisyEnsemble)(field, points, norm, weights, poll, seed)
    return Ensemble(field, points, norm, weights, poll)
