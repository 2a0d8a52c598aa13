"""A run's time series and its ledger, with the ensemble's points where it has been compared."""

from pathlib import Path
from typing import Any

import numpy as np

from pkvn.plots import style
from pkvn.problem.record import quantities
from pkvn.storage.reader import Result

Comparison = dict[str, Any] | None
_MOST_POINTS = 11


def curve(
    ax: Any, result: Result, comparison: Comparison, label: str, index: int = 0, legend: str | None = None
) -> None:
    colour = style.COLOURS[index % len(style.COLOURS)]
    values = quantities(vars(result))[label]
    known = np.isfinite(values)  # a moving frame's regions may be taken at the stored frames only
    dots = "." if known.sum() == 1 or (label.startswith("region") and not known.all()) else None
    ax.plot(result.time[known], values[known], color=colour, label=legend, marker=dots)
    ax.set_xlabel("$t$")
    if comparison and label in comparison["series"]:
        time = np.array(comparison["time"])
        stride = max(1, round((len(time) - 1) / (_MOST_POINTS - 1)))
        shown = slice((len(time) - 1) % stride, None, stride)
        mean, error = (np.array(comparison[key][label], dtype=float)[shown] for key in ("series", "standard_errors"))
        marker = style.MARKERS[index % len(style.MARKERS)]
        ax.errorbar(time[shown], mean, error, fmt=marker, color=colour, elinewidth=0.7, **style.HOLLOW)


def per_mode(ax: Any, result: Result, comparison: Comparison, statistic: str, label: str) -> None:
    for index, name in enumerate(result.variables):
        curve(ax, result, comparison, f"{statistic} {name}", index, style.symbol(name))
    ax.set_ylabel(label)
    columns = min(len(result.variables), 4)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.14 * -(-len(result.variables) // columns) * (high - low))  # room for the legend
    ax.legend(loc="upper center", ncols=columns, handlelength=1.2, columnspacing=1.0, borderaxespad=0.2)


def losses(ax: Any, result: Result) -> None:
    ax.plot(result.time, style.positive(result.p_lost), label=r"$P_\mathrm{lost}$")
    residual = r"$|P_\mathrm{ret} + P_\mathrm{lost} - 1|$"
    ax.plot(result.time, style.positive(result.residual), ".", markersize=4, label=residual)
    style.log_scale(ax)
    ax.set(xlabel="$t$", ylabel="probability")
    ax.legend(loc="center right")


def caption(ax: Any, comparison: Comparison) -> None:
    if comparison:
        words = f"Lines: the grid. Symbols: {comparison['samples']:,} trajectories, with one standard error."
        ax.figure.supxlabel(words, fontsize=10)


def draw_series(result: Result, comparison: Comparison, path: Path) -> None:
    labels = [key for key in quantities(vars(result)) if key.split()[0] not in ("mean", "std", "p_lost")]
    count = 2 + len(labels)
    with style.panels(path, count, 2 if count == 4 else 3) as axes:
        per_mode(axes[0], result, comparison, "mean", "mean")
        per_mode(axes[1], result, comparison, "std", "standard deviation")
        for ax, label in zip(axes[2:], labels):
            curve(ax, result, comparison, label)
            ax.set_ylabel(style.quantity(label))
        caption(axes[0], comparison)


def draw_ledger(result: Result, comparison: Comparison, path: Path) -> None:
    with style.panels(path, 2, 2) as (shares, small):
        shares.plot(result.time, result.p_ret, color=style.COLOURS[2], label=r"$P_\mathrm{ret}$")
        curve(shares, result, comparison, "p_lost", legend=r"$P_\mathrm{lost}$")
        shares.set(ylabel="probability", ylim=(-0.05, 1.05))
        shares.legend(loc="center left")
        losses(small, result)
        caption(shares, comparison)
