"""Runs' time series and ledgers, with the ensemble's points where the first has been compared."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pkvn.plots import bands, readings, style
from pkvn.problem.record import quantities, tolerated_error
from pkvn.storage.reader import StoredResult, is_shown, period_of

Comparison = dict[str, Any] | None
Runs = Sequence[StoredResult]
_MOST_POINTS = 11
_LEAST_RANGE = 0.05  # of a quantity's size, so that what is conserved looks so
_SMALL = 0.02  # a probability that stays below it gets a log axis
_WIDE_RANGE = 100.0  # and so do deviations that change by this factor
_DEEPEST = 1e-8  # of a log axis's top, below which is only noise


def curve(ax: Any, runs: Runs, comparison: Comparison, label: str, index: int = 0, legend: str | None = None) -> None:
    colour = style.COLOURS[index % len(style.COLOURS)]
    for number, result in enumerate(runs):
        values = _with_trusted(result, label)
        known = np.isfinite(values)  # a moving frame's regions may be taken at the stored frames only
        is_sparse = known.sum() == 1 or not known[: np.flatnonzero(known).max(initial=0)].all()
        look: dict[str, Any] = (
            {"marker": "x", "linewidth": 0} if is_sparse else {}
        )  # a line would hide what happens in between
        look |= {"drawstyle": "steps-post"} if label == "log_evidence" else {}
        times, values, (kind, _, name) = result.time[known], values[known], label.partition(" ")
        if kind == "mean" and (period := period_of(result, name)):  # no line across the seam
            seams = np.flatnonzero(np.abs(np.diff(values)) > period / 2) + 1
            times, values = np.insert(times, seams, times[seams]), np.insert(values, seams, np.nan)
        _line(ax, result, number, times, values, color=colour, label=legend, **look)
        ax.update_datalim(np.column_stack([result.time[[0, -1]], [1, 1]]), updatey=False)
    ax.set_xlabel("$t$")
    if comparison and label in comparison["series"]:
        time = np.array(comparison["time"])
        stride = max(1, round((len(time) - 1) / (_MOST_POINTS - 1)))
        shown = slice((len(time) - 1) % stride, None, stride)
        mean, error = (np.array(comparison[key][label], dtype=float)[shown] for key in ("series", "standard_errors"))
        marker = style.MARKERS[index % len(style.MARKERS)]
        ax.errorbar(time[shown], mean, error, fmt=marker, color=colour, elinewidth=0.7, **style.HOLLOW)


def _with_trusted(result: StoredResult, label: str) -> np.ndarray:
    """A costly quantity's series lacks the value at the last trusted time, which the summary has."""
    values, (kind, _, name) = quantities(vars(result)).get(label, result.time * np.nan), label.partition(" ")
    trusted = (result.summary or {}).get("trusted") or {}
    if kind in ("region", "observable") and (value := trusted.get(f"{kind}s", {}).get(name)) is not None:
        return np.where((result.time == trusted["time"]) & np.isnan(values), value, values)
    return np.asarray(values)


def per_mode(ax: Any, runs: Runs, comparison: Comparison, statistic: str, label: str) -> None:
    variables = runs[0].variables
    if len(variables) > len(style.COLOURS):  # the rest are grey
        variables, others = variables[: len(style.COLOURS)], variables[len(style.COLOURS) :]
        for number, result in enumerate(runs):
            values = getattr(result, statistic)[:, len(variables) :]
            lines = ax.plot(
                result.time, values, color="0.7", linewidth=0.6, linestyle=style.LINES[number % len(style.LINES)]
            )
            lines[0].set_label(None if number else f"{len(others)} more")
    for index, name in enumerate(variables):
        curve(ax, runs, comparison, f"{statistic} {name}", index, style.symbol(name))
    ax.set_ylabel(label)
    deviations = runs[0].std[np.isfinite(runs[0].std)]
    if statistic == "mean":
        widen(ax, float(np.median(deviations)) if len(deviations) else 0.0)
    elif 0 < _WIDE_RANGE * deviations.min(initial=np.inf) < deviations.max(initial=0):
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.08 * ax.get_ylim()[1])
    columns = min(len(variables), 4)
    style.headroom(ax, 0.14 * -(-len(ax.get_legend_handles_labels()[1]) // columns))
    ax.legend(loc="upper center", ncols=columns, handlelength=1.2, columnspacing=1.0, borderaxespad=0.2)


def widen(ax: Any, least: float = 0.0) -> None:
    """To this range, or to a share of the values' own size."""
    low, high = ax.get_ylim()
    missing = max(0.0, (least or _LEAST_RANGE * max(abs(low), abs(high))) - (high - low))
    ax.set_ylim(low - missing / 2, high + missing / 2)


def losses(ax: Any, runs: Runs) -> None:
    residual = r"$|P_\mathrm{ret} + P_\mathrm{lost} - 1|$"
    for number, result in enumerate(runs):
        lost = style.positive(result.p_lost)
        _line(ax, result, number, result.time, lost, color=style.COLOURS[0], label=r"$P_\mathrm{lost}$")
        look = {"markersize": 4, "color": style.COLOURS[1], "label": None if number else residual}
        ax.plot(result.time, style.positive(result.residual), ".", **look)
    style.log_scale(ax)
    ax.set(xlabel="$t$", ylabel="probability")
    style.headroom(ax, 0.2)
    ax.legend(loc="upper center", ncols=2, handlelength=1.2, columnspacing=1.0, borderaxespad=0.2)


def caption(axes: Sequence[Any], runs: Runs, comparison: Comparison, more: dict[str, Any] | None = None) -> None:
    """Shade the times that are not trusted, and say what the lines, the symbols and the shade are."""
    keys = {**style.run_keys(runs), **(more or {})}
    if comparison:
        keys[f"{comparison['samples']:,} trajectories, with one standard error"] = style.symbol_key()
    if doubted := [run for run in runs if run.trusted_until < run.time[-1]]:
        first = min(run.trusted_until for run in doubted)
        whose = "" if len(doubted) == len(runs) else ", where a line is faint"
        for ax in axes:
            keys[f"not trusted after $t$ = {first:.4g}{whose}"] = style.untrusted_span(ax, first)
    style.legend_below(axes[0].figure, keys)


def draw_series(runs: Runs, comparison: Comparison) -> Any:
    every = dict.fromkeys(label for run in runs for label in quantities(vars(run)))
    labels = [
        label for label in every if label.split()[0] not in ("mean", "std", "p_lost") and is_shown(label, runs[0])
    ]
    measured = readings.measured(runs[0])
    count = 2 + len(labels) + len(measured)
    with style.panels(None, count, 2 if count == 4 else 3) as axes:
        keys = bands.draw_quantiles(axes[0], runs[0])
        per_mode(axes[0], runs, comparison, "mean", "mean")
        per_mode(axes[1], runs, comparison, "std", "standard deviation")
        for ax, label in zip(axes[2:], labels):
            curve(ax, runs, comparison, label)
            keys |= bands.draw_errors(ax, runs[0], label)
            ax.set_ylabel(style.quantity(label))
            _scale_of_probability(ax) if label.startswith("region") else widen(ax)
        for ax, of in zip(axes[2 + len(labels) :], measured):
            keys |= readings.draw_readings(ax, runs[0], of)
        caption(axes, runs, comparison, keys)
    return axes[0].figure


def draw_ledger(runs: Runs, comparison: Comparison) -> Any:
    count = 2 + any(len(run.l2_error) for run in runs)
    with style.panels(None, count, count) as axes:
        for number, run in enumerate(runs):
            _line(axes[0], run, number, run.time, run.p_ret, color=style.COLOURS[2], label=r"$P_\mathrm{ret}$")
        curve(axes[0], runs, comparison, "p_lost", legend=r"$P_\mathrm{lost}$")
        axes[0].set(ylabel="probability", ylim=(-0.05, 1.05))
        axes[0].legend(loc="center left")
        losses(axes[1], runs) if runs[0].effective_samples is None else _effective_paths(axes[1], runs)
        for ax in axes[2:]:
            _errors(ax, runs)
        caption(axes, runs, comparison)
    return axes[0].figure


def _effective_paths(ax: Any, runs: Runs) -> None:
    for number, run in enumerate(runs):
        if run.effective_samples is not None:
            _line(ax, run, number, run.time, style.positive(run.effective_samples), None, color=style.COLOURS[0])
    ax.set(xlabel="$t$", ylabel="paths in effect", yscale="log")
    ax.set_ylim(1, 3 * ax.get_ylim()[1])


def _errors(ax: Any, runs: Runs) -> None:
    for number, run in enumerate(runs):
        look = {"color": style.COLOURS[0], "linestyle": style.LINES[number % len(style.LINES)]}
        ax.plot(run.error_time, style.positive(run.l2_error), marker=".", **look)
    tolerated = tolerated_error(runs[0].case["solver"].get("accuracy"))
    ax.axhline(tolerated, linestyle="--", label=f"tolerated: {tolerated:g}", **style.GUIDE)
    ax.set(xlabel="$t$", ylabel=r"$L^2$ error of $\psi$", yscale="log")
    ax.set_ylim(max(ax.get_ylim()[0], _DEEPEST * tolerated), None)
    style.headroom(ax, 0.15)
    ax.legend(loc="upper left", borderaxespad=0.2)


def _line(ax: Any, result: StoredResult, number: int, times: Any, values: Any, label: str | None, **look: Any) -> None:
    """In the run's own dashes, and faint where it is not trusted."""
    look["linestyle"] = style.LINES[number % len(style.LINES)]
    trusted = int(np.searchsorted(times, result.trusted_until, side="right"))
    ax.plot(times[:trusted], values[:trusted], label=None if number else label, **look)
    if trusted < len(times):
        ax.plot(times[max(0, trusted - 1) :], values[max(0, trusted - 1) :], alpha=0.35, **look)


def _scale_of_probability(ax: Any) -> None:
    values = np.concatenate([np.asarray(line.get_ydata(), float) for line in ax.lines])
    held = values[values > 0]
    if not len(held) or held.max() > _SMALL:
        ax.set_ylim(0, min(1.05, 1.1 * held.max(initial=0) or 3 * max(0.0, ax.dataLim.y1) or 1))  # or a bound
        return
    ax.set_yscale("log", nonpositive="mask")
    ax.set_ylim(max(held.min(), _DEEPEST * held.max()) / 3, 3 * held.max())
