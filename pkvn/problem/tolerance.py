"""How exactly the steps must be taken for an accuracy."""

import math

from pkvn.case.schema import TIGHT_TOLERANCE, Case
from pkvn.case.settings import is_set

_SHARE = 0.01  # of the error that is aimed at, for all the steps together
_LOOSEST = 1e-6  # what a step leaves in the empty corners then adds about 1e-12 to P_lost
_IN_THE_TAILS = 1e-3  # times that error, where the answer may rest on a millionth of the probability
_CHECKING_SHARE = 1e-5  # of the errors that are of interest, for one step of a run that only checks another


def tolerance_for(case: Case, aim: float, steps: float, regions_are_common: bool = False) -> float:
    """A power of ten, for a run that aims at this L2 error. A region may be rare, unless a forecast says otherwise."""
    needs_tails = case.measurements or (case.regions and not regions_are_common)
    error = min(aim, case.time.until_steady or aim) * (_IN_THE_TAILS if needs_tails else 1)
    allowed = min(_LOOSEST, _SHARE * error / max(1.0, steps))
    return max(TIGHT_TOLERANCE, float(f"1e{math.floor(math.log10(allowed) + 1e-9)}"))


def with_tolerance(case: Case, steps: float) -> Case:
    """For one that has an accuracy, but has left nothing else to choose."""
    if not case.solver.accuracy or is_set(case, "solver.tolerance"):
        return case
    tolerance = tolerance_for(case, case.solver.accuracy / 2, steps)
    return case.model_copy(update={"solver": case.solver.model_copy(update={"tolerance": tolerance})})


def checking_tolerance(case: Case) -> float:
    return max(case.solver.tolerance, _CHECKING_SHARE * min(case.solver.accuracy or 1e-3, 0.01))


def most_drift(tolerance: float, steps: int) -> float:
    """That inexact steps can give a probability or a moment. A step may have many exponentials."""
    return 100 * tolerance * steps
