"""A case's measurements, each as a time and the logarithm of a likelihood."""

import math
from bisect import bisect_right, insort
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from pkvn.case.reader import read_case
from pkvn.case.schema import Case, Measurement
from pkvn.errors import InputError
from pkvn.models.expression import Node, number
from pkvn.models.parser import parse
from pkvn.models.symbols import symbols


@dataclass(frozen=True, eq=False)
class Reading:
    given: Measurement
    formula: Node
    """Of what was measured; or the likelihood, if that is what was given."""
    time: float
    """Since the start."""

    def log_likelihood(self, coordinates: Any) -> np.ndarray:
        """-inf where it is 0 or undefined, and NaN where it is negative or infinite."""
        value, sigma = self.given.value, self.given.sigma
        with np.errstate(all="ignore"):
            if value is None or sigma is None:
                found = _logarithm(self.formula, coordinates, self.time)
                return np.where(found == np.inf, np.nan, found)
            misses = (self.formula(coordinates, self.time) - value) / sigma
            return np.fmax(-(misses**2) / 2, -np.inf) - math.log(sigma * math.sqrt(math.tau))

    def __str__(self) -> str:
        given = self.given
        what = f"{given.of[:40]} = {given.value:g} +- {given.sigma:g}" if given.of else "a likelihood"
        return f"the reading at t = {given.time:.12g} ({what})"


class Readings:
    """In the order in which they act. A run that is stepped by hand adds to them."""

    def __init__(self, readings: Iterable[Reading] = ()) -> None:
        self._all = sorted(readings, key=_time)
        self.axes = sorted({mode for reading in self._all for mode in reading.formula.axes})
        """On which any of them depends."""

    def __len__(self) -> int:
        return len(self._all)

    def __iter__(self) -> Iterator[Reading]:
        return iter(self._all)

    @property
    def formulas(self) -> list[Reading]:
        """The first reading with each formula."""
        return list({each.given.formula: each for each in reversed(self._all)}.values())

    def add(self, reading: Reading) -> None:
        insort(self._all, reading, key=_time)
        self.axes = sorted({*self.axes, *reading.formula.axes})

    def count(self, time: float) -> int:
        """Of those up to this time."""
        return bisect_right(self._all, time, key=_time)

    def due(self, done: int, time: float) -> list[Reading]:
        """Up to this time, after the first ``done``."""
        return self._all[done : self.count(time)]

    def next_time(self, time: float) -> float:
        """Of the first one after this; inf if there is none."""
        return self._all[index].time if (index := self.count(time)) < len(self._all) else math.inf


def readings_of(case: Case, variables: tuple[str, ...], doubts: list[str] | None = None) -> Readings:
    names = symbols(variables, case.model, case.time) if case.measurements else {}

    @cache
    def formula(key: str, text: str) -> Node:
        return formula_of(key, text, names, doubts)

    return Readings(Reading(each, formula(*each.formula), case.time.elapsed(each.time)) for each in case.measurements)


def reading_by_hand(case: Case, variables: tuple[str, ...], time: float, keys: Mapping[str, Any]) -> Reading:
    """It is checked as the case's own would be."""
    table = {"time": time, **{key: value for key, value in keys.items() if value is not None}}
    if isinstance(time, float) and 0 < time - case.time.end < 1e-12 * abs(case.time.end):  # as sums of steps are
        table["time"] = case.time.end
    (reading,) = readings_of(read_case(case, {"measurements": [table]}), variables)
    return reading


def formula_of(key: str, text: str, names: Mapping[str, Node], doubts: list[str] | None = None) -> Node:
    found = parse(text, names, f"measurements.{key}", conditions=True, doubts=doubts)
    if not found.axes:
        raise InputError(f"measurements.{key} is '{text[:40]}', which depends on no variable; name what was measured.")
    return found


def _time(reading: Reading) -> float:
    return reading.time


def _logarithm(node: Node, coordinates: Any, time: float) -> np.ndarray:
    """Through products and exponentials, so that a sharp likelihood does not underflow."""
    if node.op == "exp":
        return np.asarray(np.fmax(node.args[0](coordinates, time), -np.inf))
    is_product = node.op == "*" or (node.op == "/" and not node.args[1].axes)
    if is_product and (bells := [arg for arg in node.args[: 1 if node.op == "/" else None] if arg.op == "exp"]):
        rest = Node(node.op, tuple(number(1) if any(arg is bell for bell in bells) else arg for arg in node.args))
        return np.asarray(sum(_logarithm(each, coordinates, time) for each in (*bells, rest)))
    values = node(coordinates, time)
    return np.where(np.isnan(values), -np.inf, np.log(values))
