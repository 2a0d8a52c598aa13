"""What a reading did to a run."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields
from typing import NamedTuple

import numpy as np


class Weighing(NamedTuple):
    """Of psi by one power of a likelihood."""

    log_evidence: float
    log_box_mean: float
    """Of the whole likelihood, at all nodes alike."""
    prior: tuple[float, float]
    """The mean and the deviation of what was measured."""
    posterior: tuple[float, float]


@dataclass(frozen=True)
class Outcome:
    """The moments are those of what was measured."""

    time: float
    log_evidence: float
    """Given the earlier readings; -inf if it rules out every node, and has therefore been left out."""
    surprise: float
    """How much likelier it is at a random place in the box than under the density."""
    prior_mean: float
    prior_std: float
    mean: float
    std: float

    @classmethod
    def of(cls, time: float, weighings: Sequence[Weighing]) -> "Outcome":
        first, log_evidence = weighings[0], math.fsum(each.log_evidence for each in weighings)
        surprise = math.exp(min(first.log_box_mean - log_evidence, 700)) if log_evidence > -math.inf else math.inf
        return cls(time, log_evidence, surprise, *first.prior, *weighings[-1].posterior)

    def doubt(self, absorbed: float) -> float:
        """The share of the true posterior that may be what the box had lost, if that could be anywhere."""
        return 1.0 if self.surprise == math.inf else min(1.0, absorbed * max(0.0, self.surprise - 1))

    def row(self) -> dict[str, float]:
        return dict(zip(SERIES, astuple(self)))


SERIES = tuple(f"reading_{field.name}" for field in fields(Outcome))
"""As they are stored."""


def stored_outcomes(series: Mapping[str, np.ndarray]) -> list[Outcome]:
    return [Outcome(*map(float, row)) for row in zip(*(series.get(name, ()) for name in SERIES))]
