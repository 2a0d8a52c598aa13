"""Expressions at scattered points, as machine code. NumPy would spend most of its time between the operations."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache, reduce
from typing import TYPE_CHECKING

import numpy as np

from pkvn.models.dense import dense_part
from pkvn.models.expression import COMPARISONS, RECIPROCALS, Node

if TYPE_CHECKING:
    from pkvn.runtime.jit.builder import Kernel, Value

Rates = Callable[[np.ndarray, float | np.ndarray], np.ndarray]
"""From points (N, n), and one time or a time for each, to values (K, n)."""
_LANES = 4
_MOST_NODES = 20_000
_IN_LIBM = {"sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "log10", "erf", "atan2"}
_IN_LIBM |= {"asin", "acos", "atan", "asinh", "acosh", "atanh"}


@lru_cache(maxsize=16)
def evaluator(formulas: tuple[Node, ...]) -> Rates:
    """NumPy serves where a formula calls a Python function, which takes one time only, or is huge."""
    if split := dense_part(formulas):
        dense, rest = split[0], evaluator(split[1])
        return lambda points, time: dense(points) + rest(points, time)
    if sum(formula.size for formula in formulas) > _MOST_NODES:

        def by_numpy(points: np.ndarray, time: float | np.ndarray) -> np.ndarray:
            return np.array([np.broadcast_to(formula(points, time), points.shape[1:]) for formula in formulas])

        return by_numpy
    return CompiledRates(formulas)


class CompiledRates:
    def __init__(self, formulas: tuple[Node, ...]) -> None:
        from pkvn.runtime.jit.machine_code import address_of

        self._kernel, self._rows = _compile(formulas), len(formulas)
        self._has_time = any(formula.has_time for formula in formulas)
        self.address = address_of(self._kernel)
        """Of ``kernel(points, times, values, count)``, for other machine code to call."""

    def __call__(self, points: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        count = points.shape[1]
        if count < _LANES:
            padded = np.pad(np.vstack([points, np.full(count, time)]), ((0, 0), (0, _LANES)))
            return self(padded[:-1], padded[-1])[:, :count]
        points, values = np.ascontiguousarray(points, float), np.empty((self._rows, count))
        times = np.full(count, time, float) if self._has_time else values
        self._kernel(points.ctypes.data, times.ctypes.data, values.ctypes.data, count)
        return values


def is_compiled(formulas: tuple[Node, ...]) -> bool:
    """Whether `evaluator` makes machine code of all of them."""
    return sum(formula.size for formula in formulas) <= _MOST_NODES and not dense_part(formulas)


def _compile(formulas: tuple[Node, ...]) -> Callable[..., float]:
    from pkvn.runtime.jit.builder import Kernel

    k = Kernel("ptr", "ptr", "ptr", "i64", lanes=_LANES)
    points, times, values, count = k.parameters
    with k.loop(0, count, _LANES) as start:
        last = k.sub(count, _LANES)
        i = k.select("<", start, last, start, last)  # the last vector overlaps the one before

        def variable(mode: int) -> "Value":
            return k.read(k.at(points, k.add(k.mul(count, mode), i)), k.vector)

        for row, value in enumerate(emitted(k, formulas, variable, lambda: k.read(k.at(times, i), k.vector))):
            k.write(k.at(values, k.add(k.mul(count, row), i)), value)
    return k.compile()


def emitted(
    k: "Kernel", formulas: Sequence[Node], variable: Callable[[int], "Value"], time: Callable[[], "Value"]
) -> list["Value"]:
    """Their values in a kernel, as vectors."""

    @cache
    def emit(node: Node) -> "Value":
        if node.op == "number":
            return k.splat(node.value)
        if node.op == "time":
            return k.add(time(), node.value) if node.value else time()
        if node.op == "axis":
            return variable(int(node.value))
        if node.signal:
            return k.library(node.signal.kernel, emit(node.args[0]))
        return _operation(k, node, [emit(arg) for arg in node.args])

    return list(map(emit, formulas))


def _power(k: "Kernel", exponent: Node, base: "Value", value: "Value") -> "Value":
    """pow() is many times slower than a few products and a root."""
    halves = 2 * abs(exponent.value) if exponent.op == "number" else 0.0
    if not (0 < halves <= 16 and halves.is_integer()):
        return k.library("pow", base, value)
    found = reduce(k.mul, [base] * int(halves // 2) + ([k.intrinsic("sqrt", base)] if halves % 2 else []))
    return found if exponent.value > 0 else k.div(k.splat(1.0), found)


def _operation(k: "Kernel", node: Node, args: list["Value"]) -> "Value":
    op, first, one = {"ln": "log"}.get(node.op, node.op.replace("arc", "a")), args[0], k.splat(1.0)
    if op in ("+", "*", "/"):
        return reduce({"+": k.add, "*": k.mul, "/": k.div}[op], args)
    if op == "chain":
        return k.select("==", args[1], k.zero, k.zero, k.mul(*args))
    if op == "^":
        return _power(k, node.args[1], *args)
    if op in _IN_LIBM:
        return k.library(op, *args)
    if op in RECIPROCALS:
        return k.div(one, k.library(RECIPROCALS[op], first))
    if op in ("sqrt", "abs"):
        return k.intrinsic({"abs": "fabs"}.get(op, op), first)
    if op in ("min", "max"):  # NaN if either is, as in NumPy
        order = "<" if op == "min" else ">"
        return reduce(lambda a, b: k.select(order, a, b, a, k.select("==", a, a, b, a)), args)
    if op == "sign":
        return k.select(">", first, k.zero, one, k.select("<", first, k.zero, k.splat(-1.0), first))
    if op in COMPARISONS:
        return k.select(op, first, args[1], one, k.zero)
    falsehoods = [k.select("==", arg, k.zero, one, k.zero) for arg in args]
    if op == "and":
        return reduce(k.mul, [k.sub(one, each) for each in falsehoods])
    return {"not": falsehoods[0], "or": k.sub(one, reduce(k.mul, falsehoods))}[op]
