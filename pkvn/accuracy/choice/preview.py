"""What an accuracy would take, from the forecasts alone."""

from typing import Any

import numpy as np

from pkvn.accuracy.choice.basis_choice import planner_for
from pkvn.accuracy.choice.constraints import Resources
from pkvn.case.schema import Case
from pkvn.case.settings import choices_as_toml, settled
from pkvn.runtime.launcher import usable_processors
from pkvn.runtime.memory import room_per_rank

_START_SECONDS = 5.0  # the imports, and the forecast itself


def preview(case: Case, ranks: int, seconds: float | None) -> tuple[Case, dict[str, Any]]:
    """The case as a run would first try it, and the estimate. Every node is taken to be like this one."""
    resources = Resources(ranks, room_per_rank(min(ranks, len(usable_processors()))), 2**63, lambda: seconds)
    with np.errstate(all="ignore"):
        planner = planner_for(case, resources)
        found = planner.best()
        shortfall = planner.shortfall() if found.reach < case.time.span else None
    case = settled(case, found.choices)
    return case, {
        "reach": case.time.absolute(found.reach),
        "seconds": _START_SECONDS + found.seconds,
        "memory_bytes": ranks * found.bytes_per_rank,
        "shortfall": shortfall,
        "chosen": choices_as_toml(case),
    }
