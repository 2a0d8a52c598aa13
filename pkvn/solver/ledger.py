"""The probability that each operator has removed. It is summed apart from P_ret, so the residual checks both."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from pkvn.solver.operators.base import Operator


def series_names(operators: Sequence[Operator]) -> list[str]:
    """Of the stored series of those that are part of the model. The rest of ``p_lost`` is the box's."""
    return [f"p_lost_{operator.name}" for operator in operators if operator.is_sink]


class Ledger:
    def __init__(self, operators: Sequence[Operator]) -> None:
        if len({operator.name for operator in operators}) < len(operators):
            raise ValueError("each operator needs a name of its own")
        self._is_sink = [operator.is_sink for operator in operators]
        self.box_losses = [0.0]
        """What the box has lost, up to each time of the run."""
        self.sink_losses = dict.fromkeys(series_names(operators), 0.0)
        """What each sink has taken by now."""
        self.worst_residual = 0.0

    @property
    def p_lost(self) -> float:
        return self.box_losses[-1] + math.fsum(self.sink_losses.values())

    def enter(self, removed: Sequence[float]) -> None:
        """What each operator removed in a step, over all ranks."""
        self.box_losses.append(
            self.box_losses[-1] + sum(p for p, is_sink in zip(removed, self._is_sink) if not is_sink)
        )
        for name, p in zip(self.sink_losses, (p for p, is_sink in zip(removed, self._is_sink) if is_sink)):
            self.sink_losses[name] += p

    def restore(self, series: Mapping[str, np.ndarray]) -> None:
        self.box_losses = (series["p_lost"] - sum(series[name] for name in self.sink_losses)).tolist()
        self.sink_losses = {name: float(series[name][-1]) for name in self.sink_losses}
        self.worst_residual = float(series["residual"].max())
