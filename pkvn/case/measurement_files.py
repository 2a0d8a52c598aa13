"""Measurements that a case keeps in CSV files, put into the case itself so that a stored run needs no file."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pkvn.case.table import Row, Table, read_table
from pkvn.errors import InputError

_SIGMA = r"(?:sigma|σ|std|sd|err|error)"
_ROLES = {"of": r"of|variable|quantity", "value": r"values?|reading", "sigma": _SIGMA, "likelihood": r"likelihood"}
_SIGMA_OF = re.compile(rf"{_SIGMA}[_ ](.+)|(.+)[_ ]{_SIGMA}", re.IGNORECASE)


def inline_measurements(given: Any, folder: Path) -> list[Any]:
    """An entry with a ``file`` becomes one for each reading. Its other keys stand in for missing columns."""
    found = []
    for entry in given if isinstance(given, list) else [given]:
        keys = {"file": entry} if isinstance(entry, str) else entry
        if not (isinstance(keys, dict) and "file" in keys):
            found.append(entry)
            continue
        if unknown := keys.keys() - {"file", "of", "sigma"}:
            raise InputError(f"measurements: a file takes only 'of' and 'sigma' beside it; remove '{min(unknown)}'.")
        table = read_table(folder / Path(str(keys["file"])).expanduser())
        if not (readings := list(_readings(table, keys))):
            raise InputError(f"{table.path} holds no readings; add rows under its header, or remove measurements.")
        found += readings
    return found


def _readings(table: Table, defaults: dict[str, Any]) -> Iterator[dict[str, Any]]:
    columns = _columns(table, defaults)
    for row in table.rows:
        for roles in columns:
            if reading := _reading(table, row, roles):
                yield reading


def _columns(table: Table, defaults: dict[str, Any]) -> list[dict[str, Any]]:
    """For each reading of a row, its keys: each is a column's number, or else a list that holds the value itself."""
    named = table.columns
    shared: dict[str, Any] = {key: [value] for key, value in defaults.items() if key != "file"}
    shared["time"] = named.pop("time")
    for role, pattern in _ROLES.items():
        if name := next((name for name in named if re.fullmatch(pattern, name, re.IGNORECASE)), None):
            shared[role] = named.pop(name)
    if "value" in shared or "likelihood" in shared:
        return [shared]
    pairs = ((_SIGMA_OF.fullmatch(name), j) for name, j in named.items())
    sigmas = {match[1] or match[2]: j for match, j in pairs if match and (match[1] or match[2]) in named}
    measured = {name: j for name, j in named.items() if j not in sigmas.values()}
    if "of" in shared and len(measured) > 1:
        raise InputError(f"{table.path} has several columns that 'of' may belong to; call one of them value.")
    return [
        {"of": [name], **shared, "value": j, **({"sigma": sigmas[name]} if name in sigmas else {})}
        for name, j in measured.items()
    ]


def _reading(table: Table, row: Row, roles: dict[str, Any]) -> dict[str, Any] | None:
    """None where its value is missing, as when variables are read at different times."""

    def cell(key: str) -> Any:
        if not isinstance(place := roles.get(key, [None]), int):
            return place[0]
        return (table.text if key in ("of", "likelihood") else table.number)(row, place)

    if cell("value") is None and cell("likelihood") is None:
        return None
    reading = {
        key: cell(key) for key in (("time", "likelihood") if cell("likelihood") else ("time", *list(_ROLES)[:3]))
    }
    for key, value in reading.items():
        if value is None:
            fix = "fill it in" if key in roles else f"add that column, or give {key} beside the file's name"
            raise InputError(f"{table.path}, line {row.line}: the reading has no '{key}'; {fix}.")
    if isinstance(roles.get("sigma"), int) and not reading.get("sigma", 1) > 0:
        raise InputError(f"{table.path}, line {row.line}: sigma is {reading['sigma']:g}; it must be positive.")
    return reading
