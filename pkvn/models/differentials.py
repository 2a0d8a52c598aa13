"""The right side of a stochastic equation, such as (x - x^3) dt + 0.7 dW, as its drift and its noise."""

import re
from collections.abc import Mapping

from pkvn.errors import InputError
from pkvn.models.equations import Equation
from pkvn.models.expression import Node, axis, combine, number
from pkvn.models.parser import parse
from pkvn.models.tokens import WIENER, tokenize

DRIFT = "dt"
_INDEX = re.compile(r"\(\s*([0-9]{1,9})\s*\)|\[\s*([0-9]{1,9})\s*\]")


def coefficients(equation: Equation, names: Mapping[str, Node], doubts: list[str]) -> dict[str, Node]:
    """Of dt, and of each Wiener process by its name. An equation for a rate has only the first."""
    words = list(dict.fromkeys(_differentials(equation, names))) if equation.may_be_differential else []
    if words and DRIFT in names:
        raise InputError(f"{equation.key} is written with differentials, so nothing may be called dt; rename that.")
    first = 1 + max((j for node in names.values() for j in node.axes), default=0)
    marks = {word: axis(first + index) for index, word in enumerate(words)}
    node = parse(equation.text, {**names, **marks}, equation.key, start=equation.start, doubts=doubts)
    if not words and (node == number(0) or not equation.must_be_differential):
        return {DRIFT: node}
    if not words:
        raise InputError(f"{equation.key} must begin like x' = or dx/dt =, or else end each term with dt or dW.")
    found = dict[str, list[Node]]()
    for mode, term in _linear_terms(node, first, equation.key):
        found.setdefault(re.sub(r"_t$|_(?=[0-9])", "", words[mode - first]), []).append(term)  # dW_1 is dW1
    return {DRIFT: number(0), **{word: combine("+", terms) for word, terms in found.items()}}


def _differentials(equation: Equation, names: Mapping[str, Node]) -> list[str]:
    found = []
    for token in tokenize(equation.text, equation.start):
        if token.kind == "name" and token.text not in names and token.text[1:] not in names:
            if token.text == DRIFT:
                found.append(DRIFT)
            elif WIENER.fullmatch(token.text):
                index = _INDEX.match(equation.text, token.end)
                found.append(token.text + (index[1] or index[2] if index else ""))
    return found


def _linear_terms(node: Node, first: int, key: str) -> list[tuple[int, Node]]:
    """Each differential's mode, which is ``first`` or more, with a factor of it."""
    if node.op == "axis" and node.value >= first:
        return [(int(node.value), number(1))]
    if node.op == "+":
        return [term for arg in node.args if arg != number(0) for term in _linear_terms(arg, first, key)]
    holders = [index for index, arg in enumerate(node.args) if max(arg.axes, default=0) >= first]
    if not (len(holders) == 1 and (node.op == "*" or (node.op == "/" and holders == [0]))):
        raise InputError(
            f"{key}: every term needs one factor dt or dW, as in dx = (1 - x) dt + 0.5 dW; bracket the drift."
        )
    (index,) = holders
    found = []
    for mode, inner in _linear_terms(node.args[index], first, key):
        args = [*node.args[:index], *([inner] * (node.op == "/" or inner != number(1))), *node.args[index + 1 :]]
        term = combine(node.op, args)
        found.append((mode, number(float(term(()))) if term.is_constant else term))
    return found
