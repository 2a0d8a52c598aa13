"""Trajectories beside SciPy's ``solve_ivp`` on the stacked system, from the same points at the same tolerance."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from pkvn.case.reader import read_case
from pkvn.ensemble.integrator import no_poll
from pkvn.ensemble.switching import RELATIVE, Methods
from pkvn.problem.building import sampled_problem
from pkvn.runtime import startup
from pkvn.runtime.messages import logger
from pkvn.sampling.paths import Schedule, follow, series_times
from pkvn.sampling.pilot import TOLERANCES

_BATCH = 2048
_FINEST = 1e-13  # of SciPy's tolerances, which gives the truth
_CHECKED = 128  # paths, on which the errors are measured


class _Model(NamedTuple):
    equations: list[str]
    mean: list[float]
    sigma: list[float]
    end: float
    rates: Callable[..., Sequence[np.ndarray]]
    """As a user of SciPy would write them."""
    methods: tuple[str, ...] = ("RK45", "DOP853")
    batches: int = 32


def _kepler(x: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray) -> Sequence[np.ndarray]:
    pull = -1 / ((square := x * x + y * y) * np.sqrt(square))
    return u, v, pull * x, pull * y


def _robertson(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> Sequence[np.ndarray]:
    first, second = 1e4 * b * c - 0.04 * a, 3e7 * b * b
    return first, -first - second, second


MODELS = {
    "lorenz": _Model(
        ["x' = 10 (y - x)", "y' = x (28 - z) - y", "z' = x y - 8/3 z"],
        [1, 1, 20],
        [0.1] * 3,
        3,
        lambda x, y, z: (10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z),
    ),
    "kepler": _Model(
        ["x'' = -x / (x^2 + y^2)^1.5", "y'' = -y / (x^2 + y^2)^1.5"],
        [1, 0, 0, 1.1],
        [0.005] * 4,
        9,
        lambda x, u, y, v: [_kepler(x, y, u, v)[j] for j in (0, 2, 1, 3)],
    ),
    "robertson": _Model(
        ["A' = -0.04 A + 1e4 B C", "B' = 0.04 A - 1e4 B C - 3e7 B^2", "C' = 3e7 B^2"],
        [0.95, 2e-5, 0.05],
        [0.01, 2e-6, 0.005],
        1000,
        _robertson,
        ("LSODA",),
        2,
    ),
}


def beside_scipy(names: Sequence[str], rounds: int) -> Iterator[dict[str, Any]]:
    """For the last time alone, and for every time of the series. Neither side takes any statistics."""
    for name in names:
        logger.info(f"timing the trajectories of {name}")
        with startup.one_blas_thread():
            yield from ({"model": name, **_compare(MODELS[name], is_series, rounds)} for is_series in (False, True))


def _compare(model: _Model, is_series: bool, rounds: int) -> dict[str, Any]:
    start = {"mean": model.mean, "sigma": model.sigma}
    problem = sampled_problem(
        read_case({"model": {"equations": model.equations}, "initial": start, "time": {"end": model.end}})
    )
    times, methods = series_times(problem)[:: 1 if is_series else 100], Methods(problem.field, no_poll)
    schedule = Schedule(times, TOLERANCES[0], 0.0)

    def ours(batch: int) -> tuple[np.ndarray, np.ndarray]:
        first = next(states := follow(problem, methods, schedule, _BATCH, 0, batch)).points.copy()
        return first, [state.points for state in states][-1]

    starts = np.hstack([ours(batch)[0] for batch in range(model.batches)])
    truth = _by_scipy(model, starts[:, :_CHECKED], times, model.methods[-1], _FINEST)

    def error_of(found: np.ndarray) -> float:
        return float(np.sqrt(np.mean(((found[:, :_CHECKED] - truth) / truth.std(axis=1, keepdims=True)) ** 2)))

    contenders = {method: partial(_by_scipy, model, starts, times, method, TOLERANCES[0]) for method in model.methods}
    contenders["pkvn"] = partial(lambda: np.hstack([ours(batch)[1] for batch in range(model.batches)]))
    seconds, errors = {name: list[float]() for name in contenders}, {}
    for name in [*contenders] * rounds:
        began = perf_counter()
        errors[name] = error_of(contenders[name]())
        seconds[name].append(perf_counter() - began)
    best = min(model.methods, key=lambda name: median(seconds[name]))
    return {
        "paths": starts.shape[1],
        "times": len(times) - 1,
        "pkvn, s": median(seconds["pkvn"]),
        "SciPy's best": best,
        "SciPy / pkvn": median(seconds[best]) / median(seconds["pkvn"]),
        "pkvn's error": errors["pkvn"],
        "SciPy's error": errors[best],
    }


def _by_scipy(model: _Model, points: np.ndarray, times: np.ndarray, method: str, tolerance: float) -> np.ndarray:
    """The last points. A stiff system is stacked point by point, so that its Jacobian is a narrow band."""
    from scipy.integrate import solve_ivp

    order: Any = "F" if method == "LSODA" else "C"
    band = dict.fromkeys(("lband", "uband"), len(points) - 1) if method == "LSODA" else {}

    def rates(_: float, state: np.ndarray) -> np.ndarray:
        return np.array(model.rates(*state.reshape(points.shape, order=order))).ravel(order)

    floors = np.broadcast_to(tolerance * np.array(model.sigma)[:, None], points.shape).ravel(order)
    found = solve_ivp(
        rates,
        times[[0, -1]],
        points.ravel(order),
        method,
        times[1:],
        rtol=max(_FINEST, RELATIVE * tolerance),
        atol=floors,
        **band,
    )
    return np.asarray(found.y[:, -1].reshape(points.shape, order=order))
