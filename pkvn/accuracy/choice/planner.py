"""Which grid to run for an accuracy. Seconds are those of ``grid.cost``."""

import math
from collections.abc import Iterable, Iterator

from pkvn import text
from pkvn.accuracy.choice.candidate import GridCandidate, candidates
from pkvn.accuracy.choice.constraints import Constraints, Resources
from pkvn.accuracy.choice.correction import Miss, correct
from pkvn.accuracy.choice.offers import BUDGET_SECONDS, SHORT_SECONDS, Budget, Planner
from pkvn.accuracy.choice.resolution import ResolutionModel, resolution_models
from pkvn.accuracy.diagnosis.advice import SMOOTH_THE_JUMP
from pkvn.case.schema import SPECTRAL, Case
from pkvn.errors import BeyondReach
from pkvn.models.field import Field
from pkvn.models.starts import Start

_TARGET_SHARE = 0.5  # of the accuracy, which leaves room for the forecast's own error
_TIGHT_SHARE = 0.7  # if that is out of reach

_SECONDS_PER_START_VALUE = 3e-5  # more budget for each point and mode of the start's grid: a hundred short runs on it
_NOISY_SECONDS = 200.0  # of budget: with noise, a finite grid holds for all time, and its check costs twice the run
_SMOOTH_AXIS = 12  # points that a smooth start needs; a rough one earns no more budget
_FINER_TARGETS = (50, 10, 3)  # times finer than is needed, which are tried for free
_MOST_FINER = 8  # times the points along each axis; where the error falls slowly, more buy nothing
_BEYOND_A_CLUSTER = 1e8  # core seconds

_HOPELESS = 4.0  # times the accuracy: a forecast error that no luck makes up for
_MOST_ATTEMPTS = 5
_SHORT_AXIS = 32  # points, up to which the spectral derivative is the cheapest
_FINITE_ORDERS = (12, 8, 4)  # the highest that the axes allow


class GridPlanner(Planner[GridCandidate]):
    def __init__(self, case: Case, field: Field, start: Start, resources: Resources) -> None:
        self._given, self._resources = Constraints(case, field, start), resources
        self._attempts, self._is_cut_off, self._has_met_jump = 0, False, False
        models = resolution_models(self._given, Budget(resources).forecast_limit)
        self._models = [model for model in models if model.times]
        if not self._models:
            raise BeyondReach(f"the frame cannot begin: {models[0].ending}; narrow the start, or correct the model.")
        self._smallest = self._for_the_start()
        self._budget = self._budget_for(self._smallest)

    def best(self) -> GridCandidate:
        accuracy, budget = self._given.accuracy, self._budget.for_an_attempt()
        for share in (_TARGET_SHARE, _TIGHT_SHARE):
            if needed := self._cheapest(filter(self._may_hold, self._to_the_end(share * accuracy)), budget):
                return self._finer_if_cheap(needed)
        seconds = min(budget, self._budget.for_a_short_run)
        partial = (self._furthest(model, _TARGET_SHARE * accuracy, seconds) for model in self._models)
        return max(filter(None, partial), key=lambda each: (each.reach, -each.seconds), default=self._smallest)

    def horizon(self, offer: GridCandidate) -> float:
        return math.inf if offer.reach >= self._given.end or self._given.shape else self._budget.horizon(offer)

    def after(self, tried: GridCandidate, miss: Miss) -> GridCandidate | None:
        is_placed = tried.model.given_bounds is not None and miss.is_the_starts
        self._is_cut_off = is_placed and miss.lost > max(miss.start_unresolved.sum(), self._given.accuracy**2 / 2)
        self._has_met_jump = bool((jump := self._given.field.jump) and jump.is_felt_by(miss.reached))
        if self._is_cut_off or self._has_met_jump or miss.reached > self.horizon(tried):
            return None
        self._budget.spend(tried, miss)
        self._attempts += 1
        correct(tried, miss)
        found = self.best()
        is_promising = self.is_promising(found, miss, self._given.end)
        return found if is_promising and self._attempts < _MOST_ATTEMPTS and found.choices != tried.choices else None

    def shortfall(self) -> str | None:
        given, ranks = self._given, self._resources.ranks
        if self._is_cut_off:
            return None
        goal = f"reaching t = {given.case.time.end:g} with an error of {given.accuracy:g}"
        if self._has_met_jump:
            return f"{goal} is beyond a grid, as the field jumps; {SMOOTH_THE_JUMP}."
        if given.shape:
            return f"{goal} takes more points than the case sets; remove grid.points, and they will be chosen."
        found = min(self._to_the_end(_TARGET_SHARE * given.accuracy), key=self._fitting_then_cheap, default=None)
        if found is None or found.seconds * ranks > _BEYOND_A_CLUSTER:
            ending = next((model.ending for model in self._models if model.ending and not found), None)
            ending = ending or ("the ends of its uniform start are jumps that move" if given.start_jumps else None)
            why = ending or "the density becomes finer than any grid that can be stored or stepped"
            return f"{goal} is beyond a grid, as {why}. For later times, use 'pkvn sample'."
        needs = f"{goal} would take about {text.product(found.problem.box.shape)} points, "
        needs += text.size(found.bytes_per_rank * ranks)
        return self._budget.shortfall(needs, found.seconds, found.fits(self._resources))

    def _budget_for(self, smallest: GridCandidate) -> Budget:
        box = smallest.problem.box
        values = min(box.points, _SMOOTH_AXIS**box.modes) * box.modes / self._resources.ranks
        return Budget(
            self._resources, max(_SECONDS_PER_START_VALUE * values, _NOISY_SECONDS * bool(self._given.field.noise))
        )

    def _candidates(self, model: ResolutionModel, upto: int, target: float) -> list[GridCandidate]:
        given, ranks = self._given, self._resources.ranks
        found = candidates(model, upto, target, given.order or SPECTRAL, ranks)
        shape = found[0].problem.box.shape if found else given.shape
        if not given.order and (not found or max(shape) > _SHORT_AXIS):
            order = next((order for order in _FINITE_ORDERS if not shape or min(shape) > order), _FINITE_ORDERS[-1])
            found += candidates(model, upto, target, order, ranks)
        return found

    def _to_the_end(self, target: float) -> Iterator[GridCandidate]:
        for model in self._models:
            if model.times[-1] >= self._given.end:
                yield from self._candidates(model, len(model.times) - 1, target)

    def _cheapest(self, found: Iterable[GridCandidate], seconds: float) -> GridCandidate | None:
        """Within these seconds and the memory. Points that the case sets are run whatever they cost."""
        if self._given.shape:
            return min(found, key=self._fitting_then_cheap, default=None)
        by_cost = sorted(found, key=lambda each: each.seconds)
        return next((each for each in by_cost if each.seconds <= seconds and each.fits(self._resources)), None)

    def _may_hold(self, found: GridCandidate) -> bool:
        """Too few points that the case sets are better spent on the early times."""
        most = _HOPELESS * self._given.accuracy
        return not self._given.shape or found.model.error(found.problem.box, found.upto) < most

    def _fitting_then_cheap(self, candidate: GridCandidate) -> tuple[bool, float]:
        return not candidate.fits(self._resources), candidate.seconds

    def _furthest(self, model: ResolutionModel, target: float, seconds: float) -> GridCandidate | None:
        """By bisection over the forecast's times."""
        low, high, best = 1, len(model.times), None
        while low < high:
            upto = (low + high) // 2
            found = self._candidates(model, upto, target)
            if self._given.shape:
                found = [each for each in found if model.error(each.problem.box, upto) < self._given.accuracy]
            if cheapest := self._cheapest(found, seconds):
                best, low = cheapest, upto + 1
            else:
                high = upto
        return best

    def _for_the_start(self) -> GridCandidate:
        """The grid that holds the start for the forecast's first moment. If that is too much, so is every other."""
        given, ranks, target = self._given, self._resources.ranks, _TIGHT_SHARE * self._given.accuracy
        found = [each for m in self._models for each in self._candidates(m, min(1, len(m.times) - 1), target)]
        if not found:
            raise BeyondReach(
                f"no grid with the case's own settings holds its start on {ranks} ranks, with a field that "
                "is finite at every node; remove keys from [grid], use fewer ranks, or correct the model."
            )
        smallest = min(found, key=self._fitting_then_cheap)
        budget = max(self._budget_for(smallest).default, self._resources.seconds_left() or 0)
        if self._cheapest([smallest], budget if smallest.reach >= given.end else max(budget / 8, SHORT_SECONDS)):
            return smallest
        raise BeyondReach(
            f"an error of {given.accuracy:g} takes {text.product(smallest.problem.box.shape)} points for the start "
            f"alone, and {text.size(smallest.bytes_per_rank * ranks)}, which is more than this job can hold or step; "
            + ("its uniform ends are jumps, so make it smooth" if given.start_jumps else "use more nodes")
            + ", ask for less, or use 'pkvn sample'."
        )

    def _finer_if_cheap(self, needed: GridCandidate) -> GridCandidate:
        """The finest that costs next to nothing more. A rare region is worth a few times the cost."""
        free = Budget.free_seconds(needed.seconds)
        offers = [(needed.target / finer, free) for finer in _FINER_TARGETS]
        if (probability := self._rarest_region()) < 1:
            # The forecast's squared error is a probability, and should be a small part of the region's.
            rare = max(1e-7, math.sqrt(probability * self._given.accuracy) / 8)
            most = min(4 * needed.seconds, BUDGET_SECONDS if self._given.field.noise else math.inf)
            offers += [(rare / 4, free), (rare, max(SHORT_SECONDS, most))]
        for target, seconds in sorted(offer for offer in offers if offer[0] < needed.target):
            found = self._cheapest(
                self._candidates(needed.model, needed.upto, target), min(seconds, self._budget.for_an_attempt())
            )
            if found and found.problem.box.points <= _MOST_FINER**self._given.modes * needed.problem.box.points:
                return found
        return needed

    def _rarest_region(self) -> float:
        """Its probability at the end, among those that the forecast's trajectories reach."""
        return min(filter(None, max(self._models, key=lambda each: each.times[-1]).region_shares), default=1.0)
