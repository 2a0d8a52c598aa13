"""Warnings about a run that is valid but may not answer the user's question."""

import numpy as np

from pkvn.problem.definition import Problem

_START_IN_LAYER = 1e-3
_NARROWEST_IN_A_FRAME = 0.6  # cells; a fitted axis of five points has 0.63
_LARGE_LOSS = 0.01
_LARGE_RESIDUAL = 1e-10


def about_start(problem: Problem) -> list[str]:
    box, names, warnings = problem.box, problem.field.names, []
    cells = problem.start_in_cells
    if problem.first_pose:
        if cells.min() < _NARROWEST_IN_A_FRAME:
            warnings.append(
                f"part of the start is only {cells.min():.2f} cells wide in the frame, which follows the start as a "
                "whole; raise grid.points."
            )
    elif narrow := [name for name, width in zip(names, cells) if width < 0.995]:
        warnings.append(
            f"the start is narrower than a cell along {', '.join(narrow)} (sigma is {cells.min():.2f} cells); "
            "raise grid.points or tighten grid.bounds."
        )
    points, weights = problem.start.sample(np.random.default_rng(0), 2**15)
    if weights.any():
        points = problem.to_first_box(points)
        exposed = 1 - float(np.average(box.survival(points) * box.contains(points), weights=weights))
        if problem.first_pose:
            # With so few cells, what the layer takes is told by the nodes, and P_lost tells it.
            if (outside := 1 - float(np.average(box.contains(points), weights=weights))) > _START_IN_LAYER:
                warnings.append(f"{outside:.2%} of the start lies outside the frame's box; raise grid.points.")
        elif exposed > _START_IN_LAYER and box.layer:
            warnings.append(
                f"the start touches the layer, which absorbs {exposed:.2%} of it at once; "
                "raise grid.margin or widen grid.bounds."
            )
        elif exposed > _START_IN_LAYER:
            warnings.append(
                f"{exposed:.2%} of the start lies outside the box and is cut off, not wrapped; "
                "widen grid.bounds or, for an angle, centre them on the start."
            )
    uncoupled = all(f.axes <= {j} for j, f in enumerate(problem.field.components))
    if problem.case.model.wavevectors and box.modes >= 3 and uncoupled:
        warnings.append(
            "the modes do not interact, as no triad couples them; three wavevectors must sum to zero exactly."
        )
    return warnings


def about_ledger(p_lost: float, residual: float, moving: bool) -> list[str]:
    warnings = []
    if p_lost > _LARGE_LOSS:
        warnings.append(
            f"P_lost is {p_lost:.1%}, and the moments describe only what stayed in the box; "
            + ("raise grid.points." if moving else "unless you mean to absorb it, widen grid.bounds.")
        )
    if residual > _LARGE_RESIDUAL:
        warnings.append(f"the residual reached {residual:.1e}: the steps were inexact; lower solver.tolerance.")
    return warnings
