"""Figures of the convergence, domain and scaling studies."""

import math
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from pkvn.plots import style
from pkvn.plots.style import column
from pkvn.studies.scaling import PARTS

_LOSS = r"$P_\mathrm{lost}$"


def draw_convergence(study: dict[str, Any], path: Path) -> None:
    labels = {
        "error": f"error of {style.quantity(study['quantity'])}",
        "l2_error": r"$L^2$ error of $\psi$",
        "p_lost": _LOSS,
    }
    with style.panels(path, 3, 3, (3.3, 3.0)) as axes:
        for index, (order, group) in enumerate(groupby(study["rows"], key=lambda row: row["order"])):
            rows = list(group)
            points, marker = column(rows, "points"), style.MARKERS[index]
            for ax, key in zip(axes, labels):
                ax.plot(
                    points,
                    style.positive(column(rows, key)),
                    marker=marker,
                    label=f"order {order}",
                    **style.HOLLOW,
                )
            if isinstance(order, str):
                continue
            ends = points[[max(0, len(points) - 3), -1]]
            slope = 0.55 * rows[-1]["error"] * (ends / points[-1]) ** -order
            axes[0].plot(ends, style.positive(slope), "--", label=None if index else "design slope", **style.GUIDE)
        for ax, label in zip(axes, labels.values()):
            style.count_axis(ax, [row["points"] for row in study["rows"]], "points along an axis, $M$")
            style.log_scale(ax)
            ax.set_ylabel(label)
        handles = sorted(zip(*axes[0].get_legend_handles_labels()), key=lambda pair: "slope" in pair[1])
        axes[0].legend(*zip(*handles), loc="lower left")


def draw_degrees(study: dict[str, Any], path: Path) -> None:
    rows, quantity = study["rows"], style.quantity(study["quantity"])
    with style.panels(path, 2, 2, (3.6, 3.0)) as (error, psi):
        for ax, key, label in ((error, "error", f"error of {quantity}"), (psi, "l2_error", r"$L^2$ error of $\psi$")):
            ax.plot(column(rows, "degree"), style.positive(column(rows, key)), "o-", **style.HOLLOW)
            ax.set(xlabel="highest degree, $p$", ylabel=label, xticks=column(rows, "degree"))
        if doubt := study["reference"]["uncertainty"]:
            error.axhline(doubt, linestyle="--", label="the reference's own", **style.GUIDE)
            error.legend(loc="best")
        style.log_scale(error)
        style.log_scale(psi)


def draw_domain(study: dict[str, Any], path: Path) -> None:
    rows = study["rows"]
    margins = column(rows, "margin")
    with style.panels(path, 3, 3, (3.3, 3.0)) as (error, loss, cells):
        error.plot(margins, style.positive(column(rows, "error")), "o-", **style.HOLLOW)
        error.set_ylabel(f"error of {style.quantity(study['quantity'])}")
        loss.plot(margins, style.positive(column(rows, "p_lost")), "o-", label=_LOSS, **style.HOLLOW)
        tail = [math.erfc(margin / math.sqrt(2)) / 2 for margin in margins]
        loss.plot(margins, style.positive(tail), ":", color="0.3", label=r"Gaussian tail beyond $n\sigma$")
        loss.set_ylabel("probability")
        loss.legend(loc="lower left")
        cells.plot(margins, column(rows, "sigma_in_cells"), "o-", **style.HOLLOW)
        cells.axhline(1, linestyle="--", **style.GUIDE)
        cells.set(ylabel=r"width of the start in cells, $\sigma / h$", ylim=(0, None))
        for ax in (error, loss, cells):
            ax.set(xlabel="margin, $n$", xticks=margins)
        style.log_scale(error)
        style.log_scale(loss)


def draw_scaling(rows: list[dict[str, Any]], path: Path) -> None:
    modes = [list(group) for _, group in groupby(rows, key=lambda row: row["mode"])]
    with style.panels(path, 3 * len(modes), 3, (3.6, 3.1)) as axes:
        for number, members in enumerate(modes):
            speed, efficiency, times = axes[3 * number : 3 * number + 3]
            counts = sorted({row["ranks"] for row in members})
            speed.plot(counts, np.array(counts) / counts[0], "--", label="ideal", **style.GUIDE)
            efficiency.axhline(1, linestyle="--", **style.GUIDE)
            for index, (engine, group) in enumerate(groupby(members, key=lambda row: row["engine"])):
                series = list(group)
                crowded = [row for row in series if row["oversubscribed"]]
                look = {"color": style.COLOURS[index], "marker": style.MARKERS[index]}
                for ax, key in ((speed, "speed_up"), (efficiency, "efficiency")):
                    ax.plot(column(series, "ranks"), column(series, key), label=engine, **look)
                    ax.plot(column(crowded, "ranks"), column(crowded, key), " ", markerfacecolor="white", **look)
            if any(row["oversubscribed"] for row in members):
                speed.plot([], [], "o", color="0.3", markerfacecolor="white", label="oversubscribed")
            mode = members[0]["mode"]
            speed.set(ylabel=f"{'scaled ' * (mode == 'weak')}speed-up (times the first)", title=f"{mode} scaling")
            speed.set_yscale("log", base=2)
            speed.yaxis.set_major_formatter("{x:g}")
            efficiency.set(
                ylabel="efficiency (speed-up a rank)", ylim=(0, max(1.1, 1.05 * column(members, "efficiency").max()))
            )
            for ax in (speed, efficiency):
                style.count_axis(ax, counts, "ranks")
            _times(times, members)
        keys = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels())}
        style.legend_below(axes[0].figure, keys, columns=8)


def _times(ax: Any, rows: list[dict[str, Any]]) -> None:
    seconds = np.array([column(rows, part) for part in PARTS])
    names = [f"{row['engine']}, {row['ranks']}" for row in rows]
    for index, part in enumerate(PARTS):
        ax.barh(names, seconds[index], left=seconds[:index].sum(axis=0), label=part, color=style.COLOURS[2 + index])
    ax.set(xlabel="time (s)", ylabel="engine, ranks")
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
