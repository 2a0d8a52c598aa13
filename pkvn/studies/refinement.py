"""Convergence and domain studies: one case on a family of grids, against references that use no grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pkvn.accuracy import statistics
from pkvn.case.reader import read_case
from pkvn.case.schema import Case
from pkvn.errors import InputError, suggest
from pkvn.job.capacity import place
from pkvn.job.lifecycle import run_job
from pkvn.job.setup import shared_problem
from pkvn.models.starts import Mixture
from pkvn.problem.definition import Problem
from pkvn.problem.derivative import derivative_of
from pkvn.problem.record import quantities
from pkvn.runtime.messages import note
from pkvn.text import product

Row = dict[str, Any]
_TRAJECTORIES = 2**17
_ACTIVE_LOSS = 1e-3
_DEGREES = 6  # at most, by default


@dataclass(frozen=True)
class Reference:
    value: float
    uncertainty: float
    method: str


def choose_quantity(problem: Problem, name: str | None) -> str:
    """The ensemble's label for energy, z, a variable's mean, an observable or a region."""
    if problem.readings:
        raise InputError("a study's reference takes no measurements; remove them, or run with several accuracies.")
    labels = {
        **({"energy": "energy"} if problem.field.energy_weights is not None else {}),
        "z": "z",
        "Z": "z",
        **{key: f"mean {key}" for key in problem.field.names},
        **{key: f"observable {key}" for key in problem.observables},
        **{key: f"region {key}" for key in problem.regions},
    }
    if name is None:
        return "energy" if problem.field.energy_weights is not None else "z"
    if name not in labels:
        raise InputError(f"--quantity: the case has no '{name}'; {suggest(name, labels)}")
    return labels[name]


def reference(problem: Problem, label: str, comm: Any, absorb: bool) -> Reference:
    """By Gauss-Hermite quadrature where the answer is smooth in the start, and by sampling elsewhere."""

    def final(batches: statistics.Batches) -> tuple[float, float]:
        found = statistics.statistics(problem, problem.clock.times(), batches, comm, absorb).estimates[label]
        return float(found.value[-1]), float(found.error[-1])

    nodes = min(32, int(_TRAJECTORIES ** (1 / problem.box.modes)))
    sampled = Reference(*final(statistics.random_batches(problem.start, _TRAJECTORIES, 0)), "random trajectories")
    if not isinstance(problem.start, Mixture) or nodes < 4 or problem.field.noise:
        return sampled
    fine, *coarse = (final(statistics.hermite_batches(problem.start, nodes - fewer))[0] for fewer in (0, 1, 2))
    doubt = max(abs(fine - other) for other in coarse)
    agrees = abs(fine - sampled.value) < 5 * sampled.uncertainty
    return Reference(fine, doubt, "Gauss-Hermite trajectories") if agrees and doubt < sampled.uncertainty else sampled


def convergence(
    case: Case,
    points: Sequence[int] | None,
    orders: Sequence[int | str] | None,
    quantity: str | None,
    comm: Any,
) -> dict[str, Any]:
    """``points`` are along the longest axis; the others keep their proportions, and a fixed box stays put."""
    base = shared_problem(case, comm)
    label, longest = choose_quantity(base, quantity), max(base.box.shape)
    # A layer that really absorbs is part of the problem, so it keeps its width rather than its cell count.
    sampled = statistics.statistics(base, base.clock.times(), statistics.random_batches(base.start, 8192, 0), comm)
    active = not base.frame.moves and bool(sampled.estimates["p_lost"].value[-1] > _ACTIVE_LOSS)
    refits = base.fitted and base.frame.moves
    orders = orders or [base.box.order]

    def variant(count: int, order: int | str) -> Problem:
        shape = [round(n * count / longest) for n in base.box.shape]
        layer = [max(1, round(n * count / longest)) if active and n else n for n in base.box.layers.tolist()]
        changes = {"grid.points": shape, "grid.order": order, "grid.layer": layer}
        # A frame's box is a balance between its tails and its spacing, and so grows with the points.
        return _variant(base.case, {**changes, "grid.bounds": "fit"} if refits else changes, comm)

    if points is None:
        shares = [0.5, 0.75, 1.0] if active else [0.4, 0.5, 0.6, 0.7, 0.8, 1.0]
        fewest = max(derivative_of(order).fewest_points for order in orders)
        fewest = max(fewest, 0 if active else 2 * int(base.box.layers.max()) + 1)
        shares = [share for share in shares if share * min(base.box.shape) >= fewest]
        points = [round(share * longest) for share in (shares if len(shares) >= 3 else (1.0, 1.25, 1.5))]
    points = sorted(set(points))
    if len(points) < 2:
        raise InputError("--points needs two different grids at least, and three for a Richardson order.")
    problems = {order: [variant(count, order) for count in points] for order in orders}
    exact = (
        [reference(p, label, comm, True) for p in problems[orders[0]]]
        if active
        else [reference(base, label, comm, absorb=not (base.box.absorbs or base.frame.moves))] * len(points)
    )
    rows: list[Row] = []
    for order, family in problems.items():
        group = [{"order": order, "points": n, **_measure(p, label, e, comm)} for n, p, e in zip(points, family, exact)]
        _add_rates(group, exact)
        rows += group
    return {"quantity": label, "reference": vars(exact[-1]), "layer_keeps_its_width": active, "rows": rows}


def convergence_in_degree(case: Case, degrees: Sequence[int] | None, quantity: str | None, comm: Any) -> dict[str, Any]:
    """Of a series. By default, a few degrees up to the case's."""
    base = shared_problem(case, comm)
    label, highest = choose_quantity(base, quantity), case.grid.degree or 0
    degrees = sorted(set(degrees or range(max(highest, 2), 0, -math.ceil(highest / _DEGREES))))
    problems = [_variant(case, {"grid.degree": degree, "grid.tail": None}, comm) for degree in degrees]
    exact = reference(base, label, comm, absorb=False)
    rows = [
        {"degree": p.expansion.degree, "functions": p.expansion.functions, **_measure(p, label, exact, comm)}
        for p in problems
        if p.expansion
    ]
    return {"quantity": label, "reference": vars(exact), "rows": rows}


def domain(case: Case, margins: Sequence[float], quantity: str | None, comm: Any) -> dict[str, Any]:
    """The same points over boxes of several sizes. Explicit bounds are scaled about their middle."""
    base = shared_problem(case, comm)
    label = choose_quantity(base, quantity)
    problems, skipped = {}, {}
    for margin in sorted(margins):
        changes: dict[str, Any] = {"grid.margin": margin}
        if base.frame.moves and base.fitted:
            changes["grid.bounds"] = [-margin, margin]
        elif not isinstance(case.grid.bounds, str):
            stretch = np.where(base.angles, 1.0, margin / case.grid.margin)
            middle = base.box.bounds.mean(axis=1, keepdims=True)
            changes["grid.bounds"] = middle + (base.box.bounds - middle) * stretch[:, None]
        try:
            problems[margin] = _variant(base.case if base.frame.moves else case, changes, comm)
        except InputError as failure:
            skipped[f"{margin:g}"] = str(failure)
            note(comm, f"margin {margin:g} is left out: {failure}")
    if not problems:
        raise InputError("none of the margins gives a valid box; choose larger --margins.")
    exact = reference(base, label, comm, absorb=False)
    rows = [{"margin": margin, **_measure(problem, label, exact, comm)} for margin, problem in problems.items()]
    return {"quantity": label, "reference": vars(exact), "skipped": skipped, "rows": rows}


def _variant(case: Case, changes: dict[str, Any], comm: Any) -> Problem:
    """Checked now, so that no study fails on its last grid."""
    problem = shared_problem(read_case(case, changes), comm)
    place(problem, comm)
    return problem


def _measure(problem: Problem, label: str, exact: Reference, comm: Any) -> Row:
    summary, box = run_job(problem.case, comm), problem.box
    size = problem.expansion or f"{product(box.shape)}, order {box.order}, margin {problem.case.grid.margin:g}"
    if summary["status"] == "abandoned":
        note(comm, f"{size}: abandoned at t = {summary['time']:g}")
        summary.update(dict.fromkeys(("l2_error", "p_lost")))
    found = None if summary["status"] == "abandoned" else quantities(summary).get(label)
    value = math.nan if found is None else float(found)
    note(comm, f"{size}: {statistics.shown(label)} = {value:.8g}")
    return {
        **({} if problem.expansion else {"sigma_in_cells": float(problem.start_in_cells.min())}),
        "value": value,
        "error": abs(value - exact.value),
        "l2_error": summary["l2_error"],
        "p_lost": summary["p_lost"],
        "residual": summary["residual"],
    }


def _add_rates(rows: list[Row], exact: list[Reference]) -> None:
    coarse, fine = rows[-2:]
    limit = None  # a spectral derivative has no order to extrapolate with
    if not derivative_of(fine["order"]).is_spectral:
        gain = (fine["points"] / coarse["points"]) ** fine["order"] - 1
        limit = fine["value"] + (fine["value"] - coarse["value"]) / gain
    for index, row in enumerate(rows):
        row.update(rate=None, l2_rate=None, richardson_rate=None, extrapolated=limit)
        if index >= 1:
            before = rows[index - 1]
            refinement = math.log(row["points"] / before["points"])
            if min(before["error"], row["error"]) > 3 * exact[index].uncertainty:  # else it measures the reference
                row["rate"] = math.log(before["error"] / row["error"]) / refinement
            if before["l2_error"] and row["l2_error"]:
                row["l2_rate"] = math.log(before["l2_error"] / row["l2_error"]) / refinement
        if index >= 2:
            last = rows[index - 2 : index + 1]
            row["richardson_rate"] = richardson_rate([r["points"] for r in last], [r["value"] for r in last])


def richardson_rate(points: Sequence[int], values: Sequence[float]) -> float | None:
    """The p for which three values lie on limit + c / points^p. Two grids would only return the p assumed."""
    from scipy.optimize import brentq

    first, second = np.diff(values)

    def mismatch(p: float) -> float:
        gaps = np.diff((points[0] / np.array(points)) ** p)
        return float(gaps[0] / gaps[1] - first / second)

    return float(brentq(mismatch, 0.05, 40)) if second and mismatch(0.05) * mismatch(40) < 0 else None
