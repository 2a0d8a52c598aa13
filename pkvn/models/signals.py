"""A measured input u(t), which is a straight line between each two of its times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pkvn.case.schema import Samples


@dataclass(frozen=True, eq=False)
class Signal:
    name: str
    times: np.ndarray
    """They rise strictly."""
    values: np.ndarray
    """Just after each time."""
    slopes: np.ndarray
    jumps: np.ndarray
    """The times at which it jumps."""

    @classmethod
    def through(cls, name: str, samples: Samples) -> "Signal":
        given = np.array(samples.value)
        times, first, counts = np.unique(samples.time, return_index=True, return_counts=True)
        before, after, slopes = given[first], given[first + counts - 1], np.zeros(len(times))
        if samples.interpolation == "linear":
            slopes[:-1] = (before[1:] - after[:-1]) / np.diff(times)
        else:
            before = np.append(after[0], after[:-1])
        return cls(name, times, after, slopes, times[before != after])

    @property
    def corners(self) -> np.ndarray:
        """The times at which its slope changes by more than rounding."""
        return self.times[1:][~np.isclose(self.slopes[1:], self.slopes[:-1], rtol=1e-9, atol=0)]

    def __call__(self, time: Any) -> Any:
        index = np.maximum(np.searchsorted(self.times, time, "right") - 1, 0)
        return self.values[index] + self.slopes[index] * (time - self.times[index])

    @cached_property
    def kernel(self) -> Callable[..., float]:
        """The same as machine code, for one time. It reads this object's arrays."""
        from pkvn.runtime.jit.builder import Kernel

        k = Kernel("double")
        (time,) = k.parameters
        times, values, slopes = (k.address(array.ctypes.data) for array in (self.times, self.values, self.slopes))
        index = k.last_below(times, len(self.times), time, "<=")
        since = k.sub(time, k.read(k.at(times, index)))
        return k.compile(k.add(k.read(k.at(values, index)), k.mul(k.read(k.at(slopes, index)), since)))
