"""The keys that an accuracy chooses when a case leaves them unset."""

from collections.abc import Mapping
from typing import Any

from pkvn.case.reader import read_case
from pkvn.case.schema import HERMITE, Case
from pkvn.case.writer import as_toml

CHOSEN = ("grid.frame", "grid.points", "grid.order", "grid.layer", "grid.bounds", "time.step", "solver.engine")
FOLLOWING = ("solver.tolerance", "solver.loss_is_error", "output.every")
"""These are chosen along with the others, and never start a search."""
_CHOSEN_FOR_A_SERIES = ("grid.degree", "time.step", "solver.engine")
_FOLLOWING_A_SERIES = ("grid.tail", "solver.tolerance", "output.every")


def is_set(case: Case, key: str) -> bool:
    section, name = key.split(".")
    return name in getattr(case, section).model_fields_set


def open_keys(case: Case) -> list[str]:
    """None without an accuracy. Bounds of "fit" ask for a choice too."""
    chosen, following = _keys_of(case.grid.basis)
    unset = [key for key in chosen if not is_set(case, key) or (key == "grid.bounds" and case.grid.bounds == "fit")]
    return [*unset, *(key for key in following if not is_set(case, key))] if case.solver.accuracy and unset else []


def is_basis_open(case: Case) -> bool:
    """A grid key, or a state to be saved, shows that a grid is expected."""
    return bool(case.solver.accuracy) and not (case.grid.model_fields_set or case.output.state)


def settled(case: Case, choices: Mapping[str, Any]) -> Case:
    """With its open keys taken from ``choices``."""
    if choices.get("grid.basis") == HERMITE and not case.grid.model_fields_set:
        case = read_case(case, {"grid.basis": HERMITE})
    return read_case(case, {key: choices.get(key) for key in open_keys(case)})


def choices_in(stored: Mapping[str, Any]) -> dict[str, Any]:
    keys = ("grid.basis", *CHOSEN, *FOLLOWING, *_CHOSEN_FOR_A_SERIES, *_FOLLOWING_A_SERIES)
    return {key: stored[key.split(".")[0]].get(key.split(".")[1]) for key in keys}


def choices_as_toml(case: Case) -> str:
    """The sections that hold them, to put in place of the case's own."""
    data, (chosen, following) = case.as_dict(), _keys_of(case.grid.basis)
    shown = {*chosen, *following, "time.end", "solver.accuracy", "grid.periodic"}
    if case.grid.basis == HERMITE:
        data["grid"] = {name: value for name, value in data["grid"].items() if name in ("basis", "degree", "tail")}
    return as_toml(
        {
            section: {
                name: value
                for name, value in data[section].items()
                if f"{section}.{name}" in shown or value != type(getattr(case, section)).model_fields[name].default
            }
            for section in ("grid", "time", "solver", "output")
        }
    )


def _keys_of(basis: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return (_CHOSEN_FOR_A_SERIES, _FOLLOWING_A_SERIES) if basis == HERMITE else (CHOSEN, FOLLOWING)
