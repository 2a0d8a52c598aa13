"""Warnings about a reading that falls where psi was absorbed, or is not resolved."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from pkvn.errors import RunWarning
from pkvn.models.readings import Reading
from pkvn.problem.outcome import Outcome

_WORSE = 1.5  # times the error before it, for a reading to be the cause
_TELLING_SURPRISE = 3.0  # a reading that is as likely as this anywhere lies in the density's tail


def about_readings(
    readings: Sequence[tuple[Reading, Outcome, float]], errors: Sequence[tuple[float, float]], tolerated: float
) -> Iterator[RunWarning]:
    """Only the first is named. Each comes with its doubt, and ``errors`` are times with their L2 errors."""
    jumps = {time: error for (_, before), (time, error) in pairwise([(0, 0.0), *errors]) if error > _WORSE * before}
    for reading, outcome, doubt in readings:
        given = reading.given
        expected = f", where the run expected {outcome.prior_mean:.3g} +- {outcome.prior_std:.2g}" * bool(given.of)
        if outcome.log_evidence == -math.inf:
            message = f"{reading} rules out every node of the grid, and has been left out; "
            yield RunWarning(f"{message}check it, widen grid.bounds or raise grid.points.", code="reading-absorbed")
        elif doubt > tolerated**2 / 2:
            yield RunWarning(
                f"{reading} lies at or beyond the edge of the box{expected}. What was absorbed there may be "
                f"{min(doubt, 1):.1%} of the posterior; check the reading and the model, or widen grid.bounds.",
                code="reading-absorbed",
            )
        elif jumps.get(outcome.time, 0) > tolerated:
            is_far = outcome.surprise > _TELLING_SURPRISE
            cause = f"lies far in the density's tail{expected}" if is_far else "is too sharp for the cells"
            fix = "check the reading and the model, or raise" if is_far else "raise"
            yield RunWarning(
                f"{reading} {cause}, and leaves psi with an L2 error of {jumps[outcome.time]:.0%}; {fix} grid.points.",
                code="reading-unresolved",
            )
        else:
            continue
        return
