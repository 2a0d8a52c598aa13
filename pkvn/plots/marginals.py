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
_HIDDEN_TAIL = 2e-4


def _limits(result: Result, name: str, frames: Any) -> tuple[float, float]:
    """The part of an axis that holds the density in these frames; the box is often mostly empty."""
    nodes, held = result.axes[name], np.cumsum(result.marginal(name)[frames], axis=1)
    occupied = ((held > _HIDDEN_TAIL * held[:, -1:]) & (held < (1 - _HIDDEN_TAIL) * held[:, -1:])).any(axis=0)
    inside = np.flatnonzero(occupied) if occupied.any() else np.arange(len(nodes))
    return nodes[max(inside[0] - 1, 0)], nodes[min(inside[-1] + 2, len(nodes) - 1)]


def _smooth(
    result: Result, names: tuple[str, ...], frame: int, limits: list[tuple[float, float]]
) -> tuple[list[Any], Any]:
    """Splines through the root of the density, which is as smooth as psi, so the picture stays positive."""
    from scipy.interpolate import CubicSpline

    root = np.sqrt(result.marginal(*names)[frame])
    fine = [np.linspace(*span, 200) for span in limits]
    for axis, name in enumerate(names):
        root = CubicSpline(result.axes[name], root, axis=axis)(fine[axis])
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
    names, count = result.variables, len(result.variables)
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


def _through_time(result: Result, names: tuple[str, ...], frames: list[int]) -> tuple[list[Any], list[Any], float]:
    limits = [_limits(result, name, frames) for name in names]
    meshes, densities = zip(*(_smooth(result, names, frame, limits) for frame in frames))
    return meshes[0], list(densities), max(density.max() for density in densities)


def _density_label(names: tuple[str, ...]) -> str:
    return f"density of ({', '.join(map(style.symbol, names))})" if len(names) > 1 else "density"


def draw_evolution(result: Result, names: tuple[str, ...], path: Path) -> None:
    frames = _frames(result, _MOST_PANELS)
    fine, densities, peak = _through_time(result, names, frames)
    times = [f"$t$ = {result.frame_time[frame]:.4g}" for frame in frames]
    if len(names) == 1:
        with style.panels(path, 1, 1, (5.0, 3.4)) as (ax,):
            for density, time in zip(densities, times):
                ax.plot(fine[0], density, label=time)
            ax.set(xlabel=style.symbol(names[0]), ylabel="density", ylim=(0, None))
            ax.figure.legend(loc="outside right center")
        return
    columns = 2 if len(frames) == 4 else min(3, len(frames))
    size = (2.3 + 1.2 / columns, 2.5 if len(frames) > columns else 2.9)
    with style.panels(path, len(frames), columns, size, sharex=True, sharey=True) as axes:
        for index, (ax, density, time) in enumerate(zip(axes, densities, times)):
            image = _image(ax, fine, density, peak)
            ax.set_title(time)
            if index >= len(axes) - columns:
                ax.set_xlabel(style.symbol(names[0]))
                ax.tick_params(labelbottom=True)
            if index % columns == 0:
                ax.set_ylabel(style.symbol(names[1]))
        bar = axes[0].figure.colorbar(image, ax=axes, label=_density_label(names), aspect=30, pad=0.02)
        bar.ax.axhline(0.01 * peak, color="0.35", linewidth=0.8)


def draw_animation(result: Result, names: tuple[str, ...], path: Path) -> None:
    frames = _frames(result, _MOST_FRAMES)
    fine, densities, peak = _through_time(result, names, frames)
    with style.canvas(5.0, 4.0) as figure:
        ax, writer = figure.subplots(), PillowWriter(fps=min(12, max(2, len(frames) // 4)))
        with writer.saving(figure, path, dpi=110):
            for frame, density in zip(frames, densities):
                ax.clear()
                if len(names) == 1:
                    ax.plot(fine[0], density)
                    ax.set(ylim=(0, 1.05 * peak), ylabel="density")
                else:
                    image = _image(ax, fine, density, peak)
                    ax.set_ylabel(style.symbol(names[1]))
                    if frame == frames[0]:
                        figure.colorbar(image, ax=ax, label=_density_label(names))
                ax.set(xlabel=style.symbol(names[0]), title=f"$t$ = {result.frame_time[frame]:.4g}")
                writer.grab_frame()
                figure.set_layout_engine("none")  # or the axes would jitter with the title
