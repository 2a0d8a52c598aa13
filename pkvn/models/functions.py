"""The names that other tools give to functions, and the functions that are written in terms of the basic ones."""

import math
from collections.abc import Callable

from pkvn.models.expression import FUNCTIONS, RECIPROCALS, Node, number, squared

Builder = Callable[..., Node]
MANY = -1


def _times(*factors: Node) -> Node:
    return Node("*", factors)


def _plus(value: float, node: Node) -> Node:
    return Node("+", (number(value), node))


def _inverse(node: Node) -> Node:
    return Node("/", (number(1), node))


def _basic(op: str) -> Builder:
    return lambda *args: Node(op, args)


def _of_inverse(op: str) -> Builder:
    return lambda x: Node(op, (_inverse(x),))


def _heaviside(x: Node, at_zero: Node | None = None) -> Node:
    if at_zero in (None, number(0.5)):
        return _times(number(0.5), _plus(1, _sign(x)))
    assert at_zero
    above, from_zero = (Node(op, (x, number(0))) for op in (">", ">="))
    return Node("+", (_times(_plus(1, _times(number(-1), at_zero)), above), _times(at_zero, from_zero)))


_sign, _abs, _power = _basic("sign"), _basic("abs"), _basic("^")
_BUILDERS: dict[str, dict[int, Builder]] = {
    **{name: {1: _basic(name)} for name in FUNCTIONS},
    **{prefix + name: {1: _of_inverse(f"a{of}")} for name, of in RECIPROCALS.items() for prefix in ("a", "arc")},
    "min": {MANY: _basic("min")},
    "max": {MANY: _basic("max")},
    "atan2": {2: _basic("atan2")},
    "atan": {1: _basic("atan"), 2: _basic("atan2")},
    # Fortran's sign(a, b) is |a| with the sign of b, and positive where b is 0.
    "sign": {1: _sign, 2: lambda a, b: _times(_abs(a), _sign(_plus(0.5, _sign(b))))},
    **{name: {1: lambda x: x} for name in ("dble", "real", "float")},
    "pow": {2: _power},
    "abs2": {1: squared},
    "inv": {1: _inverse},
    "hypot": {2: lambda a, b: Node("sqrt", (Node("+", (squared(a), squared(b))),))},
    "cbrt": {1: lambda x: _times(_sign(x), _power(_abs(x), number(1 / 3)))},
    "log2": {1: lambda x: _times(number(1 / math.log(2)), Node("log", (x,)))},
    "erfc": {1: lambda x: _plus(1, _times(number(-1), Node("erf", (x,))))},
    "heaviside": {1: _heaviside, 2: _heaviside},
}
_IN_FORTRAN = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "exp", "log", "log10")
_SPELLINGS = {
    **{f"d{name}": name for name in (*_IN_FORTRAN, "sqrt", "abs", "sign", "erf")},
    **{f"{prefix}{name}1": name for prefix in "ad" for name in ("min", "max")},
    **{"alog": "log", "alog10": "log10", "fabs": "abs", "sgn": "sign", "power": "pow", "arctan2": "atan2"},
    **{"minimum": "min", "maximum": "max"},
}
NAMES = tuple(_BUILDERS)
RESERVED = frozenset(FUNCTIONS) - {"csch", "coth", "sec", "csc", "cot", "sign", "atan2"}
"""Before a bracket, these are functions even in a case that has a parameter of the name. The rest give way."""


def builders(name: str) -> dict[int, Builder]:
    """By the number of arguments; none if the name is no function's."""
    return _BUILDERS.get(_SPELLINGS.get(name.lower(), name.lower()), {})
