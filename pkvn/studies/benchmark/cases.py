"""The benchmark's grids, all from one family of Navier-Stokes truncations."""

from typing import NamedTuple

from pkvn.case.reader import read_case
from pkvn.case.schema import Case

_WAVEVECTORS = [[1, 0], [1, 1], [-2, -1], [0, 1], [1, 2], [1, -1], [2, 0], [0, 2], [2, 2], [2, -1]]
_MEANS = [1.0, 0.8, 0.5, 0.6, 0.4, 0.3, 0.2, 0.2, 0.1, 0.1]
MOST_MODES = len(_MEANS)


class Size(NamedTuple):
    points: int
    modes: int
    order: int = 0
    """0 for the paper's cube at order 4, with every solver. Otherwise a fitted box, and no matrix."""

    def __str__(self) -> str:
        return f"{self.points}^{self.modes}" + (f":{self.order}" if self.order else "")

    @property
    def total(self) -> int:
        return int(self.points**self.modes)

    def case(self) -> Case:
        modes = {"model.wavevectors": _WAVEVECTORS[: self.modes], "initial.mean": _MEANS[: self.modes]}
        if not self.order:
            return read_case("ns-triad", {**modes, "grid.points": self.points})
        grid = {"grid.points": self.points, "grid.order": self.order, "grid.layer": 1 + (self.points > 11)}
        return read_case("ns-6", {**modes, **grid})
