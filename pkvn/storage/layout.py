"""The names and dimensions of the datasets that grow during a run."""

from collections.abc import Sequence

from pkvn.errors import InputError
from pkvn.problem import outcome
from pkvn.problem.definition import Problem
from pkvn.solver.ledger import series_names
from pkvn.solver.operators import operators_of

TIMES = ("time", "frame_time", "error_time", "reading_time")
"""The datasets that are stored as true times."""
_OF_PSI = ("error_time", "l2_error", "regions_nodes", "p_lost_")  # how those datasets' names begin
_WITH_ERRORS = ("mean", "std", "z", "energy", "p_lost", "regions", "observables", "log_evidence", "marginal_")


def axis_name(variable: str) -> str:
    """Prefixed, because a variable may be called ``z`` or ``time``."""
    return f"axis_{variable}"


def marginal_name(variables: Sequence[str]) -> str:
    return "_".join(["marginal", *variables])


def nodes_name(variable: str) -> str:
    """In a moving frame or from trajectories, where the points of a variable's marginals are at each stored time."""
    return f"nodes_{variable}"


def error_name(dataset: str) -> str:
    return f"standard_error_{dataset}"


def psi_axes(problem: Problem) -> tuple[str, ...]:
    """None for a series, whose number of functions changes."""
    names = () if problem.expansion or problem.is_sampled else problem.field.names
    return (
        tuple(f"frame_axis_{j + 1}" for j in range(len(names))) if problem.frame.moves else tuple(map(axis_name, names))
    )


def dimensions(problem: Problem) -> dict[str, tuple[str, ...]]:
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(("time", "p_ret", "p_lost", "residual", "z"), ("time",))
    dims.update(dict.fromkeys(series_names(operators_of(problem)), ("time",)))
    dims.update(mean=("time", "mode"), std=("time", "mode"), covariance=("time", "mode", "mode_2"))
    if problem.field.energy_weights is not None:
        dims["energy"] = ("time",)
    if problem.regions:
        dims["regions"] = dims["regions_nodes"] = ("time", "region")
    if problem.observables:
        dims["observables"] = ("time", "observable")
    dims.update(frame_time=("frame_time",), error_time=("error_time",), l2_error=("error_time",))
    if problem.readings:
        dims.update(dict.fromkeys(outcome.SERIES, ("reading_time",)), log_evidence=("time",))
    if problem.frame.moves:
        dims.update(frame_centre=("time", "mode"), frame_matrix=("time", "mode", "mode_2"))
    if problem.expansion:
        dims["degree"] = ("time",)
    if problem.expansion and problem.expansion.components > 1:
        dims["component_centre"] = ("time", "component", "mode")
        dims["component_matrix"] = ("time", "component", "mode", "mode_2")
    for modes in problem.marginals:
        variables = [problem.field.names[j] for j in modes]
        if not problem.has_fixed_axes and len(modes) == 1:
            dims[nodes_name(variables[0])] = ("frame_time", axis_name(variables[0]))
        if (name := marginal_name(variables)) in dims:
            raise InputError(f"two outputs would both be called {name}; rename a variable that contains '_'.")
        dims[name] = ("frame_time", *map(axis_name, variables))
    return _for_trajectories(dims) if problem.is_sampled else dims


def _for_trajectories(dims: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    found = {name: each for name, each in dims.items() if not name.startswith(_OF_PSI)}
    found |= {error_name(name): each for name, each in found.items() if name.startswith(_WITH_ERRORS)}
    found |= {"effective_samples": ("time",), "quantiles": ("time", "mode", "level")}
    return found | {"draw": ("draw",), "draws": ("draw", "mode"), "draw_weights": ("draw",)}
