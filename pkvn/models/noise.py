"""A field's noise: da = f dt + sum over k of b_k dW_k, with the drift put into Stratonovich's form."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pkvn.case.schema import ITO, Model, Time
from pkvn.errors import InputError
from pkvn.models.differentiation import derivative
from pkvn.models.expression import Node, combine, degree, number
from pkvn.models.field import Field, calibrated
from pkvn.models.initial import per_axis
from pkvn.models.parser import parse
from pkvn.models.starts import Start
from pkvn.models.symbols import symbols
from pkvn.models.tokens import mode_of
from pkvn.models.user_functions import PROBES, UserFunction, call_with_time, time_parameter

MOST_PROCESSES = 500
_ZERO = number(0)
_DIFFERENCE = 1e-5  # of a width, along b


def with_noise(field: Field, model: Model, start: Start, time: Time, doubts: list[str]) -> Field:
    """``field`` has the noise of its equations already, and the drift as it was written."""
    if callable(model.noise):
        more = list(_of_function(model.noise, field.names, start, time))
    else:
        more = list(_of_entries(model, field.names, time, doubts))
    noise = tuple(each for each in (*field.noise, *more) if any(b != _ZERO for b in each.components))
    if len(noise) > MOST_PROCESSES:
        raise InputError(f"the model has {len(noise)} Wiener processes, and the limit is {MOST_PROCESSES}; use fewer.")
    field = replace(field, noise=noise)
    if not (varying := [each for each in noise if _varies_along_itself(each)]):
        return field
    field = replace(field, calculus=model.calculus)
    return _from_ito(field, varying, start) if model.calculus == ITO else field


def _of_entries(model: Model, names: tuple[str, ...], time: Time, doubts: list[str]) -> Iterator[Field]:
    given, table = model.noise or {}, symbols(names, model, time)
    entries = given if isinstance(given, dict) else dict(zip(names, per_axis(given, len(names), "model.noise")))  # type: ignore[arg-type]
    for name, value in entries.items():
        mode = mode_of(name, names, "model.noise: ")
        size = parse(value, table, f"model.noise.{name}", doubts=doubts) if isinstance(value, str) else number(value)
        yield Field(names, tuple(size if j == mode else _ZERO for j in range(len(names))))


def _of_function(given: Callable[..., Any], names: tuple[str, ...], start: Start, times: Time) -> Iterator[Field]:
    """It gives an amplitude for each variable, or a matrix with a column for each process."""
    modes, place = len(names), time_parameter(given)

    def call(points: np.ndarray, elapsed: float) -> Any:
        return call_with_time(given, place, points, times.absolute(elapsed))

    def column(k: int) -> Callable[[np.ndarray, float], Any]:
        if processes:
            return lambda points, time: [row[k] for row in call(points, time)]
        return lambda points, time: [row if j == k else 0.0 for j, row in enumerate(_rows(call(points, time), modes))]

    processes = _count_columns(call, start.sample(np.random.default_rng(0), PROBES)[0])
    for k in range(processes or modes):
        function = UserFunction(column(k), "model.noise", modes)
        components = [
            b if processes or j == k else _ZERO for j, b in enumerate(function.nodes(modes, place is not None))
        ]
        yield calibrated(Field(names, tuple(components), function=function), start, times.span)


def _rows(result: Any, modes: int) -> Any:
    """One number serves every variable."""
    return [result] * modes if np.isscalar(result) or (modes == 1 and len(result) != 1) else result


def _count_columns(call: Callable[[np.ndarray, float], Any], points: np.ndarray) -> int:
    """0 if it gives no matrix."""
    try:
        rows = list(_rows(call(points, 0.0), len(points)))
    except Exception:  # it takes one state at a time
        rows = list(_rows(call(points[:, 0], 0.0), len(points)))
    lengths = {len(row) for row in rows if isinstance(row, list | tuple) or np.ndim(row)} - {PROBES}
    if len(rows) != len(points) or len(lengths) > 1:
        raise InputError(
            f"model.noise must give an amplitude for each of the {len(points)} variables, or a matrix with that "
            "many rows and a column for each Wiener process."
        )
    if lengths == {1} and sum(np.ndim(row[0]) == 0 and row[0] != 0 for row in rows if np.ndim(row)) > 1:
        raise InputError(
            "model.noise gives one column of numbers, which may be one process that the variables share, or one each. "
            "Return a flat list for one each; for a shared one, add a second column of zeros."
        )
    return lengths.pop() if lengths else 0


def _varies_along_itself(column: Field) -> bool:
    """Whether (b . grad) b may not be zero, so that the two calculi differ."""
    return any(column.components[j] != _ZERO for b in column.components for j in b.axes)


def _from_ito(field: Field, varying: list[Field], start: Start) -> Field:
    """Less half of (b . grad) b for each process."""
    modes, written = range(len(field.names)), field.components
    if not (field.function or any(each.function for each in varying)):

        def corrections(i: int) -> Iterator[Node]:
            for b in (each.components for each in varying):
                for j in modes:
                    if b[j] != _ZERO and (slope := derivative(b[i], j)) != _ZERO:
                        # A product keeps a polynomial one. A chain is 0 where b is, though its slope be infinite.
                        op = "chain" if degree(slope) is None else "*"
                        yield Node("*", (number(-0.5), Node(op, (slope, b[j]))))

        components = tuple(combine("+", [written[i], *corrections(i)]) for i in modes)
        return replace(field, components=components, written=written)

    def drift(points: np.ndarray, time: float) -> np.ndarray:
        found = np.array(field(points, time))
        for each in varying:
            along = each(points, time)
            reach = _DIFFERENCE / np.maximum(np.abs(along / start.widths[:, None]).max(axis=0), 1e-100)
            found -= (each(points + reach * along, time) - each(points - reach * along, time)) / (4 * reach)
        return found

    function, has_time = UserFunction(drift, "model.noise", len(modes)), any(f.has_time for f in (field, *varying))
    function.pointwise = next((f.function.pointwise for f in (field, *varying) if f.function and f.is_pointwise), None)
    components = tuple(_ZERO if field.is_still(i) else f for i, f in enumerate(function.nodes(len(modes), has_time)))
    return replace(field, components=components, written=written, function=function)
