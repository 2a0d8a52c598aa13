"""A run's readings, beside the posterior of what they measured."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from pkvn.plots import style
from pkvn.storage.reader import StoredResult

_MOST_PANELS = 6
_MANY = 60  # readings, beyond which their error bars would hide the posterior
_BAND = 2.0  # deviations


def measured(result: StoredResult) -> list[str]:
    """The expressions that have been read so far."""
    return list(dict.fromkeys(each["of"].strip() for each in _taken(result) if "of" in each))[:_MOST_PANELS]


def draw_readings(ax: Any, result: StoredResult, of: str) -> dict[str, Any]:
    """Returns the keys for a legend. Only a variable's posterior is known between the readings."""
    rows = [index for index, each in enumerate(_taken(result)) if each.get("of", "").strip() == of]
    values, sigmas = np.array([[each["value"], each["sigma"]] for each in np.take(_taken(result), rows)]).T  # type: ignore[arg-type]
    found, colour = {name: series[rows] for name, series in result.readings.items()}, style.COLOURS[0]
    if of in result.variables:
        times, mean, std = _with_priors(result, found, result.variables.index(of))
        ax.fill_between(times, mean - _BAND * std, mean + _BAND * std, color=colour, alpha=0.2, linewidth=0)
        ax.plot(times, mean, color=colour)
    else:
        ax.vlines(
            found["time"], *(found["mean"] + s * _BAND * found["std"] for s in (-1, 1)), colour, linewidth=7, alpha=0.2
        )
        ax.plot(found["time"], found["mean"], "_", color=colour, markersize=7, markeredgewidth=1.4)
        ax.update_datalim([(result.time[0], values[0]), (result.time[-1], values[0])])
    look = {"color": style.COLOURS[1], "marker": "D", "markersize": 3 if len(rows) <= _MANY else 1.5, "linestyle": ""}
    ax.errorbar(found["time"], values, _BAND * sigmas if len(rows) <= _MANY else None, elinewidth=0.8, **look)
    ax.set(xlabel="$t$", ylabel=style.symbol(of.replace("$", "")[:40]))
    return {
        "reading" + f", $\\pm${_BAND:g} sigma" * (len(rows) <= _MANY): Line2D([], [], **look),
        f"mean given the readings so far, $\\pm${_BAND:g} std": (style.band(colour, 0.2), Line2D([], [], color=colour)),
    }


def _taken(result: StoredResult) -> list[dict[str, Any]]:
    return sorted(result.case["measurements"], key=lambda each: each["time"])[: len(result.readings.get("time", ()))]


def _with_priors(result: StoredResult, found: dict[str, np.ndarray], mode: int) -> list[np.ndarray]:
    """The series have the posterior at a reading's time. With the prior before it, the jump is upright."""
    times, first = np.unique(found["time"], return_index=True)
    before, series = np.searchsorted(result.time, times), (result.time, result.mean[:, mode], result.std[:, mode])
    return [
        np.insert(each, before, found[name][first]) for each, name in zip(series, ("time", "prior_mean", "prior_std"))
    ]
