"""What an accuracy would take, from the forecasts alone."""

from typing import Any

import numpy as np

from pkvn.case.schema import Case
from pkvn.case.settings import choices_as_toml, settled
from pkvn.problem.footprint import room_per_rank
from pkvn.system.launcher import usable_processors
from pkvn.tuning.planner import Planner
from pkvn.tuning.wishes import Means

_START_SECONDS = 5.0  # the imports, and the forecast itself


def foresee(case: Case, ranks: int, seconds: float | None) -> tuple[Case, dict[str, Any]]:
    """The case as a run would first try it, and the estimate. Every node is taken to be like this one."""
    with np.errstate(all="ignore"):
        planner = Planner(case, Means(ranks, room_per_rank(min(ranks, len(usable_processors())), 0), 2**63, seconds))
        found = planner.best()
        shortfall = planner.shortfall() if found.reach < case.time.end else None
    case = settled(case, found.choices)
    return case, {
        "reach": found.reach,
        "seconds": _START_SECONDS + found.seconds,
        "memory_bytes": round(ranks * found.bytes_per_rank),
        "shortfall": shortfall,
        "chosen": choices_as_toml(case),
    }
