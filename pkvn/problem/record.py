"""One row of a run's time series, made from sums over the grid."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pkvn.ensemble.affine import AffineMap
from pkvn.problem import angles
from pkvn.problem.definition import Problem

LARGE_LOSS = 0.01
"""The loss at the edges of the box beyond which the moments need a warning."""
_TOO_LARGE = 0.05
_TOLERATED_SHARE = 0.85  # of an accuracy; the rest allows for the sampling noise of the estimates
NOTHING_LEFT = 1e-200
"""Below this P_ret there is no density to describe or to move."""


def tolerated_error(accuracy: float | None) -> float:
    """The L2 error beyond which a run is not trusted."""
    return _TOLERATED_SHARE * accuracy if accuracy else _TOO_LARGE


@dataclass(frozen=True)
class Record:
    """One row of the time series. Moments and observables are divided by p_ret; regions are not."""

    time: float
    p_ret: float
    p_lost: float
    residual: float
    mean: np.ndarray
    std: np.ndarray
    covariance: np.ndarray
    z: float
    energy: float | None
    regions: dict[str, float]
    regions_nodes: dict[str, float]
    observables: dict[str, float]
    frame_centre: np.ndarray | None = None
    frame_matrix: np.ndarray | None = None
    log_evidence: float | None = None
    """Of the readings so far, if the case has any."""


def make_record(
    problem: Problem,
    coordinates: AffineMap,
    p_lost: float,
    moments: np.ndarray,
    centre: np.ndarray,
    answers: np.ndarray,
    log_evidence: float | None = None,
) -> Record:
    """From the sums over all ranks of ``Basis.moments``, which are about ``centre``, and ``Basis.integrals``."""
    p_ret = float(moments[0, 0])
    scale = 1 / p_ret if p_ret > NOTHING_LEFT else math.nan
    offset = moments[0, 1:] * scale
    covariance = (moments[1:, 1:] + moments[1:, 1:].T) * (scale / 2) - offset[:, None] * offset
    mean, covariance = coordinates.moments_to_model(centre + offset, covariance)
    halved_squares = (np.maximum(covariance.diagonal(), 0) + mean * mean) / 2
    if problem.periodic.any():
        count = 2 * problem.box.modes
        answers, means, products = np.split(answers, [-count * (count + 1), -count * count])
        products, means = scale * products.reshape(-1, 2, count // 2, 2), scale * means.reshape(-1, 2)
        mean, covariance = angles.moments(products, means, problem.box.bounds, problem.periodic)
    weights, count, values = problem.field.energy_weights, len(problem.regions), answers.tolist()
    return Record(
        time=coordinates.time,
        p_ret=p_ret,
        p_lost=p_lost,
        residual=abs(p_ret + p_lost - 1),
        mean=mean,
        std=np.sqrt(np.maximum(covariance.diagonal(), 0)),
        covariance=covariance,
        z=float(halved_squares.sum()),
        energy=None if weights is None else float(weights @ halved_squares),
        # Edge weights can be negative, so a probability below the grid's accuracy can be too.
        regions={name: min(max(value, 0.0), p_ret) for name, value in zip(problem.regions, values)},
        regions_nodes=dict(zip(problem.regions, values[count:])),
        observables={name: value * scale for name, value in zip(problem.observables, values[2 * count :])},
        frame_centre=coordinates.centre if problem.frame.moves else None,
        frame_matrix=coordinates.matrix if problem.frame.moves else None,
        log_evidence=log_evidence,
    )


def dated(record: Record, problem: Problem) -> Record:
    """With the true time, as users get it."""
    return replace(record, time=problem.time.absolute(record.time))


def quantities(numbers: dict[str, Any]) -> dict[str, Any]:
    """A summary's numbers, or the series in ``vars(result)``, under labels such as "mean x" and "region up"."""
    found: dict[str, Any] = {
        f"{key} {name}": np.asarray(numbers[key], float)[..., j]
        for key in ("mean", "std")
        for j, name in enumerate(numbers["variables"])
    }
    found.update({key: numbers[key] for key in ("z", "energy", "p_lost") if numbers[key] is not None})
    if numbers.get("log_evidence") is not None:
        found["log_evidence"] = numbers["log_evidence"]
    for kind in ("observable", "region"):
        found.update({f"{kind} {name}": value for name, value in numbers[f"{kind}s"].items()})
    return found
