"""The box of a moving frame, in whose coordinates the density has unit variance."""

import numpy as np

from pkvn.errors import InputError
from pkvn.models.field import Field
from pkvn.models.starts import Start
from pkvn.space.forecast import Forecast
from pkvn.space.frame import FrameEnded

_AMPLE, _NEEDED = 8.0, 5.0  # standard deviations of a Gaussian, beyond which psi is 1e-7 and 2e-3
_TAIL_GROWTH = 2.0  # the tails beyond the pilot's extremes stretch further than those do
_LONG_AXIS = 10  # points; on fewer, the forecast cannot improve on the balance
_SIDES = np.geomspace(2.0, 200.0, 96)
_FORESEEN, _TRUSTED, _HOPELESS = 1e-4, 0.005, 0.1  # squared errors


def fit_frame_bounds(field: Field, start: Start, end: float, shape: tuple[int, ...], layers: np.ndarray) -> np.ndarray:
    """A half-width of sqrt(pi M) balances a Gaussian's cut tails against its aliasing.

    Where that is more than a Gaussian needs, what is spare goes to the sides on which the pilot's tails grow. An axis
    that this would serve badly gets the bounds with the least forecast error, up to the last time that can be held.
    """
    extremes, best = [], []

    def is_lost(forecast: Forecast) -> bool:
        assert forecast.follower
        extremes.append(np.stack([-forecast.follower.pilot.min(axis=1), forecast.follower.pilot.max(axis=1)], 1))
        costs = [
            _cost(forecast, j, forecast.last, _SIDES[:, None], _SIDES, *n) for j, n in enumerate(zip(shape, layers))
        ]
        best.append([(cost.min(), _SIDES[list(np.unravel_index(cost.argmin(), cost.shape))]) for cost in costs])
        return sum(error for error, _ in best[-1]) > _HOPELESS

    try:
        forecast = Forecast(field, start, end, True, is_lost)
    except FrameEnded as reason:
        raise InputError(f"the frame cannot begin: {reason}; narrow the start, or correct the model.") from None
    if not best:
        raise InputError(f"the frame cannot begin: {forecast.ending}; widen the start, or shift its variables.")
    errors = [sum(error for error, _ in each) for each in best]
    upto = max(index for index, error in enumerate(errors) if error <= max(_TRUSTED, 2 * errors[0]))
    points = np.array(shape, dtype=float)[:, None]
    clear = 1 - 2 * np.maximum(0, layers[:, None] - 1) / points  # the share of an axis that the layer leaves alone
    room = 2 * np.sqrt(np.pi * points * clear)
    least, growth = np.minimum(room / 2, _NEEDED), np.max(extremes[: upto + 1], axis=0) - extremes[0]
    wanted = np.maximum(_AMPLE, extremes[0] + 2) + _TAIL_GROWTH * growth - least
    sides = least + wanted * np.minimum(1, (room - 2 * least) / wanted.sum(axis=1, keepdims=True))
    sides += (1 / clear - 1) * sides.mean(axis=1, keepdims=True)
    for j, (error, better) in enumerate(best[upto]):
        is_poor = _cost(forecast, j, upto, sides[j, 0], sides[j, 1], shape[j], layers[j]) > max(_FORESEEN, 1.5 * error)
        if is_poor and shape[j] >= _LONG_AXIS:
            sides[j] = better
    return np.ceil(100 * sides.round(6)) / [-100, 100]


def absorbing_depth(layer: float) -> float:
    """In cells. The layer's inner part takes little, and a layer of one cell only what is at the bound."""
    return max(0.0, layer - 0.75)


def _cost(
    forecast: Forecast, axis: int, upto: int, below: np.ndarray, above: np.ndarray, points: int, layer: int
) -> np.ndarray:
    spacing = (below + above) / points
    depth = absorbing_depth(layer) * spacing
    return forecast.outside(axis, upto, depth - below, above - depth) + forecast.aliased(axis, upto, spacing)
