"""The table with which a run begins."""

from pkvn import text
from pkvn.case.schema import ITO
from pkvn.job.capacity import Placement
from pkvn.models.field import Field
from pkvn.problem.definition import Problem

_LARGE_SAVING_BYTES = 10**9  # that make the other engine worth a mention


def header(problem: Problem, placement: Placement) -> str:
    case, footprint = problem.case, placement.footprint
    ranks, engine, each = placement.ranks, case.solver.engine, footprint.bytes_per_rank
    memory = f"about {text.size(each[engine])} a rank, {text.size(ranks * each[engine])} in all"
    if ranks * (each[engine] - each.get("stencil", each[engine])) > _LARGE_SAVING_BYTES:
        memory += f"; --engine stencil would need {text.size(ranks * each['stencil'])}"
    early, (model, *more) = ", or until it is steady" * bool(case.time.until_steady), model_rows(problem)
    period = text.period(case.time.origin, case.time.end)
    rows = [
        model,
        *footprint.size_rows,
        (
            "time",
            f"{problem.clock.count()} steps of {case.time.step:g} {period}{early}",
        ),
        *more,
        *footprint.split_rows,
        ("memory", memory),
    ]
    return text.table(rows)


def model_rows(problem: Problem) -> list[tuple[str, str]]:
    """The model, and then any noise and readings."""
    case, times = problem.case, [each.given.time for each in problem.readings]
    return [
        ("model", f"{case.name}: {case.model.kind} in {', '.join(problem.field.names)}"),
        *([("noise", _about_noise(problem.field))] if problem.field.noise else []),
        *([("readings", f"{len(times)}, from t = {times[0]:g} to {times[-1]:g}")] if times else []),
    ]


def _about_noise(field: Field) -> str:
    count, whose = (
        len(field.noise),
        {ITO: ", in Itô's calculus", None: ""}.get(field.calculus, ", in Stratonovich's calculus"),
    )
    return f"{count} Wiener process{'es' * (count > 1)}{whose}"
