"""What is marked on a picture of a marginal: the absorbing layer, the regions, and a time that is not trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pkvn.models.parser import parse
from pkvn.models.symbols import stored_symbols
from pkvn.plots import style
from pkvn.problem.box import Box
from pkvn.storage.reader import StoredResult, elapsed, frame_of, period_of


class Overlays:
    def __init__(self, result: StoredResult) -> None:
        self._result, self._frame, case = result, frame_of(result), result.case
        names, grid = stored_symbols(result.variables, case["model"]), case["grid"]
        self._regions = {name: parse(text, names, name, conditions=True) for name, text in case["regions"].items()}
        self._box = None
        if result.method == "grid":
            layers = np.where([bool(period_of(result, name)) for name in result.variables], 0, grid["layer"])
            self._box = Box(tuple(grid["points"]), np.array(grid["bounds"]), grid["order"], tuple(layers.tolist()))
        self.keys: dict[str, Any] = {}
        """For a legend: what has been drawn so far."""

    def mark(
        self, ax: Any, names: Sequence[str], fine: Sequence[np.ndarray], snapshot: int, is_alone: bool = True
    ) -> None:
        """``fine`` has the points of the picture's axes. Among other times, only what never moves is marked."""
        result, time = self._result, self._result.snapshot_time[snapshot]
        place = dict(zip(map(result.variables.index, names), np.meshgrid(*fine)))
        if (layer := self._layer(place, time)).any() and (is_alone or not self._frame.moves):
            self.keys["absorbing layer"] = _shade(ax, fine, layer, "0.55", 0.25)
        for index, (name, region) in enumerate(self._regions.items()):
            if region.axes and region.axes <= place.keys() and (is_alone or not region.has_time):
                inside = np.broadcast_to(region(place, time), layer.shape)
                if inside.any() and not inside.all():
                    colour = style.COLOURS[(2 + 3 * index) % len(style.COLOURS)]
                    self.keys[f"region {name}"] = _shade(ax, fine, inside > 0, colour, 0.1)
        if time > result.trusted_until:
            style.untrusted_panel(ax)

    def _layer(self, place: dict[int, np.ndarray], time: float) -> np.ndarray:
        """A frame's box has no edge in a marginal, unless that shows every variable."""
        box, shape = self._box, next(iter(place.values())).shape
        if not box or (self._frame.moves and len(place) < box.modes):
            return np.zeros(shape, bool)
        points = np.array(
            [np.broadcast_to(place.get(j, box.bounds[j].mean()), shape).ravel() for j in range(box.modes)]
        )
        return (box.survival(self._frame.at(elapsed(self._result, time)).to_frame(points)) < 1).reshape(shape)


def _shade(ax: Any, fine: Sequence[np.ndarray], where: np.ndarray, colour: str, alpha: float) -> Any:
    if len(fine) == 1:
        ax.fill_between(
            fine[0], 0, 1, where, transform=ax.get_xaxis_transform(), color=colour, alpha=alpha, linewidth=0
        )
        for edge in np.flatnonzero(np.diff(where)):
            ax.axvline(fine[0][edge : edge + 2].mean(), color=colour, linewidth=0.9, linestyle="--")
    else:
        ax.contourf(*fine, where, [0.5, 2], colors=[colour], alpha=alpha)
        if not where.all():
            ax.contour(*fine, where, [0.5], colors=[colour], linewidths=0.9, linestyles="--")
    return style.patch(colour, alpha)
