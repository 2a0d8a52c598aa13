"""Shaded bands about a run's series: each variable's quantiles, and the standard errors of trajectories."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from pkvn.plots import style
from pkvn.problem.quantiles import SUMMARISED
from pkvn.storage.reader import StoredResult, period_of

_MOST_BANDS = 4  # more would hide each other
_SHADE = 0.16
_ERRORS = 2.0


def draw_quantiles(ax: Any, result: StoredResult) -> dict[str, Any]:
    """Returns the keys for a legend. Between the times at which they are known, they follow the mean and deviation."""
    rows, keys = np.searchsorted(result.time, result.quantile_time), {}
    is_sparse = len(rows) < len(result.time)
    for mode, name in enumerate(result.variables[:_MOST_BANDS]):
        if period_of(result, name) or (result.effective_samples is None and not result.has_marginal(name)):
            continue
        mean, std, colour = result.mean[:, mode], result.std[:, mode], style.COLOURS[mode]
        low, median, high = known = result.quantile(name, list(SUMMARISED.values())).T
        if is_sparse:
            with np.errstate(all="ignore"):
                scores = (known - mean[rows]) / std[rows]
            low, high = (mean + std * np.interp(result.time, result.quantile_time, each) for each in scores[::2])
            ax.scatter(
                np.tile(result.quantile_time, 3), known.ravel(), 14, colour, marker="_", linewidths=0.8, zorder=1
            )
        else:
            ax.add_collection(style.thin_line(result.time, median, colour))
        ax.fill_between(result.time, low, high, color=colour, alpha=_SHADE, linewidth=0)
        marks = Line2D(
            [],
            [],
            color="0.3",
            linewidth=0.8,
            **({"marker": "_", "linestyle": ""} if is_sparse else {"linestyle": ":"}),
        )
        keys = {"5% to 95%, and the median" + "; computed at the marks" * is_sparse: (style.band("0.3", _SHADE), marks)}
    return keys


def draw_errors(ax: Any, result: StoredResult, label: str) -> dict[str, Any]:
    """About one of ``problem.record.quantities``. Returns as `draw_quantiles`."""
    kind, _, name = label.partition(" ")
    errors, values = (
        each.get(f"{kind}s", {}).get(name) if name else each.get(kind)
        for each in (result.standard_errors, vars(result))
    )
    if errors is None or values is None:
        return {}
    low, high = values - _ERRORS * errors, values + _ERRORS * errors
    if kind == "region":  # where no path is in it, its error is a bound already
        low, high = low.clip(0), np.where(values > 0, high.clip(max=1), errors)
    ax.fill_between(result.time, low, high, color=style.COLOURS[1], alpha=0.35, linewidth=0)
    return {f"$\\pm${_ERRORS:g} standard errors": style.band(style.COLOURS[1], 0.35)}
