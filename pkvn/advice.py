"""Warnings about a run that is valid but may not answer the user's question."""

import numpy as np

from pkvn.problem import Problem

_START_IN_LAYER = 1e-3
_LARGE_LOSS = 0.01
_LARGE_RESIDUAL = 1e-10


def about_start(problem: Problem) -> list[str]:
    box, names, warnings = problem.box, problem.field.names, []
    cells = problem.start.widths / box.spacing
    if narrow := [name for name, width in zip(names, cells) if width < 0.995]:
        warnings.append(
            f"the start is narrower than a cell along {', '.join(narrow)} (sigma is {cells.min():.2f} cells); "
            "raise grid.points or tighten grid.bounds."
        )
    points, weights = problem.start.sample(np.random.default_rng(0), 2**15)
    if weights.any():
        exposed = 1 - float(np.average(box.survival(points) * box.contains(points), weights=weights))
        if exposed > _START_IN_LAYER:
            warnings.append(
                f"the start touches the {'layer' if box.layer else 'bounds'}, which cut{'s' * bool(box.layer)} "
                f"off {exposed:.2%} of it; raise grid.margin or widen grid.bounds."
            )
    return warnings


def about_ledger(p_lost: float, residual: float) -> list[str]:
    warnings = []
    if p_lost > _LARGE_LOSS:
        warnings.append(
            f"P_lost is {p_lost:.1%}, and the moments describe only what stayed in the box; "
            "unless you mean to absorb it, widen grid.bounds or raise grid.points."
        )
    if residual > _LARGE_RESIDUAL:
        warnings.append(f"the residual reached {residual:.1e}: the steps were inexact; lower solver.tolerance.")
    return warnings
