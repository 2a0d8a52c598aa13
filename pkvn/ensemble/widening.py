"""How fast noise widens a density, against that density's own width. It limits every step with noise."""

import math
from collections.abc import Sequence

import numpy as np

from pkvn.models.field import Field

_SHORTENING = 1.4  # of a time that is too long
_MOST_TRIES = 64


def spreading_rate(diffusion: np.ndarray, covariance: np.ndarray) -> float:
    """The largest share by which the noise adds to a variance, in unit time."""
    scales = np.outer(*[np.sqrt(covariance.diagonal())] * 2)
    with np.errstate(all="ignore"):
        diffusion, correlation = diffusion / scales, covariance / scales
    if not np.isfinite(diffusion + correlation).all():
        return 0.0
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(correlation + 1e-14 * np.eye(len(scales)), diffusion))).max())


def time_to_widen(
    field: Field, probes: np.ndarray, times: Sequence[float], covariance: np.ndarray, share: float, longest: float
) -> float:
    """In which the noise adds this share to some variance; or ``longest``, if that is less.

    The flow may shear a density that is thin across the noise until it is thin along it. So the noise at the end of
    that time is carried back to its beginning, and judged there too. ``times`` are those at which it is probed.
    """
    from scipy.linalg import expm

    with np.errstate(all="ignore"):
        rate, diffusion = max(
            ((spreading_rate(each, covariance), each) for each in (field.diffusion(probes, time) for time in times)),
            key=lambda pair: pair[0],
        )
        if not rate:
            return longest
        found, widths = min(longest, share / rate), np.sqrt(covariance.diagonal()) + 1e-6 * np.abs(probes).max(axis=1)
        jacobian = np.nan_to_num(field.linearised(probes, times[0], widths)[1], posinf=0, neginf=0).mean(axis=2)
        for _ in range(_MOST_TRIES):
            back = expm(-found * jacobian)
            if math.isfinite(back.sum()) and found * spreading_rate(back @ diffusion @ back.T, covariance) < 2 * share:
                break
            found /= _SHORTENING
    return found
