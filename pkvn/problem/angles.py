"""The moments of variables of which some are angles.

With R the length of the mean of exp(i theta), an angle's mean is that mean's direction and its deviation is
sqrt(-2 ln R), which is sigma for a wrapped Gaussian. Its correlations are those of sin(theta - mean).
"""

import numpy as np


def features(values: np.ndarray, bounds: np.ndarray, is_angle: bool) -> np.ndarray:
    """(2, ...): the functions of one variable whose products give the moments."""
    offsets = values - bounds.mean()
    turns = 2 * np.pi * offsets / np.ptp(bounds)
    return np.array([np.sin(turns), np.cos(turns)] if is_angle else [offsets, np.ones_like(offsets)])


def moments(
    products: np.ndarray, means: np.ndarray, bounds: np.ndarray, angles: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the covariance, from the expectations of the features (N, 2) and of their products (N, 2, N, 2)."""
    direction, radian = np.arctan2(*means.T), np.ptp(bounds, axis=1) / (2 * np.pi)
    across = np.where(angles, [np.cos(direction), -np.sin(direction)], [[1], [0]]).T
    covariance = np.einsum("ia,iajb,jb->ij", across, products - np.multiply.outer(means, means), across)
    with np.errstate(all="ignore"):
        stretch = np.where(angles, radian * deviation(np.hypot(*means.T)) / np.sqrt(covariance.diagonal()), 1.0)
        stretch = np.where(covariance.diagonal() > 0, stretch, 0.0)
    mean = bounds.mean(axis=1) + np.where(angles, radian * direction, means[:, 0])
    return mean, covariance * np.outer(stretch, stretch)


def deviation(length: np.ndarray) -> np.ndarray:
    """In radians. It stops growing where the direction is lost in rounding."""
    return np.sqrt(-2 * np.log(np.clip(length, 1e-12, 1.0)))
