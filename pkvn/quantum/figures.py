"""The figures of ``pkvn quantum verify`` and ``pkvn quantum estimate``."""

from pathlib import Path
from typing import Any

from pkvn.plots import style
from pkvn.plots.style import column


def draw_verify(rows: list[dict[str, Any]], path: Path) -> None:
    substeps, error = column(rows, "substeps"), style.positive(column(rows, "error"))
    with style.panels(path, 1, 1, (4.4, 3.3)) as (ax,):
        ax.plot(substeps, error, "o-", label="noiseless circuit", **style.HOLLOW)
        ax.plot(
            substeps,
            0.6 * error[0] * (substeps / substeps[0]) ** -2,
            "--",
            label="second order",
            **style.GUIDE,
        )
        style.count_axis(ax, [row["substeps"] for row in rows], "substeps in a time step")
        style.log_scale(ax)
        ax.set_ylabel(r"$\|\psi_\mathrm{circuit} - \psi_\mathrm{solver}\|$")
        ax.legend()


def draw_estimate(rows: list[dict[str, Any]], path: Path) -> None:
    queries = column(rows, "queries")
    with style.panels(path, 1, 1, (4.4, 3.3)) as (ax,):
        for key, label, marker, power, line, slope in (
            ("sampling_error", "plain sampling", "s", 0.5, ":", r"$\propto 1/\sqrt{\mathrm{queries}}$"),
            ("median_error", "amplitude estimation", "o", 1.0, "--", r"$\propto 1/\mathrm{queries}$"),
        ):
            error = style.positive(column(rows, key))
            ax.plot(queries, error, marker=marker, label=label, **style.HOLLOW)
            guide = (1.5 if power < 1 else 0.65) * error[-1] * (queries / queries[-1]) ** -power
            ax.plot(queries[len(rows) // 3 :], guide[len(rows) // 3 :], line, label=slope, **style.GUIDE)
        style.log_scale(ax)
        ax.set(xscale="log", xlabel="queries (noiseless simulation)", ylabel="median error of the probability")
        ax.legend(loc="lower left")
