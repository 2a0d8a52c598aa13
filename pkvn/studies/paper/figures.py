"""The paper's seven figures."""

from pathlib import Path

import numpy as np

from pkvn.plots import marginals, series, style
from pkvn.studies import figures
from pkvn.studies.paper.reproduction import TRIADS, Reproduction


def draw_paper(found: Reproduction, folder: Path, suffix: str) -> None:
    def path(name: str) -> Path:
        return folder / f"figure-{name}.{suffix}"

    _norm_bound(found, path("1-norm-bound"))
    figures.draw_convergence(found.convergence, path("2-convergence"))
    figures.draw_domain(found.domain, path("3-domain"))
    style.save(marginals.draw_evolution(found.results["coarse"], ("a1", "a2")), path("5-evolution"))
    for number, name in zip((4, 6, 7), TRIADS):
        _triad(found, name, path(f"{number}-{name}"))


def _norm_bound(found: Reproduction, path: Path) -> None:
    times, rate = found.norm_times, found.problems["ns-triad"].case.model.damping or 0.0
    with style.panels(path, 1, 1, (4.6, 3.4)) as (ax,):
        for index, (name, title) in enumerate(zip(TRIADS, ("Navier–Stokes", "Euler", "Hasegawa–Mima"))):
            marker = style.MARKERS[index]
            ax.plot(
                times,
                found.norm_ratios[name],
                marker=marker,
                markevery=(2 * index, 6),
                label=title,
                **style.HOLLOW,
            )
        ax.plot(times, np.exp(-rate * times), "--", label=r"bound $\exp(-\gamma_\mathrm{min} t)$", **style.GUIDE)
        ax.set(xlabel="$t$", ylabel=r"$\max_\mathrm{corners}\ \|a(t)\| \,/\, \|a(0)\|$")
        ax.legend(loc="lower left")


def _triad(found: Reproduction, name: str, path: Path) -> None:
    result, comparison = found.results[name], found.comparisons[name]
    with style.panels(path, 4, 2) as axes:
        series.per_mode(axes[0], [result], comparison, "mean", "mean amplitude")
        for ax, label in zip(axes[1:], ("energy", "z")):
            series.curve(ax, [result], comparison, label)
            ax.set_ylabel(style.quantity(label))
            if name == "euler-triad":
                ax.set_ylim(getattr(result, label)[0] * np.array([0.993, 1.007]))
        series.losses(axes[3], [result])
        series.caption(axes, [result], comparison)
