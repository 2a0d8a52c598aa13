"""A table with a column of times, from a CSV file as spreadsheets, pandas, NumPy, R or a person wrote it."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pkvn.case.decoding import read_text
from pkvn.errors import InputError

_DELIMITERS = "\t;,| "  # the first that gives a header with a time and one more column
_MOST_TITLE_LINES = 50
_UNIT = re.compile(r"(?<=\S)\s+[(\[][^\d()\[\]+][^()\[\]+]*[)\]]$")  # as in "x (m/s)"
_TIME = re.compile(r"(?:t|times?)(?:_[a-z]{1,3}|\s*[(\[].*[)\]])?", re.IGNORECASE)
_TEMPERATURE = re.compile(r"T(?![iI])")  # as in T or T_in, which is the time only if no other column is
_IGNORED = re.compile(r"|index|id|notes?|comments?|remarks?", re.IGNORECASE)
_COMMENT = re.compile(r" #(?!N/A|[A-Z][A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #DIV/0!
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?"}
_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]+)?")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # a fraction, or thousands
_SPACED_GROUPS = re.compile(r"(?<=[0-9])[ '’\u202f\u2009](?=[0-9]{3}(?![0-9]))")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    """Of the columns, without units. That of the times is "time", and one without a name is ""."""
    rows: list[Row]
    decimal_marks: frozenset[str]
    """Those of "." and "," that the file's numbers show to be one."""

    @property
    def columns(self) -> dict[str, int]:
        """By name, but for an index and notes."""
        return {name: j for j, name in enumerate(self.names) if not _IGNORED.fullmatch(name)}

    def holds_numbers(self, name: str) -> bool:
        return any(_NUMBER.match(_tidied(row.cells[self.names.index(name)]).replace(",", ".")) for row in self.rows)

    def text(self, row: Row, column: int) -> str | None:
        """None if the cell is empty, or says that its value is missing."""
        return None if row.cells[column].lower() in _MISSING else row.cells[column]

    def number(self, row: Row, column: int) -> float | None:
        if (cell := self.text(row, column)) is None:
            return None
        digits, where = _tidied(cell), f"{self.path}, line {row.line}: {self.names[column]} is '{cell[:40]}'"
        mark = next((mark for mark in ".," if mark in digits), ".")
        if _GROUPED.fullmatch(digits) and mark not in self.decimal_marks and (mark == "," or self.decimal_marks):
            raise InputError(f"{where}, which may be a fraction or thousands; write it as the other numbers are.")
        if not _NUMBER.fullmatch(digits := digits.replace(",", ".")) or not math.isfinite(value := float(digits)):
            raise InputError(f"{where}; write a plain number there, with no unit and no separator of thousands.")
        return value


def read_table(path: Path) -> Table:
    try:
        lines = read_text(path)[0].split("\n")
        first, delimiter, names = _header(path, lines)
        body = [(n, line) for n, line in enumerate(lines, start=1) if n > first and not _is_comment(line)]
        rows = [Row(n, _cells(_COMMENT.split(line)[0], delimiter)) for n, line in body]
    except InputError:
        raise
    except (ValueError, csv.Error) as failure:
        raise InputError(f"{path} is not a CSV file ({failure}); save the table as one.") from None
    rows = [row for row in rows if any(row.cells) and _names(row.cells) != names]  # joined files repeat the header
    if rows and all(len(row.cells) == len(names) + 1 and row.cells[-1] for row in rows) and delimiter != ",":
        names = ["", *names]  # R writes no name for its row names
    for row in rows:
        if any(row.cells[len(names) :]) or (delimiter == " " and len(row.cells) < len(names)):
            raise InputError(
                f"{path}, line {row.line} has {len(row.cells)} cells, and the header has {len(names)}; "
                "give every column one cell, and write numbers with a decimal point."
            )
        row.cells.extend([""] * (len(names) - len(row.cells)))
    for name in filter(None, names):
        if names.count(name) > 1:
            raise InputError(f"{path} has two columns called '{name}'; rename or remove one.")
    numbers = [_tidied(cell) for row in rows for cell in row.cells]
    clear = [each for each in numbers if _NUMBER.fullmatch(each.replace(",", ".")) and not _GROUPED.fullmatch(each)]
    return Table(path, names, rows, frozenset(mark for mark in ".," if any(mark in each for each in clear)))


def _header(path: Path, lines: list[str]) -> tuple[int, str, list[str]]:
    """Its line's number, the delimiter and the names. It is the last line like one before the numbers begin."""
    found = None
    for number, line in enumerate(lines[:_MOST_TITLE_LINES], start=1):
        if found and not _is_comment(line) and any(_NUMBER.fullmatch(_tidied(c)) for c in _cells(line, found[1])):
            break
        bare = line.lstrip("#% ") if _is_comment(line) else line  # NumPy makes its header a comment
        for delimiter in _DELIMITERS:
            names = _names(_cells(bare, delimiter))
            if "time" in names and len(list(filter(None, names))) > 1:
                if not (found and _is_comment(line) and not _is_comment(lines[found[0] - 1])):
                    found = number, delimiter, names
                break
    if not found:
        raise InputError(f"{path} has no header with a column called time; save it as CSV, with a line like time,x.")
    return found


def _is_comment(line: str) -> bool:
    return line.lstrip().startswith(("%", "//")) or bool(_COMMENT.match(" " + line.lstrip()))


def _cells(line: str, delimiter: str) -> list[str]:
    line = line.strip() if delimiter == " " else line
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]


def _names(cells: list[str]) -> list[str]:
    names = ["" if cell.startswith("Unnamed: ") else _UNIT.sub("", cell.strip("'")) for cell in cells]
    times = [name for name in names if _TIME.fullmatch(name)]
    times = [name for name in times if not _TEMPERATURE.match(name)] or times
    return ["time" if name in times else name for name in names]


def _tidied(cell: str) -> str:
    digits = _SPACED_GROUPS.sub("", cell.lower().strip("'=\"")).replace("−", "-")
    return re.sub(r"(?<=[0-9.])d(?=[-+]?[0-9]+$)", "e", digits)  # Fortran's exponent
