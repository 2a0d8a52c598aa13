"""What the sweeps with halos and with transposes share: going on in single precision for a series' last terms."""

from typing import Generic, TypeVar

from pkvn.grid.kernels.precision import SinglePrecision
from pkvn.solver.series import Sweep

Passes = TypeVar("Passes")


class TwoPrecisionSweep(Sweep, Generic[Passes]):
    """``Passes`` are the kernels and the messages for one precision."""

    def __init__(self, floats: SinglePrecision, double: Passes, single: Passes | None) -> None:
        self._floats, self._double, self._single = floats, double, single
        self._every = [double, single] if single else [double]
        self._use_double()

    @property
    def can_use_floats(self) -> bool:
        return self._now is self._double and self._floats.serves

    def _use_double(self) -> None:
        self._now, self._term_unit, self._generator_unit = self._double, 1.0, 1.0

    def _use_single(self, size: float) -> None:
        assert self._single
        self._now, self._term_unit, self._generator_unit = self._single, size, self._floats.unit
