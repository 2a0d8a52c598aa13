"""The names and dimensions of the datasets that grow during a run."""

from collections.abc import Sequence
from itertools import combinations

from pkvn.errors import InputError
from pkvn.problem.definition import Problem


def axis_name(variable: str) -> str:
    """Prefixed, because a variable may be called ``z`` or ``time``."""
    return f"axis_{variable}"


def marginal_name(variables: Sequence[str]) -> str:
    return "_".join(["marginal", *variables])


def marginal_modes(modes: int) -> list[tuple[int, ...]]:
    return [*combinations(range(modes), 1), *combinations(range(modes), 2)]


def dimensions(problem: Problem) -> dict[str, tuple[str, ...]]:
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(("time", "p_ret", "p_lost", "residual", "z"), ("time",))
    dims.update(mean=("time", "mode"), std=("time", "mode"), covariance=("time", "mode", "mode_2"))
    if problem.field.energy_weights is not None:
        dims["energy"] = ("time",)
    if problem.regions:
        dims["regions"] = dims["regions_nodes"] = ("time", "region")
    if problem.observables:
        dims["observables"] = ("time", "observable")
    dims["frame_time"] = ("frame_time",)
    for modes in marginal_modes(problem.box.modes):
        variables = [problem.field.names[j] for j in modes]
        if (name := marginal_name(variables)) in dims:
            raise InputError(f"two outputs would both be called {name}; rename a variable that contains '_'.")
        dims[name] = ("frame_time", *map(axis_name, variables))
    return dims
