"""The distribution of a single variable that is neither normal nor uniform, through ``scipy.stats``."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pkvn.errors import InputError

_NEWER_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "std": "standard_deviation"}  # since SciPy 1.15
_FARTHEST_SCORE = 12.0  # deviations of a normal variable; no weight beyond it counts
_SPECTRUM_SCORE = 5.5  # likewise, of the range over which psi's spectrum is taken
_SPECTRUM_POINTS = 2**15


@dataclass(frozen=True, eq=False)
class Distribution:
    """Its *score* is the standard normal variable that has the same quantile."""

    law: Any
    spread: float = 1.0
    """Times that its score is widened, to sample its tails."""

    @classmethod
    def of(cls, given: Any, key: str) -> "Distribution":
        found = cls(_named(**given) if isinstance(given, dict) else given)
        try:
            quartiles = found.place(np.array([-1.0, 0.0, 1.0]))
        except (TypeError, ValueError, AttributeError):
            quartiles = np.zeros(0)
        if not (quartiles.shape == (3,) and np.isfinite(quartiles).all() and (np.diff(quartiles) > 0).all()):
            raise InputError(f"{key} has no quantiles that a number can hold; give it valid parameters, one of each.")
        return found

    @cached_property
    def has_variance(self) -> bool:
        return bool(np.isfinite(self._call("std")))

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the deviation; or those of the normal distribution with the same bulk, if it has none."""
        low, middle, high = self.place(np.array([-1.0, 0.0, 1.0]))
        return (
            (float(self._call("mean")), float(self._call("std"))) if self.has_variance else (middle, (high - low) / 2)
        )

    def place(self, scores: np.ndarray) -> np.ndarray:
        from scipy.special import ndtr

        tails, found, is_low = ndtr(-np.abs(self.spread * scores)).clip(1e-300), np.empty(scores.shape), scores < 0
        found[is_low], found[~is_low] = self._call("ppf", tails[is_low]), self._call("isf", tails[~is_low])
        return found

    def density(self, values: np.ndarray) -> np.ndarray:
        """0 where it is infinite, as it may be at an end."""
        from scipy.special import ndtri

        with np.errstate(all="ignore"):
            found = np.nan_to_num(self._call("pdf", values), posinf=0)
        if self.spread == 1:
            return np.asarray(found)
        scores = ndtri(np.minimum(self._call("cdf", values), self._call("sf", values))).clip(-_FARTHEST_SCORE, 0)
        return np.asarray(found * np.exp(scores**2 * (1 - self.spread**-2) / 2) / self.spread)

    def wavenumbers(self, scores: np.ndarray) -> np.ndarray:
        """Those of psi's spectrum that have these scores. A corner or a jump gives it heavy tails."""
        from scipy.special import ndtr

        low, high = self.place(np.array([-_SPECTRUM_SCORE, _SPECTRUM_SCORE]))
        values, spacing = np.linspace(1.5 * low - high / 2, 1.5 * high - low / 2, _SPECTRUM_POINTS, retstep=True)
        beyond = np.cumsum(np.abs(np.fft.rfft(np.sqrt(self.density(values))))[::-1] ** 2)
        waves = 2 * np.pi * np.fft.rfftfreq(_SPECTRUM_POINTS, spacing)[::-1]
        return np.asarray(np.copysign(np.interp(2 * ndtr(-np.abs(scores)) * beyond[-1], beyond, waves), scores))

    def _call(self, name: str, *values: np.ndarray) -> Any:
        return (getattr(self.law, name, None) or getattr(self.law, _NEWER_NAMES[name]))(*values)


def _named(kind: str, low: float = 0.0, high: float = 1.0, **keys: float) -> Any:
    from scipy import stats

    if kind == "lognormal":
        return stats.lognorm(keys["sigma"], scale=keys["median"])
    if kind == "gamma":
        return stats.gamma(keys["shape"], scale=keys["scale"])
    if kind == "beta":
        return stats.beta(keys["a"], keys["b"], low, high - low)
    return stats.triang((keys["mode"] - low) / (high - low), low, high - low)
