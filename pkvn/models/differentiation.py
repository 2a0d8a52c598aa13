"""Derivatives of expression trees."""

import math
from collections.abc import Callable

from pkvn.models.expression import RECIPROCALS, Node, combine, number, squared

_ZERO, _ONE = number(0), number(1)


def derivative(node: Node, mode: int) -> Node:
    """Along a mode, of a tree with no Python function in it. A jump counts for nothing."""
    if mode not in node.axes or node.is_condition or node.op == "sign":
        return _ZERO
    if node.op == "axis":
        return _ONE
    if node.op in ("min", "max") and len(node.args) > 2:
        return derivative(Node(node.op, (node.args[0], Node(node.op, node.args[1:]))), mode)
    terms = []
    for index, argument in enumerate(node.args):
        if (inner := derivative(argument, mode)) != _ZERO:
            outer = _partial(node, index)
            terms.append(outer if inner == _ONE else inner if outer == _ONE else Node("chain", (outer, inner)))
    return combine("+", terms)


def _partial(node: Node, index: int) -> Node:
    """The derivative of an operation with respect to one of its arguments."""
    op, first, last = node.op.replace("arc", "a"), node.args[0], node.args[-1]
    if op == "+" or len(node.args) == 1 and op in ("min", "max"):
        return _ONE
    if op in ("*", "chain"):
        return combine("*", node.args[:index] + node.args[index + 1 :])
    if op == "/":
        return _over(_minus(node), last) if index else _over(_ONE, last)
    if op == "^" and index:
        return Node("chain", (Node("log", (first,)), node))
    if op == "^":
        lowered = number(last.value - 1) if last.op == "number" else Node("+", (last, number(-1)))
        return Node("chain", (Node("^", (first, lowered)), last))
    if op == "atan2":
        return _over(_minus(first) if index else last, Node("+", (squared(first), squared(last))))
    if op in ("min", "max"):
        is_first = Node("<" if op == "min" else ">", (first, last))
        return Node("not", (is_first,)) if index else is_first
    if op in RECIPROCALS:
        return _minus(Node("*", (squared(node), _OF_FUNCTIONS[RECIPROCALS[op]](first))))
    return _OF_FUNCTIONS[op](first)


def _minus(x: Node) -> Node:
    return Node("*", (number(-1), x))


def _over(x: Node, y: Node) -> Node:
    return Node("/", (x, y))


def _one_plus(x: Node) -> Node:
    return Node("+", (_ONE, x))


def _inverse_root(x: Node) -> Node:
    return _over(_ONE, Node("sqrt", (x,)))


_OF_FUNCTIONS: dict[str, Callable[[Node], Node]] = {
    "sin": lambda x: Node("cos", (x,)),
    "cos": lambda x: _minus(Node("sin", (x,))),
    "tan": lambda x: squared(Node("sec", (x,))),
    "sinh": lambda x: Node("cosh", (x,)),
    "cosh": lambda x: Node("sinh", (x,)),
    "tanh": lambda x: squared(Node("sech", (x,))),
    "asin": lambda x: _inverse_root(_one_plus(_minus(squared(x)))),
    "acos": lambda x: _minus(_inverse_root(_one_plus(_minus(squared(x))))),
    "atan": lambda x: _over(_ONE, _one_plus(squared(x))),
    "asinh": lambda x: _inverse_root(_one_plus(squared(x))),
    "acosh": lambda x: _inverse_root(Node("+", (squared(x), number(-1)))),
    "atanh": lambda x: _over(_ONE, _one_plus(_minus(squared(x)))),
    "exp": lambda x: Node("exp", (x,)),
    "log": lambda x: _over(_ONE, x),
    "ln": lambda x: _over(_ONE, x),
    "log10": lambda x: _over(number(1 / math.log(10)), x),
    "sqrt": lambda x: _over(number(0.5), Node("sqrt", (x,))),
    "abs": lambda x: Node("sign", (x,)),
    "erf": lambda x: Node("*", (number(2 / math.sqrt(math.pi)), Node("exp", (_minus(squared(x)),)))),
}
