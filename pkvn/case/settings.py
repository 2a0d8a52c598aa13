"""The keys that an accuracy chooses when a case leaves them unset, and a case written back as TOML."""

import json
import re
from collections.abc import Mapping
from typing import Any

from pkvn.case.reader import read_case
from pkvn.case.schema import HERMITE, Case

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


def as_toml(data: Mapping[str, Any]) -> str:
    """One line a key, where the libraries would give each number of a list its own."""
    parts = [_pairs({key: value for key, value in data.items() if not isinstance(value, dict | list)}, "\n")]
    parts += [f"[{name}]\n" + _pairs(keys, "\n") for name, keys in data.items() if isinstance(keys, dict) and keys]
    parts += [
        f"[[{name}]]\n" + _pairs(keys, "\n") for name, each in data.items() if isinstance(each, list) for keys in each
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _keys_of(basis: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return (_CHOSEN_FOR_A_SERIES, _FOLLOWING_A_SERIES) if basis == HERMITE else (CHOSEN, FOLLOWING)


def _pairs(table: Mapping[str, Any], separator: str) -> str:
    return separator.join(
        f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"
        for key, value in table.items()
    )


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {_pairs(value, ', ')} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
