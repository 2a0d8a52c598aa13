"""The marginals: a corner plot, and one of them through time as panels or an animation."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.ticker import MaxNLocator

from pkvn.plots import style
from pkvn.storage.reader import Result

_MOST_PANELS = 6
_MOST_FRAMES = 120
_SMALLEST_VIEW = 0.15  # of the range that all frames cover
_HIDDEN_TAIL = 2e-4


def _limits(result: Result, name: str, frames: Any) -> tuple[float, float]:
    """The part of an axis that holds the density in these frames; the box is often mostly empty."""
    spans = []
    for nodes, held in zip(result.frame_axes[name][frames], np.cumsum(result.marginal(name)[frames], axis=1)):
        inside = np.flatnonzero((held > _HIDDEN_TAIL * held[-1]) & (held < (1 - _HIDDEN_TAIL) * held[-1]))
        if len(inside):
            spans.append((nodes[max(inside[0] - 1, 0)], nodes[min(inside[-1] + 2, len(nodes) - 1)]))
    lows, highs = zip(*spans or [(result.axes[name][0], result.axes[name][-1])])
    return min(lows), max(highs)


def _smooth(
    result: Result, names: tuple[str, ...], frame: int, limits: list[tuple[float, float]]
) -> tuple[list[Any], Any]:
    """Splines through the root of the density, which is as smooth as psi, so the picture stays positive."""
    from scipy.interpolate import CubicSpline

    root = np.sqrt(result.marginal(*names)[frame])
    fine = [np.linspace(*span, 200) for span in limits]
    for axis, name in enumerate(names):
        root = np.nan_to_num(CubicSpline(result.frame_axes[name][frame], root, axis, extrapolate=False)(fine[axis]))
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


def draw_corner(result: Result, path: Path) -> None:
    names = [name for name in result.variables if result.has_marginal(name)]
    count = len(names)
    limits = [_limits(result, name, [-1]) for name in names]
    side = max(4.2, 1.2 + 1.6 * count)
    with style.canvas(side, side) as figure:
        axes = figure.subplots(count, count, squeeze=False, sharex="col")
        for (row, column), ax in np.ndenumerate(axes):
            if column > row:
                ax.remove()
                continue
            if column == row:
                (fine,), density = _smooth(result, (names[row],), -1, [limits[row]])
                ax.plot(fine, density)
                ax.fill_between(fine, density, alpha=0.15)
                ax.set(xlim=limits[row], ylim=(0, None), ylabel="density")
                ax.tick_params(direction="out")
                if count > 1:
                    ax.set(yticks=[], ylabel="")
            elif not result.has_marginal(names[column], names[row]):
                ax.text(0.5, 0.5, "not stored", color="0.5", ha="center", va="center", transform=ax.transAxes)
                ax.set(yticks=[], ylabel=style.symbol(names[row]) if column == 0 else "")
            else:
                mesh, density = _smooth(result, (names[column], names[row]), -1, [limits[column], limits[row]])
                _image(ax, mesh, density, density.max())
                ax.tick_params(labelleft=column == 0)
                ax.set_ylabel(style.symbol(names[row]) if column == 0 else "")
            if row == count - 1:
                ax.set_xlabel(style.symbol(names[column]))
        note = "; contours at 1% of each peak" if count > 1 else ""
        figure.suptitle(f"Marginal densities at $t$ = {result.frame_time[-1]:g}{note}", fontsize=11)
        style.save(figure, path)


def _frames(result: Result, most: int) -> list[int]:
    count = len(result.frame_time)
    return np.unique(np.linspace(0, count - 1, min(most, count)).round().astype(int)).tolist()


def _through_time(
    result: Result, names: tuple[str, ...], frames: list[int]
) -> tuple[list[Any], list[Any], list[float]]:
    """Each frame's axes, density and peak. They are shared, unless the density would then be too small to see."""
    shared = [_limits(result, name, frames) for name in names]
    own = [[_limits(result, name, [frame]) for name in names] for frame in frames]
    follows = result.frame_centre is not None and (np.diff(own) < _SMALLEST_VIEW * np.diff(shared)).any()
    meshes, densities = zip(*(_smooth(result, names, f, mine if follows else shared) for f, mine in zip(frames, own)))
    peaks = [density.max() for density in densities]
    return list(meshes), list(densities), peaks if follows else [max(peaks)] * len(peaks)


def _density_label(names: tuple[str, ...]) -> str:
    return f"density of ({', '.join(map(style.symbol, names))})" if len(names) > 1 else "density"


def draw_evolution(result: Result, names: tuple[str, ...], path: Path) -> None:
    frames = _frames(result, _MOST_PANELS)
    meshes, densities, peaks = _through_time(result, names, frames)
    shared = all(np.array_equal(mesh, meshes[0]) for mesh in meshes)
    times = [f"$t$ = {result.frame_time[frame]:.4g}" for frame in frames]
    if len(names) == 1 and shared:
        with style.panels(path, 1, 1, (5.0, 3.4)) as (ax,):
            for density, time in zip(densities, times):
                ax.plot(meshes[0][0], density, label=time)
            ax.set(xlabel=style.symbol(names[0]), ylabel="density", ylim=(0, None))
            ax.figure.legend(loc="outside right center")
        return
    columns = 2 if len(frames) == 4 else min(3, len(frames))
    size = (2.3 + 1.2 / columns + 0.6 * (not shared), 2.5 if len(frames) > columns else 2.9)
    with style.panels(path, len(frames), columns, size, sharex=shared, sharey=shared) as axes:
        for index, (ax, fine, density, time) in enumerate(zip(axes, meshes, densities, times)):
            if len(names) == 1:
                ax.plot(fine[0], density)
                ax.xaxis.set_major_locator(MaxNLocator(3))
            else:
                image = _image(
                    ax, fine, density if shared else density / (peaks[index] or 1), peaks[0] if shared else 1
                )
            ax.set_title(time)
            if index >= len(axes) - columns:
                ax.set_xlabel(style.symbol(names[0]))
                ax.tick_params(labelbottom=True)
            if index % columns == 0:
                ax.set_ylabel(style.symbol(names[1]) if len(names) > 1 else "density")
        if len(names) > 1:
            label = _density_label(names) + ("" if shared else ", over each panel's peak")
            bar = axes[0].figure.colorbar(image, ax=axes, label=label, aspect=30, pad=0.02)
            bar.ax.axhline(0.01 * (peaks[0] if shared else 1), color="0.35", linewidth=0.8)


def draw_animation(result: Result, names: tuple[str, ...], path: Path) -> None:
    frames = _frames(result, _MOST_FRAMES)
    meshes, densities, peaks = _through_time(result, names, frames)
    scales, label = [1.0] * len(peaks), _density_label(names)
    if len(set(peaks)) > 1 and len(names) > 1:
        scales, peaks, label = peaks, scales, f"{label}, over its peak"
    with style.canvas(5.0, 4.0) as figure:
        ax, writer = figure.subplots(), PillowWriter(fps=min(12, max(2, len(frames) // 4)))
        with writer.saving(figure, path, dpi=110):
            for frame, fine, density, scale, peak in zip(frames, meshes, densities, scales, peaks):
                ax.clear()
                if len(names) == 1:
                    ax.plot(fine[0], density)
                    ax.set(ylim=(0, 1.05 * peak), ylabel="density")
                else:
                    image = _image(ax, fine, density / (scale or 1), peak)
                    ax.set_ylabel(style.symbol(names[1]))
                    if frame == frames[0]:
                        figure.colorbar(image, ax=ax, label=label)
                ax.set(xlabel=style.symbol(names[0]), title=f"$t$ = {result.frame_time[frame]:.4g}")
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the axes would jitter with the title
