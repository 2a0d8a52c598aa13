"""The marginals: a corner plot, and one of them through time as panels or an animation."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.ticker import MaxNLocator

from pkvn.plots import style
from pkvn.plots.overlays import Overlays
from pkvn.problem.definition import TRAJECTORIES
from pkvn.problem.uniform_axis import UniformAxis, along_axis
from pkvn.storage.reader import StoredResult, uniform_ranges

_Limits = dict[str, tuple[float, float]]
_LARGEST_TRIANGLE = 5  # variables, up to which it is drawn however few pairs are stored
_GALLERY_COLUMNS = 6
_MOST_PANELS = 6
_MOST_ANIMATED = 120
_FAINTEST_PEAK = 0.2  # of the highest, that a shared colour scale still shows
_SMALLEST_VIEW = 0.15  # of the range that all snapshots cover
_HIDDEN_TAIL = 2e-4


def _limits(result: StoredResult, name: str, snapshots: Any) -> tuple[float, float]:
    """The part of an axis that holds the density in these snapshots; the box is often mostly empty."""
    spans = []
    for nodes, held in zip(result.snapshot_axes[name][snapshots], np.cumsum(result.marginal(name)[snapshots], axis=1)):
        inside = np.flatnonzero((held > _HIDDEN_TAIL * held[-1]) & (held < (1 - _HIDDEN_TAIL) * held[-1]))
        inside = inside if len(inside) or not held[-1] else np.arange(len(held))  # all of it lies in one cell
        if len(inside):
            spans.append((nodes[max(inside[0] - 1, 0)], nodes[min(inside[-1] + 2, len(nodes) - 1)]))
    lows, highs = zip(*spans or [(result.axes[name][0], result.axes[name][-1])])
    return min(lows), max(highs)


def _smooth(
    result: StoredResult, names: tuple[str, ...], snapshot: int, limits: list[tuple[float, float]]
) -> tuple[list[Any], Any]:
    """Splines through the root of the density, which is as smooth as psi, so the picture stays positive."""
    from scipy.interpolate import CubicSpline, make_interp_spline

    root = np.sqrt(result.marginal(*names)[snapshot])
    fine = [np.linspace(*span, 200) for span in limits]
    for axis, name in enumerate(names):
        nodes, ends = result.snapshot_axes[name][snapshot], uniform_ranges(result).get(result.variables.index(name))
        if result.method == TRAJECTORIES:  # a spline would make waves of a histogram's noise
            root = np.nan_to_num(make_interp_spline(nodes, root, 1, axis=axis)(fine[axis], extrapolate=False))
        elif (
            ends is not None and len((uniform := UniformAxis(nodes, *ends)).used) > 1
        ):  # a spline would ring at its ends
            root = along_axis(uniform.weights(fine[axis]), root, axis)
        else:
            root = np.nan_to_num(CubicSpline(nodes, root, axis, extrapolate=False)(fine[axis]))
    return fine, root**2


def _image(ax: Any, fine: list[Any], density: Any, peak: float) -> Any:
    ax.tick_params(direction="out")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    extent = (fine[0][0], fine[0][-1], fine[1][0], fine[1][-1])
    if peak > 0 and density.max() > 0.01 * peak:
        ax.contour(*fine, density.T, [0.01 * peak], colors="0.35", linewidths=0.5)
    return ax.imshow(
        density.T,
        origin="lower",
        extent=extent,
        aspect="auto",
        cmap=style.DENSITY_MAP,
        vmin=0,
        vmax=peak or 1,
    )


def draw_corner(runs: Sequence[StoredResult]) -> Any:
    """The first run's densities, with the others' as lines."""
    first, marks = runs[0], Overlays(runs[0])
    names = [name for name in first.variables if first.has_marginal(name)]
    spans = [[_limits(run, name, [-1]) for run in runs if run.has_marginal(name)] for name in names]
    limits = {name: (np.min(each), np.max(each)) for name, each in zip(names, spans)}
    count, stored = len(names), len(_stored(first, names))
    is_sparse, side = count > _LARGEST_TRIANGLE and stored < count**2 / 4, max(4.2, 1.6 + 1.7 * count)
    size = (2.3 * _GALLERY_COLUMNS, 0.8 + 1.9 * -(-stored // _GALLERY_COLUMNS))
    with style.canvas(*(size if is_sparse else (side + 0.7 * (count > 1), side))) as figure:
        image = (_gallery if is_sparse else _triangle)(figure, runs, limits, marks)
        times = " and ".join(dict.fromkeys(f"{run.snapshot_time[-1]:g}" for run in runs))
        note = "; contours at 1% " + "and 50% " * (len(runs) > 1) + "of each peak" if image else ""
        kind = "Posterior" if len(first.readings.get("time", ())) else "Marginal"
        figure.suptitle(f"{kind} densities at $t$ = {times}{note}", fontsize=11)
        keys = zip(style.run_keys(runs).items(), runs)
        named = {
            name + " (not trusted)" * bool(run.trusted_until < run.snapshot_time[-1]): key for (name, key), run in keys
        }
        style.legend_below(figure, {**named, **marks.keys})
    return figure


def _stored(result: StoredResult, names: Sequence[str]) -> list[tuple[str, ...]]:
    return [shown for size in (1, 2) for shown in combinations(names, size) if result.has_marginal(*shown)]


def _gallery(figure: Any, runs: Sequence[StoredResult], limits: _Limits, marks: Overlays) -> Any:
    """Only what is stored, where a triangle would be mostly empty. Returns an image, if there is one."""
    stored, image = _stored(runs[0], list(limits)), None
    for index, shown in enumerate(stored, start=1):
        ax = figure.add_subplot(-(-len(stored) // _GALLERY_COLUMNS), _GALLERY_COLUMNS, index)
        image = _corner_panel(ax, runs, shown, [limits[name] for name in shown], marks) or image
        ax.set(**dict(zip(("xlabel", "ylabel"), map(style.symbol, shown))))
        ax.xaxis.set_major_locator(MaxNLocator(3))
    return image


def _triangle(figure: Any, runs: Sequence[StoredResult], limits: _Limits, marks: Overlays) -> Any:
    """Returns as `_gallery`."""
    first, names, count, image = runs[0], list(limits), len(limits), None
    axes = figure.subplots(count, count, squeeze=False, sharex="col")
    for (row, column), ax in np.ndenumerate(axes):
        shown = tuple(dict.fromkeys([names[column], names[row]]))
        if column > row:
            ax.remove()
            continue
        if first.has_marginal(*shown):
            image = _corner_panel(ax, runs, shown, [limits[name] for name in shown], marks) or image
        else:
            ax.text(0.5, 0.5, "not stored", color="0.5", ha="center", va="center", transform=ax.transAxes)
            ax.set_yticks([])
        if column < row:
            ax.tick_params(labelleft=column == 0)
            ax.set_ylabel(style.symbol(names[row]) if column == 0 else "")
        elif count > 1:
            ax.yaxis.tick_right()
            ax.yaxis.set_label_position("right")
        if row == count - 1:
            ax.set_xlabel(style.symbol(names[column]))
    if image:
        place = axes[0, 0].inset_axes([count + 0.15 * (count - 2) - 0.25, 0.05, 0.08, 0.95])
        bar = figure.colorbar(image, cax=place, label="density over the panel's peak")
        bar.ax.axhline(0.01, color="0.35", linewidth=0.8)
        place.set_in_layout(False)
    return image


def _corner_panel(
    ax: Any, runs: Sequence[StoredResult], names: tuple[str, ...], limits: list[tuple[float, float]], marks: Overlays
) -> Any:
    """Returns its image, if it has one."""
    image = None
    for number, run in enumerate(runs):
        if not run.has_marginal(*names):
            continue
        fine, density = _smooth(run, names, -1, limits)
        dashes, peak = style.LINES[number % len(style.LINES)], density.max()
        if len(names) == 1:
            ax.plot(fine[0], density, color=style.COLOURS[0], linestyle=dashes)
            ax.fill_between(fine[0], density, color=style.COLOURS[0], alpha=0 if number else 0.15)
        elif not number:
            image = _image(ax, fine, density / (peak or 1), 1)
            ax.text(0.97, 0.03, f"peak {peak:.3g}", ha="right", va="bottom", fontsize=9, transform=ax.transAxes)
        if len(names) > 1 and len(runs) > 1 and peak > 0:
            ax.contour(*fine, density.T / peak, [0.01, 0.5], colors="0.15", linewidths=0.8, linestyles=dashes)
    if len(names) == 1:
        ax.set(xlim=limits[0], ylim=(0, 1.15 * ax.get_ylim()[1]), ylabel="density")
        ax.tick_params(direction="out")
        ax.yaxis.set_major_locator(MaxNLocator(3))
    marks.mark(ax, names, fine, -1)
    return image


def _evenly_chosen(result: StoredResult, most: int) -> list[int]:
    count = len(result.snapshot_time)
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int)).tolist()


def _through_time(
    result: StoredResult, names: tuple[str, ...], snapshots: list[int]
) -> tuple[list[Any], list[Any], list[float]]:
    """Each snapshot's axes, density and peak. They are shared, unless the density would then be too small or faint."""
    shared = [_limits(result, name, snapshots) for name in names]
    own = [[_limits(result, name, [snapshot]) for name in names] for snapshot in snapshots]
    follows = (result.frame_centre is not None or result.method == TRAJECTORIES) and (
        np.diff(own) < _SMALLEST_VIEW * np.diff(shared)
    ).any()
    meshes, densities = zip(
        *(_smooth(result, names, f, mine if follows else shared) for f, mine in zip(snapshots, own))
    )
    peaks = [density.max() for density in densities]
    is_faint = len(names) > 1 and np.median(peaks) < _FAINTEST_PEAK * max(peaks)
    return list(meshes), list(densities), peaks if follows or is_faint else [max(peaks)] * len(peaks)


def _density_label(names: tuple[str, ...]) -> str:
    return f"density of ({', '.join(map(style.symbol, names))})" if len(names) > 1 else "density"


def draw_evolution(result: StoredResult, names: tuple[str, ...]) -> Any:
    snapshots, marks = _evenly_chosen(result, _MOST_PANELS), Overlays(result)
    meshes, densities, peaks = _through_time(result, names, snapshots)
    shared = all(np.array_equal(mesh, meshes[0]) for mesh in meshes)
    one_scale = len(set(peaks)) == 1
    times = [f"$t$ = {result.snapshot_time[snapshot]:.4g}" for snapshot in snapshots]
    if len(names) == 1 and shared:
        with style.panels(None, 1, 1, (5.0, 3.4)) as (ax,):
            for density, time, snapshot in zip(densities, times, snapshots):
                is_trusted = result.snapshot_time[snapshot] <= result.trusted_until
                ax.plot(
                    meshes[0][0], density, "-" if is_trusted else ":", label=time + ", not trusted" * (not is_trusted)
                )
            marks.mark(ax, names, meshes[0], 0, is_alone=False)
            ax.set(xlabel=style.symbol(names[0]), ylabel="density", ylim=(0, None))
            ax.figure.legend(loc="outside right center")
            style.legend_below(ax.figure, marks.keys)
        return ax.figure
    columns = 2 if len(snapshots) == 4 else min(3, len(snapshots))
    size = (2.3 + 1.2 / columns + 0.6 * (not shared), 2.5 if len(snapshots) > columns else 2.9)
    with style.panels(None, len(snapshots), columns, size, sharex=shared, sharey=shared) as axes:
        for index, (ax, fine, density, time) in enumerate(zip(axes, meshes, densities, times)):
            if len(names) == 1:
                ax.plot(fine[0], density)
                ax.xaxis.set_major_locator(MaxNLocator(3))
            else:
                image = _image(
                    ax, fine, density if one_scale else density / (peaks[index] or 1), peaks[0] if one_scale else 1
                )
            ax.set_title(time)
            marks.mark(ax, names, fine, snapshots[index])
            if index >= len(axes) - columns:
                ax.set_xlabel(style.symbol(names[0]))
                ax.tick_params(labelbottom=True)
            if index % columns == 0:
                ax.set_ylabel(style.symbol(names[1]) if len(names) > 1 else "density")
        if len(names) > 1:
            label = _density_label(names) + ("" if one_scale else ", over each panel's peak")
            bar = axes[0].figure.colorbar(image, ax=axes, label=label, aspect=30, pad=0.02)
            bar.ax.axhline(0.01 * (peaks[0] if one_scale else 1), color="0.35", linewidth=0.8)
        style.legend_below(axes[0].figure, marks.keys)
    return axes[0].figure


def draw_animation(result: StoredResult, names: tuple[str, ...], path: Path) -> None:
    snapshots, marks = _evenly_chosen(result, _MOST_ANIMATED), Overlays(result)
    meshes, densities, peaks = _through_time(result, names, snapshots)
    scales, label = [1.0] * len(peaks), _density_label(names)
    if len(set(peaks)) > 1 and len(names) > 1:
        scales, peaks, label = peaks, scales, f"{label}, over its peak"
    with style.canvas(5.0, 4.0) as figure:
        ax, writer = figure.subplots(), PillowWriter(fps=min(12, max(2, len(snapshots) // 4)))
        style.name_the_method(figure, [result])
        with writer.saving(figure, path, dpi=110):
            for snapshot, fine, density, scale, peak in zip(snapshots, meshes, densities, scales, peaks):
                ax.clear()
                if len(names) == 1:
                    ax.plot(fine[0], density)
                    ax.set(ylim=(0, 1.05 * peak), ylabel="density")
                else:
                    image = _image(ax, fine, density / (scale or 1), peak)
                    ax.set_ylabel(style.symbol(names[1]))
                    if snapshot == snapshots[0]:
                        figure.colorbar(image, ax=ax, label=label)
                ax.set(xlabel=style.symbol(names[0]), title=f"$t$ = {result.snapshot_time[snapshot]:.4g}")
                marks.mark(ax, names, fine, snapshot)
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the axes would jitter with the title
