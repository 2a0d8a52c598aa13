"""An expression tree as text that reads back to the same tree's values."""

from collections.abc import Sequence

from pkvn.case.values import PYTHON_FUNCTION
from pkvn.models.expression import Node

_SUM, _PRODUCT, _POWER, _ATOM = range(4)


def show(node: Node, names: Sequence[str]) -> str:
    return _text(node, names)[0]


def _within(level: int, node: Node, names: Sequence[str]) -> str:
    text, binding = _text(node, names)
    return text if binding >= level else f"({text})"


def _text(node: Node, names: Sequence[str]) -> tuple[str, int]:
    """With how tightly it binds. A leading minus binds as a sum does."""
    if node.op == "number":
        return f"{node.value + 0.0:.15g}", _SUM if node.value < 0 else _ATOM
    if node.op in ("axis", "time"):
        return names[int(node.value)] if node.op == "axis" else "t", _ATOM
    if node.op == "python":
        return PYTHON_FUNCTION, _ATOM
    if node.signal:
        return f"{node.signal.name}(t)", _ATOM
    if node.op == "not":
        return f"(not {_within(_ATOM, node.args[0], names)})", _ATOM
    if node.is_condition:
        return "(" + f" {node.op} ".join(show(arg, names) for arg in node.args) + ")", _ATOM
    if node.op == "+":
        first, *rest = (show(arg, names) for arg in node.args)
        return first + "".join(f" - {term[1:]}" if term[0] == "-" else f" + {term}" for term in rest), _SUM
    if node.op == "*":
        coefficient, factors = _factors(node)
        parts = [f"{abs(coefficient):.15g}"] * (abs(coefficient) != 1 or not factors)
        text = "*".join(
            parts + [_within(_POWER if len(factors) + len(parts) > 1 else _PRODUCT, f, names) for f in factors]
        )
        return (f"-{text}", _SUM) if coefficient < 0 else (text, _PRODUCT)
    if node.op == "/":
        top, binding = _text(node.args[0], names)
        top, binding = (f"({top})", _PRODUCT) if node.args[0].op == "+" else (top, min(binding, _PRODUCT))
        return f"{top}/{_within(_POWER, node.args[1], names)}", binding
    if node.op == "^":
        return "^".join(_within(_ATOM, arg, names) for arg in node.args), _POWER
    return f"{node.op}({', '.join(show(arg, names) for arg in node.args)})", _ATOM


def _factors(node: Node) -> tuple[float, list[Node]]:
    if node.op == "number":
        return node.value, []
    if node.op != "*":
        return 1.0, [node]
    coefficient, factors = 1.0, []
    for part, more in map(_factors, node.args):
        coefficient *= part
        factors += more
    return coefficient, factors
