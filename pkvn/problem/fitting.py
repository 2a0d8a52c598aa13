"""``grid.bounds = "fit"``: the bounds for a given number of points, in a fixed box and in a moving frame."""

import math

import numpy as np

from pkvn.case.schema import SPECTRAL
from pkvn.ensemble.error_norm import ErrorNorm
from pkvn.ensemble.frame import FixedFrame, Frame
from pkvn.ensemble.integrator import Poll, no_poll
from pkvn.ensemble.kinds import ensemble_of
from pkvn.errors import BeyondReach
from pkvn.models.field import Field
from pkvn.models.readings import Readings
from pkvn.models.starts import Gaussian, Mixture, Start
from pkvn.problem import sizing
from pkvn.problem.clock import Clock
from pkvn.problem.derivative import derivative_of
from pkvn.problem.forecast import Forecast
from pkvn.problem.particle_forecast import forecast_of
from pkvn.problem.sizing import OUTWARDS

_CLOUD = 4096  # trajectories, which give a deviation to 1%
_SHELL = 256  # more, which begin at the margin
_TOLERANCE = 1e-6  # widths, well below the four digits that are kept
_FEWEST_TIMES = 16
_MOST_TIMES = 2000
_QUANTILES = {0.01: 2.326, 0.1: 1.281}  # two tails that the cloud sees well, in deviations of a Gaussian
_LOBED = 0.6  # of the width that a Gaussian would need
_SPARE = 0.1  # of the width, round lobes

_AMPLE = 8.0  # deviations of a Gaussian, beyond which psi is 1e-7
_NEEDED = 5.0  # and 2e-3
_SEEN_TAIL = 3e-4  # the part of a tail whose growth is measured
_BEYOND_SEEN = 2.0  # deviations beyond that, for a start with heavy tails
_TAIL_GROWTH = 2.0  # the tails further out stretch more than that part does
_LONG_AXIS = 10  # points; on fewer, the forecast cannot improve on the balance
_NEGLIGIBLE = 1e-4  # a squared error, within the forecast's own doubt
_BETTER = 1.5  # times a squared error, likewise
_TRUSTED = 0.005  # a squared error; later times cannot be held, and do not shape the box
_HOPELESS = 0.1  # a squared error, from which psi does not recover


def fit_fixed_box(
    field: Field,
    start: Mixture,
    clock: Clock,
    shape: tuple[int, ...],
    margin: float,
    layers: np.ndarray,
    poll: Poll = no_poll,
) -> np.ndarray:
    """Per axis, ``margin`` standard deviations about the mean at every time, with the layer beyond that.

    A tail heavier than a Gaussian's is held out to the same quantile, as far as the ensemble sees it.
    Each part of a mixture is held by itself.
    """
    times = np.linspace(0, clock.end, min(max(clock.count(), _FEWEST_TIMES), _MOST_TIMES) + 1)
    spans = np.array([_spans(field, part, times, margin, poll) for part in start.parts])
    wanted, occupied = np.stack([spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)], -1)
    bounds = sizing.with_layer(wanted, np.array(shape, dtype=float), layers)
    return sizing.rounded_outwards(bounds, np.ptp(wanted, axis=1), sizing.defined_within(field, occupied, bounds))


def _spans(field: Field, part: Gaussian, times: np.ndarray, margin: float, poll: Poll) -> np.ndarray:
    """(2, N, 2): the bounds that are wanted, and those of the trajectories themselves."""
    random, modes, alone = np.random.default_rng(0), len(part.mean), Mixture((part,), np.ones(1))
    points, _ = alone.sample(random, size := field.affordable(_CLOUD))
    directions = np.hstack([np.eye(modes), -np.eye(modes), random.standard_normal((modes, _SHELL))])
    points = np.hstack([points, part.place(margin * directions / np.linalg.norm(directions, axis=0))])
    ensemble = ensemble_of(field, points, ErrorNorm.in_widths(FixedFrame(modes), alone, _TOLERANCE), poll=poll)
    levels, (far_out, near_out) = np.array([0, math.erfc(margin / math.sqrt(2)) / 2, *_QUANTILES]), _QUANTILES.values()
    outwards = OUTWARDS[:, None]
    wanted, occupied = outwards * part.ends(margin), np.full((2, modes), -np.inf)
    snug, is_lobed = wanted, np.zeros(modes, bool)
    for time in times:
        ensemble.advance(time)
        cloud, shell = ensemble.points[:, :size], ensemble.points[:, size:]
        if not np.isfinite(cloud).all():
            raise BeyondReach(
                f'grid.bounds = "fit" finds no box: the trajectories cannot be followed for a time of {time:g}. '
                "Give explicit grid.bounds, or an earlier time.end."
            )
        furthest, last, far, near = np.quantile(cloud, np.stack([levels, 1 - levels], 1), axis=1) * outwards
        usual = outwards * cloud.mean(axis=1) + margin * cloud.std(axis=1)
        # Two lobes have a large deviation and short tails. The start's own margin, as it is carried, then serves.
        by_tails = far + (far - near) * (margin - far_out) / (far_out - near_out)
        carried = np.fmax(np.fmax.reduce(outwards[:, None] * shell, 2), furthest)
        is_lobed |= np.fmax(by_tails, carried).sum(axis=0) < _LOBED * usual.sum(axis=0)
        wanted, snug = np.max([wanted, usual, last], axis=0), np.maximum(snug, carried + _SPARE * carried.sum(axis=0))
        occupied = np.maximum(occupied, furthest)
    return (np.array([np.where(is_lobed, np.minimum(wanted, snug), wanted), occupied]) * outwards).swapaxes(1, 2)


def fit_frame_box(
    field: Field, start: Start, readings: Readings, frame: Frame, end: float, shape: tuple[int, ...], layers: np.ndarray
) -> np.ndarray:
    """A half-width of sqrt(pi M) balances a Gaussian's cut tails against its aliasing.

    Where that is more than a Gaussian needs, what is spare goes to the sides on which the tails grow. An axis that
    this would serve badly gets the span with the least forecast error, up to the last time that can be held.
    """
    spectral, depths = derivative_of(SPECTRAL), [sizing.absorbing_depth(layer) for layer in layers]
    cells, best, errors = [n - 2 * depth for n, depth in zip(shape, depths)], [], []

    def is_hopeless(found: Forecast) -> bool:
        best.append([sizing.best_span(found, j, found.last, n, spectral) for j, n in enumerate(cells)])
        errors.append(sum(error for _, error in best[-1]))
        return errors[-1] > _HOPELESS

    forecast = forecast_of(field, start, readings, frame, end, is_hopeless)
    if not best:
        raise BeyondReach(f"the frame cannot begin: {forecast.ending}; change the start's width, or correct the model.")
    upto = max(index for index, error in enumerate(errors) if error <= max(_TRUSTED, 2 * errors[0]))
    first, last = (OUTWARDS * [forecast.span(j, index, _SEEN_TAIL) for j in range(len(shape))] for index in (0, upto))
    bounds = OUTWARDS * _balanced_sides(np.array(shape, dtype=float)[:, None], layers[:, None], first, last)
    for j, (better, least) in enumerate(best[upto]):
        low, high = bounds[j] - OUTWARDS * depths[j] * np.ptp(bounds[j]) / shape[j]
        error = sizing.span_error(forecast, j, upto, low, high, cells[j], spectral)
        if error > max(_NEGLIGIBLE, _BETTER * least) and shape[j] >= _LONG_AXIS:
            bounds[j] = sizing.with_layer(better, shape[j], depths[j])
    return sizing.rounded_in_frame(bounds)


def _balanced_sides(points: np.ndarray, layers: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """(N, 2) distances from the mean, given how far the tails reach at first and how far they come to reach."""
    clear = 1 - 2 * np.maximum(0, layers - 1) / points  # the share of an axis that the layer leaves alone
    room = 2 * np.sqrt(np.pi * points * clear)
    least = np.minimum(room / 2, _NEEDED)
    wanted = np.maximum(_AMPLE, first + _BEYOND_SEEN) + _TAIL_GROWTH * (last - first).round(2) - least
    sides = least + wanted * np.minimum(1, (room - 2 * least) / wanted.sum(axis=1, keepdims=True))
    return sides + (1 / clear - 1) * sides.mean(axis=1, keepdims=True)
