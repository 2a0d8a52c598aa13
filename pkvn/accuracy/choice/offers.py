"""What the planners of both bases share: their interface, and the time that they may spend.

Seconds are those of the models of cost, and so of the reference machine.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, Generic, Protocol, TypeVar

from pkvn import text
from pkvn.accuracy.choice.constraints import Resources
from pkvn.accuracy.choice.correction import Miss
from pkvn.ensemble.integrator import Poll, TooMuchWork, WorkLimit

BUDGET_SECONDS = 40.0
"""For one attempt, which keeps a whole command to about a minute."""
SHORT_SECONDS = 6.0
"""For a run that cannot reach the end anyway."""
FORECAST_STEPS = 30_000
"""Of a trajectory, in each frame: about ten seconds."""
_LONGEST_BUDGET_SECONDS = 3600.0
_ALL_ATTEMPTS = 1.5  # budgets
_WALLTIME_SHARE = 0.6  # of what is left; the rest is for a slower machine, the checks and the files
_SHORT_SHARE = 0.04  # of a larger budget
_FREE_SECONDS = 1.5  # less than starting up takes, and so spent without need
_FREE_SHARE = 0.1  # of a longer run
_WORTH_ANOTHER = 1.5  # times as far, for another attempt that will not reach the end either
_LEAST_OVERRUN = 1.25  # times its forecast reach, that a run may go on while it holds
_FORECAST_SHARE = 0.25  # of a time limit


class Offer(Protocol):
    """One choice of every open setting."""

    @property
    def choices(self) -> dict[str, Any]: ...

    @property
    def reach(self) -> float:
        """The time up to which it should hold."""

    @property
    def seconds(self) -> float: ...

    @property
    def bytes_per_rank(self) -> int: ...


Kind = TypeVar("Kind", bound=Offer)


class Planner(ABC, Generic[Kind]):
    @abstractmethod
    def best(self) -> Kind:
        """The cheapest that should reach the end within the budget; or else the furthest that a short run gets."""

    @abstractmethod
    def horizon(self, offer: Kind) -> float:
        """How far to run one that holds for longer than was forecast, before that costs too much."""

    @abstractmethod
    def after(self, tried: Kind, miss: Miss) -> Kind | None:
        """The next to try, if it promises enough."""

    @abstractmethod
    def shortfall(self) -> str | None:
        """What it would take to reach the end; None if size and time are not what was lacking."""

    @staticmethod
    def is_promising(offer: Offer, miss: Miss, end: float) -> bool:
        return offer.reach >= end or offer.reach > _WORTH_ANOTHER * miss.trusted_until


class Budget:
    def __init__(self, resources: Resources, wanted: float = 0.0) -> None:
        """A large problem may want more than the usual seconds."""
        self._resources, self._spent = resources, 0.0
        self.default = max(BUDGET_SECONDS, min(wanted, _LONGEST_BUDGET_SECONDS))
        self.for_a_short_run = max(SHORT_SECONDS, _SHORT_SHARE * self.default)

    def for_an_attempt(self) -> float:
        if (left := self._resources.seconds_left()) is not None:
            return _WALLTIME_SHARE * left
        return min(self.default, _ALL_ATTEMPTS * self.default - self._spent)

    def spend(self, tried: Offer, miss: Miss) -> None:
        self._spent += tried.seconds * min(1.0, miss.reached / (tried.reach or 1))

    def horizon(self, offer: Offer) -> float:
        return offer.reach * max(_LEAST_OVERRUN, self.for_an_attempt() / offer.seconds)

    @staticmethod
    def free_seconds(needed: float) -> float:
        """What costs next to nothing more."""
        return max(_FREE_SECONDS, (1 + _FREE_SHARE) * needed)

    def forecast_limit(self) -> Poll:
        count, at_first = WorkLimit(FORECAST_STEPS), self._resources.seconds_left()

        def poll(share: float | None = None) -> None:
            count()
            if at_first and at_first - (self._resources.seconds_left() or 0) > max(2.0, _FORECAST_SHARE * at_first):
                raise TooMuchWork

        return poll

    def shortfall(self, needs: str, seconds: float, fits: bool) -> str | None:
        """The rest of a sentence that begins with what a run needs."""
        ranks = self._resources.ranks
        needs += f" and {text.duration(seconds)} on " + ("one rank" if ranks == 1 else f"{ranks} ranks")
        if not fits:
            return f"{needs}, which is more memory than there is; use more nodes, or use 'pkvn sample'."
        if seconds < (self._resources.seconds_left() or BUDGET_SECONDS) / 8:
            return None
        if seconds > 2 * _LONGEST_BUDGET_SECONDS:
            return f"{needs}; use more ranks and allow the time with --walltime, or use 'pkvn sample'."
        minutes = math.ceil(3 * max(seconds, BUDGET_SECONDS) / 60)  # with room for a miss
        return f"{needs}; to allow that, give --walltime {minutes}m."
