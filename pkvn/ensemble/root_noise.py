"""Paths whose noise is a root that falls to zero, as a population's does when it dies out.

Stratonovich's form means nothing there, as its correction jumps or has a pole. So these paths keep Itô's drift, and
take Euler's steps of the noise, which are of first order.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import FixedFrame
from pkvn.ensemble.integrator import TooMuchWork, WorkLimit
from pkvn.ensemble.noisy_paths import NoisyEnsemble
from pkvn.ensemble.sampling import importance_sample
from pkvn.models.expression import Node, walk
from pkvn.models.field import Field
from pkvn.models.starts import Start

_SHORTER = 4  # times, than the splitting's substeps, which keeps the bias to about 1% of a deviation
_PROBES = 256
_PROBE_STEPS = 256
_ATTEMPTS = 20_000  # of the probes' steps: a second or two


class EulerEnsemble(NoisyEnsemble):
    """For a field in `ito_form`. A path that overshoots the root's zero feels no noise until it is back."""

    def _find_substep(self) -> float:
        return super()._find_substep() / _SHORTER

    def _turning_rates(self, probes: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """Of the drift alone, as a root's slope has no bound."""
        return replace(self._field, noise=()).turning_rates(probes, self.time, widths)

    def _kick(self, process: Field, variance: float, time: float) -> np.ndarray:
        increments = math.sqrt(variance) * self._normal()
        self.points[...] += np.nan_to_num(process(self.points, time), posinf=0, neginf=0) * increments
        return increments


def ito_form(field: Field, start: Start, end: float) -> Field | None:
    """If the paths come within a step of the zero of a root in the noise."""
    rooted = [each for each in field.noise if any(map(_is_root, walk(each.components)))]
    if not (rooted and field.written and end) or field.function:
        return None
    field, step = replace(field, components=field.written, is_ito=True), end / _PROBE_STEPS
    points, weights = importance_sample(start, _PROBES)
    norm = ErrorNorm.in_widths(FixedFrame(len(points)), start, 1e-2)
    ensemble = EulerEnsemble(field, points, norm, weights, WorkLimit(_ATTEMPTS))
    ensemble.remove(weights == 0)
    with suppress(TooMuchWork), np.errstate(all="ignore"):
        for time in np.linspace(0, end, _PROBE_STEPS + 1)[1:].tolist():
            ensemble.step_to(time)
            live = ensemble.points[:, np.isfinite(ensemble.points).all(axis=0)]
            if any(_falls_to_zero(each, live, time, step) for each in rooted):
                return field
    return None


def _is_root(node: Node) -> bool:
    is_power = node.op == "^" and node.args[1].op == "number" and 0 < node.args[1].value < 1
    return bool(node.axes) and (node.op == "sqrt" or is_power)


def _falls_to_zero(process: Field, points: np.ndarray, time: float, step: float) -> bool:
    """Whether a typical kick halves the noise at some point, or leads to where it is not defined."""
    size = np.abs(here := process(points, time)).sum(axis=0)
    nearby = (process(points + sign * math.sqrt(step) * here, time) for sign in (-1, 1))
    return not all((np.abs(each).sum(axis=0) >= size / 2).all() for each in nearby)
