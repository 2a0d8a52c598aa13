"""One look for every figure: serif type, colours that colour-blind readers can tell apart, no display."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import NullFormatter

from pkvn.problem.definition import TRAJECTORIES
from pkvn.storage.files import replacing

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = "os^Dv<>"
LINES = ("-", "--", ":", "-.")
DOUBT = "#B2182B"
GUIDE = {"color": "0.45", "linewidth": 0.8}
HOLLOW = {"markerfacecolor": "white", "markersize": 4.5}
DENSITY_MAP = LinearSegmentedColormap.from_list(
    "density", ["white", *matplotlib.colormaps["magma_r"](np.linspace(0.08, 1, 12))]
)
_KEY_INCHES, _LETTER_INCHES = 0.7, 0.056  # of an entry in a legend
_SETTINGS = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.prop_cycle": matplotlib.cycler(color=COLOURS),
    "axes.linewidth": 0.7,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-4, 5),
    "axes.titlesize": 11,
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.fontsize": 10,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "savefig.dpi": 160,
    "pdf.fonttype": 42,
}


class _Figure(Figure):  # type: ignore[misc]
    def _repr_png_(self) -> bytes:
        """So that a notebook shows it without pyplot."""
        with matplotlib.rc_context(_SETTINGS), io.BytesIO() as image:
            self.savefig(image, format="png", dpi=100)
            return image.getvalue()

    def draw(self, renderer: Any) -> None:
        with matplotlib.rc_context(_SETTINGS):  # ticks are made as late as this
            super().draw(renderer)


@contextmanager
def canvas(width: float, height: float) -> Iterator[Any]:
    with matplotlib.rc_context(_SETTINGS):
        figure = _Figure((width, height), layout="constrained")
        FigureCanvasAgg(figure)
        yield figure


@contextmanager
def panels(
    path: Path | None, count: int, columns: int, size: tuple[float, float] = (3.6, 2.8), **options: Any
) -> Iterator[list[Any]]:
    """Lettered axes in a grid, saved to ``path``, if there is one, when the block ends."""
    columns = min(columns, count)
    rows = -(-count // columns)
    with canvas(size[0] * columns, size[1] * rows) as figure:
        axes = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())
        for spare in axes[count:]:
            spare.remove()
        if count > 1:
            for index, ax in enumerate(axes[:count]):
                ax.set_title(f"({chr(ord('a') + index % 26)})", loc="left")
        yield axes[:count]
        if path:
            save(figure, path)


def save(figure: Any, path: Path) -> None:
    with matplotlib.rc_context(_SETTINGS), replacing(path) as temporary:
        figure.savefig(temporary, format=path.suffix[1:])


def patch(colour: str, alpha: float) -> Any:
    return Patch(facecolor=to_rgba(colour, alpha), edgecolor=colour, linestyle="--", linewidth=0.9)


def band(colour: str, alpha: float) -> Any:
    return Patch(facecolor=to_rgba(colour, alpha), linewidth=0)


def thin_line(times: Any, values: Any, colour: str) -> Any:
    """Dotted, and no part of the axes' own lines."""
    return LineCollection([np.column_stack([times, values])], colors=colour, linewidths=0.8, linestyles=":")


def symbol_key() -> Any:
    return Line2D([], [], color="0.3", marker="o", linestyle="", **HOLLOW)


def run_keys(runs: Sequence[Any]) -> dict[str, Any]:
    """None for a single run."""
    names = [run.folder.resolve().name for run in runs]
    names = names if len(set(names)) == len(names) else [f"{n}: {run.folder}" for n, run in enumerate(runs, 1)]
    lines = (Line2D([], [], color="0.3", linestyle=LINES[n % len(LINES)]) for n in range(len(runs)))
    return dict(zip((" " + name.replace("$", r"\$") for name in names), lines)) if len(runs) > 1 else {}


def name_the_method(figure: Any, runs: Sequence[Any]) -> None:
    """Above any title, so that trajectories are never taken for a grid."""
    if sampled := [run for run in runs if run.method == TRAJECTORIES]:
        whose = f" for {', '.join(run.folder.resolve().name for run in sampled)}".replace("$", "") * (len(runs) > 1)
        paths = (
            f", {count:,} paths" if len(sampled) == 1 and (count := (sampled[0].summary or {}).get("samples")) else ""
        )
        title = figure._suptitle.get_text() if figure._suptitle else ""
        with matplotlib.rc_context(_SETTINGS):
            figure.suptitle(f"method = trajectories{whose}{paths}\n{title}".strip(), fontsize=11)


def legend_below(figure: Any, keys: dict[str, Any], columns: int = 3) -> None:
    """In as many of these columns as fit."""
    if keys:
        columns = max(
            1, min(columns, int(figure.get_figwidth() / (_KEY_INCHES + _LETTER_INCHES * max(map(len, keys)))))
        )
        figure.legend(list(keys.values()), list(keys), loc="outside lower center", ncols=min(columns, len(keys)))


def headroom(ax: Any, share: float) -> None:
    """Room for a legend above the data."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high * (high / low) ** share if ax.get_yscale() == "log" else high + share * (high - low))


def untrusted_span(ax: Any, after: float) -> Any:
    """Returns its key."""
    limits = ax.get_xlim()
    ax.axvspan(after, limits[1], color=DOUBT, alpha=0.08, linewidth=0)
    ax.axvline(after, color=DOUBT, linewidth=0.9, linestyle="--")
    ax.set_xlim(limits)
    return patch(DOUBT, 0.08)


def untrusted_panel(ax: Any) -> None:
    box = {"facecolor": "white", "edgecolor": DOUBT, "linewidth": 0.8, "alpha": 0.9, "pad": 2}
    ax.text(0.5, 0.95, "not trusted", color=DOUBT, ha="center", va="top", transform=ax.transAxes, bbox=box, zorder=9)
    for spine in ax.spines.values():
        spine.set(color=DOUBT, linewidth=1.2)


def symbol(name: str) -> str:
    """a1 as a subscripted letter; any other name as the plain text that it is."""
    if match := re.fullmatch(r"([A-Za-z])_?([0-9]*)", name):
        return f"${match[1]}_{{{match[2]}}}$" if match[2] else f"${match[1]}$"
    return name


def average(name: str) -> str:
    return rf"$\langle${symbol(name)}$\rangle$".replace("$$", " ")


def quantity(label: str) -> str:
    """The axis label for one of ``problem.record.quantities``."""
    kind, _, name = label.partition(" ")
    if kind == "region":
        return f"$P$({name})"
    if kind == "log_evidence":
        return "log evidence"
    return average({"energy": "E", "z": "Z"}.get(kind, name))


def column(rows: list[dict[str, Any]], key: str) -> np.ndarray:
    return np.array([row[key] for row in rows], dtype=float)


def positive(values: Any) -> np.ndarray:
    """For a log axis: zeros and nulls leave gaps."""
    array = np.array(values, dtype=float)
    return np.where(array > 0, array, np.nan)


def log_scale(ax: Any) -> None:
    if any(np.isfinite(line.get_ydata()).any() for line in ax.lines):
        ax.set_yscale("log")


def count_axis(ax: Any, counts: Sequence[int], label: str) -> None:
    """A log axis with a tick at each count."""
    ax.set_xscale("log")
    ax.set_xticks(sorted(set(counts)), map(str, sorted(set(counts))))
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.tick_params(axis="x", which="minor", length=0)
    ax.set_xlabel(label)
