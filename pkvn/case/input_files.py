"""Inputs u(t) that a case keeps in CSV files, put into the case itself so that a stored run needs no file."""

import re
from collections.abc import Container
from functools import cache
from pathlib import Path
from typing import Any

from pkvn.case.table import Table, read_table
from pkvn.errors import InputError, suggest

_FILE = re.compile(r".*\.(?:csv|tsv|txt|dat|prn|xlsx?)", re.IGNORECASE)  # any other text is an expression


def inline_inputs(given: Any, home: Path, overridden: Container[str]) -> Any:
    """A file alone gives an input for each column of numbers. Paths start as those of a model's arrays do."""
    tables = cache(read_table)

    def table_of(keys: dict[str, Any], *parts: str) -> Table:
        if unknown := keys.keys() - {"file", "interpolation", *["column"] * bool(parts)}:
            raise InputError(f"model.inputs: a file takes 'column' and 'interpolation'; remove '{min(unknown)}'.")
        path = ["model", "inputs", *parts, "file"]
        is_overridden = any(".".join(path[:length]) in overridden for length in range(1, len(path) + 1))
        return tables((Path() if is_overridden else home) / Path(str(keys["file"])).expanduser())

    if isinstance(given, str) or (isinstance(given, dict) and "file" in given):
        table = table_of(keys := {"file": given} if isinstance(given, str) else given)
        names = [name for name in table.columns if name != "time"]
        names = list(filter(table.holds_numbers, names)) or names  # the others are labels
        return {re.sub(r"\W+", "_", name): _samples(table, name, keys) for name in names}
    if not isinstance(given, dict):
        return given
    found = {}
    for name, entry in given.items():
        keys = {"file": entry} if isinstance(entry, str) and _FILE.fullmatch(entry.strip()) else entry
        is_file = isinstance(keys, dict) and "file" in keys
        found[name] = _samples(table := table_of(keys, name), _column(table, name, keys), keys) if is_file else entry
    return found


def _column(table: Table, name: str, keys: dict[str, Any]) -> str:
    """The one that is asked for, or that has the input's name, or else the only one."""
    names, wanted = [each for each in table.columns if each != "time"], str(keys.get("column", name))
    matches = [each for each in names if wanted == each or wanted.startswith((f"{each} (", f"{each} ["))]
    if not matches and not (len(names) == 1 and "column" not in keys):
        raise InputError(
            f"model.inputs.{name}: {table.path} has no column '{wanted}'; {suggest(wanted, names)} "
            f'Name it, as in {name} = {{ file = "...", column = "..." }}.'
        )
    return (matches or names)[0]


def _samples(table: Table, name: str, keys: dict[str, Any]) -> dict[str, Any]:
    """A row with no value is left out, as when inputs are logged at different times. The newest may come first."""
    columns, rows = table.columns, []
    for row in table.rows:
        if (value := table.number(row, columns[name])) is not None:
            if (time := table.number(row, columns["time"])) is None:
                raise InputError(f"{table.path}, line {row.line}: {name} has no time; fill it in.")
            rows.append((time, value, row.line))
    if len(rows) < 2:
        raise InputError(f"{table.path} has fewer than two values of {name}; add rows under its header.")
    times, values, lines = zip(*(rows[::-1] if rows[0][0] > rows[-1][0] else rows))
    for earlier, later, line in zip(times, times[1:], lines[1:]):
        if later < earlier:
            raise InputError(
                f"{table.path}, line {line}: the time {later:g} is out of order; correct it, or sort the rows."
            )
    return {"time": list(times), "value": list(values), "interpolation": keys.get("interpolation", "linear")}
