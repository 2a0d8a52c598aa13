"""Expression trees over the modes. They hold numbers and axis indices, never the user's text."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from pkvn.models.signals import Signal


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _reciprocal(function: Callable[..., Any], x: Any) -> Any:
    return 1 / function(x)


RECIPROCALS = {"sech": "cosh", "csch": "sinh", "coth": "tanh", "sec": "cos", "csc": "sin", "cot": "tan"}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in (*_TRIGONOMETRIC, "exp", "log", "log10", "sqrt", "abs")},
    **{prefix + name: getattr(np, f"arc{name}") for prefix in ("a", "arc") for name in _TRIGONOMETRIC},
    "ln": np.log,
    "erf": _erf,
    **{name: partial(_reciprocal, getattr(np, of)) for name, of in RECIPROCALS.items()},
    "sign": np.sign,
    "atan2": np.arctan2,
    "min": np.minimum,
    "max": np.maximum,
}
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
LOGIC: dict[str, Callable[..., Any]] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "*": np.multiply,
    "/": np.divide,
    "chain": lambda outer, inner: np.where(inner == 0, 0.0, outer * inner),
    **FUNCTIONS,
    **COMPARISONS,
    **LOGIC,
}

Polynomial = dict[tuple[int, ...], float]
"""The coefficient of each monomial, whose key lists its axes in order, with repeats."""


@dataclass(frozen=True)
class Node:
    """An operation on ``args``; or "time"; or "number", "axis" or "python", whose number or index is ``value``.

    A "time" adds its ``value``, the run's start, to the time that has elapsed. An "input" is its ``signal`` at the time
    that is its argument. A "staged" node is a function of its axes that changes from one stage of a step to the next.
    A "chain" is the product in the chain rule, which is 0 wherever its second factor is, as for sqrt(max(x, 0)).
    """

    op: str
    args: tuple["Node", ...] = ()
    value: float = 0.0
    function: Callable[..., Any] | None = None
    signal: Signal | None = None

    @cached_property
    def axes(self) -> frozenset[int]:
        if self.op == "axis":
            return frozenset([int(self.value)])
        return frozenset().union(*(arg.axes for arg in self.args))

    @cached_property
    def has_time(self) -> bool:
        return self.op == "time" or any(arg.has_time for arg in self.args)

    @cached_property
    def has_condition(self) -> bool:
        return self.is_condition or any(arg.has_condition for arg in self.args)

    @cached_property
    def size(self) -> float:
        """The operations that evaluating it takes; infinite if it calls a Python function."""
        return math.inf if self.function else 1 + sum(arg.size for arg in self.args)

    @cached_property
    def depth(self) -> int:
        return 1 + max((arg.depth for arg in self.args), default=0)

    @property
    def is_constant(self) -> bool:
        return not (self.axes or self.has_time)

    def at(self, time: float) -> "Node":
        """With t held at a value."""
        if self.op == "time":
            return number(self.value + time)
        return replace(self, args=tuple(arg.at(time) for arg in self.args)) if self.has_time else self

    @property
    def is_condition(self) -> bool:
        return self.op in COMPARISONS or self.op in LOGIC

    @property
    def whole_power(self) -> int | None:
        """n if this is ``base^n`` for a whole n >= 0."""
        if self.op == "^" and self.args[1].op == "number":
            exponent = self.args[1].value
            if exponent >= 0 and exponent == int(exponent):
                return int(exponent)
        return None

    def __call__(self, coordinates: Any, time: float | np.ndarray = 0.0) -> np.ndarray:
        """Evaluate with ``coordinates[j]`` as mode j. The arrays broadcast; conditions give 0 or 1."""
        with np.errstate(all="ignore"):
            return np.asarray(self._evaluate(coordinates, time), dtype=float)

    def _evaluate(self, coordinates: Any, time: float | np.ndarray) -> Any:
        if self.op == "number":
            return np.float64(self.value)
        if self.op == "axis":
            return coordinates[int(self.value)]
        if self.op == "time":
            return np.asarray(time + self.value if self.value else time, float)
        if self.op == "staged" and self.function:
            return self.function(coordinates)
        values = (arg._evaluate(coordinates, time) for arg in self.args)
        if self.signal:
            return self.signal(*values)
        if self.function is not None:
            *place, when = values  # a function's last argument is the time, or a number in its stead
            arrays = np.broadcast_arrays(*place)
            points = np.stack([array.ravel() for array in arrays])
            return self.function(points, float(np.max(when)))[int(self.value)].reshape(arrays[0].shape)
        if self.op == "^":
            base, exponent = values
            # pow() is many times slower than a few products.
            power = self.whole_power
            return reduce(np.multiply, [base] * power) if power and power <= 8 else np.power(base, exponent)
        operation = _OPERATIONS[self.op]
        result = operation(*values) if len(self.args) == 1 else reduce(operation, values)
        return result * 1.0 if self.is_condition else result


TIME = Node("time")


def number(value: float) -> Node:
    return Node("number", value=float(value))


def squared(node: Node) -> Node:
    return Node("^", (node, number(2)))


def axis(index: int) -> Node:
    return Node("axis", value=index)


def combine(op: str, args: Iterable[Node]) -> Node:
    """A sum or product, of any number of arguments."""
    items = tuple(args)
    if not items:
        return number(op == "*")
    return items[0] if len(items) == 1 else Node(op, items)


def walk(nodes: Iterable[Node]) -> Iterator[Node]:
    for node in nodes:
        yield node
        yield from walk(node.args)


def comparisons(node: Node) -> Iterator[Node]:
    if node.op in COMPARISONS:
        yield node
    else:
        for arg in node.args:
            yield from comparisons(arg)


def from_polynomial(polynomial: Polynomial) -> Node:
    terms = [combine("*", [number(c), *map(axis, axes)]) for axes, c in sorted(polynomial.items()) if c]
    return combine("+", terms)


def degree(node: Node) -> int | None:
    """A bound on the degree in the modes, at any time; None if the expression is no polynomial in them."""
    if not node.axes or node.op == "axis":
        return len(node.axes)
    parts = [found for found in map(degree, node.args) if found is not None]
    if len(parts) < len(node.args):
        return None
    if node.whole_power is not None:
        return parts[0] * node.whole_power
    if node.op == "/" and not node.args[1].axes:
        return parts[0]
    return {"+": max(parts), "*": sum(parts)}.get(node.op)


def to_polynomial(node: Node) -> Polynomial | None:
    """The expanded form, or None if the expression is no polynomial, or changes with time."""
    if node.has_time:
        return None
    if not node.axes:
        return {(): float(node(()))}
    if node.op == "axis":
        return {(int(node.value),): 1.0}
    args: Sequence[Node] = node.args
    if node.op == "/" and not args[1].axes:
        args = [args[0], Node("/", (number(1), args[1]))]
    elif node.whole_power is not None:
        args = [args[0]] * node.whole_power
    elif node.op not in ("+", "*"):
        return None
    result: Polynomial = {} if node.op == "+" else {(): 1.0}
    for arg in args:
        part = to_polynomial(arg)
        if part is None:
            return None
        terms = list(part.items())
        if node.op != "+":
            terms, result = [(tuple(sorted(a + b)), c * d) for a, c in result.items() for b, d in terms], {}
        for axes, coefficient in terms:
            result[axes] = result.get(axes, 0.0) + coefficient
    return {axes: c for axes, c in result.items() if c}
