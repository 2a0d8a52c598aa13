"""A recursive-descent parser for expressions and conditions. Nothing is ever evaluated as code."""

import math
from collections.abc import Callable, Mapping
from typing import NoReturn

from pkvn.errors import InputError, suggest
from pkvn.models.expression import COMPARISONS, FUNCTIONS, TIME, Node, combine, number
from pkvn.models.tokens import Token, spelt_out, tokenize

MAX_LENGTH = 20_000
MAX_DEPTH = 32
MAX_DEGREE = 32
MAX_TERMS = 10_000


def parse(text: str, names: Mapping[str, Node], key: str, *, start: int = 0, conditions: bool = False) -> Node:
    """Parse ``text[start:]``. ``key`` says where the text came from, for error messages."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key} is {len(text):,} characters long; the limit is {MAX_LENGTH:,}.")
    parser = _Parser(text, names, key, start, conditions)
    node = parser.whole()
    if parser.token.kind != "end":
        parser.fail(f"unexpected '{parser.token.text}'")
    degree, terms = _expanded_size(node)
    if degree > MAX_DEGREE or terms > MAX_TERMS:
        raise InputError(
            f"{key} is too large when expanded: the limits are degree {MAX_DEGREE} and {MAX_TERMS:,} terms. "
            "Use smaller powers."
        )
    return node


def _expanded_size(node: Node) -> tuple[int, int]:
    """Upper bounds on the degree and the number of monomials; a function counts as one symbol."""
    if not node.args:
        return len(node.axes), 1
    degrees, counts = zip(*map(_expanded_size, node.args))
    if max(degrees) > MAX_DEGREE or max(counts) > MAX_TERMS:
        return max(degrees), max(counts)
    if node.op == "+":
        degree, terms = max(degrees), sum(counts)
    elif node.op == "*":
        degree, terms = sum(degrees), math.prod(counts)
    elif node.op == "/":
        degree, terms = degrees[0], counts[0]
    elif node.whole_power is not None:
        degree = degrees[0] * node.whole_power
        terms = math.comb(counts[0] + node.whole_power - 1, node.whole_power)
    else:
        return 1, 1
    return degree, min(terms, math.comb(len(node.axes) + degree, degree))


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Node], key: str, start: int, conditions: bool) -> None:
        self.text, self.names, self.key, self.conditions = text, names, key, conditions
        self.tokens = tokenize(text, start)
        self.token = next(self.tokens)
        self.depth = 0

    def fail(self, problem: str, token: Token | None = None) -> NoReturn:
        position = (token or self.token).position
        first = max(0, position - 60)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[first : position + 40])
        raise InputError(f"{self.key}: {problem}\n    {excerpt}\n    {' ' * (position - first)}^")

    def advance(self) -> Token:
        token, self.token = self.token, next(self.tokens, self.token)
        return token

    def take(self, *symbols: str) -> Token | None:
        return self.advance() if self.token.kind == "symbol" and self.token.text in symbols else None

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.deepen()
        node = rule()
        self.depth -= 1
        return node

    def deepen(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self.fail(f"nested more than {MAX_DEPTH} deep; flatten the expression")

    def folded(self, node: Node, token: Token) -> Node:
        if not node.is_constant or node.is_condition:
            return node
        value = float(node(()))
        if not math.isfinite(value):
            self.fail("this is too large or undefined; constants must be finite, below 1e308", token)
        return number(value)

    def whole(self) -> Node:
        return self.either() if self.conditions else self.sum()

    def joined(self, word: str, rule: Callable[[], Node]) -> Node:
        parts = [rule()]
        while self.take(word):
            parts.append(rule())
        return combine(word, parts)

    def either(self) -> Node:
        return self.joined("or", lambda: self.joined("and", self.negation))

    def negation(self) -> Node:
        if self.take("not"):
            return Node("not", (self.nested(self.negation),))
        left, links = self.sum(), []
        while token := self.take(*COMPARISONS):
            right = self.sum()
            links.append(Node(token.text, (left, right)))
            left = right
        return combine("and", links) if links else left

    def sum(self) -> Node:
        first, terms = self.token, [self.product()]
        while self.token.text in ("+", "-"):
            terms.append(self.product())
        return self.folded(combine("+", terms), first)

    def product(self) -> Node:
        first, factors, divisors = self.token, [self.signed()], []
        while True:
            if self.take("/"):
                divisors.append(self.signed())
            elif self.take("*") or self.token.kind in ("name", "number") or self.token.text == "(":
                factors.append(self.signed())
            else:
                break
        node = combine("*", factors)
        return self.folded(Node("/", (node, combine("*", divisors))) if divisors else node, first)

    def signed(self) -> Node:
        first, negative = self.token, False
        while sign := self.take("+", "-"):
            negative ^= sign.text == "-"
        node = self.power()
        return self.folded(Node("*", (number(-1), node)), first) if negative else node

    def power(self) -> Node:
        base = self.atom()
        if not (caret := self.take("^")):
            return base
        exponent = self.nested(self.signed)
        if base.axes and exponent.op == "number" and abs(exponent.value) > MAX_DEGREE:
            self.fail(f"the exponent is too large; the limit is {MAX_DEGREE}", caret)
        return self.folded(Node("^", (base, exponent)), caret)

    def atom(self) -> Node:
        token = self.advance()
        if token.kind == "number":
            # PySINDy writes a constant as "2.5 1"; any other pair of numbers is a slip.
            if self.token.kind == "number" and self.token.text != "1":
                self.fail("two numbers in a row; put an operator between them")
            return self.folded(number(float(token.text)), token)
        if token.kind == "name":
            return self.call(token) if token.text in FUNCTIONS and self.take("(") else self.lookup(token)
        if token.text == "(":
            return self.closed(self.nested(self.whole))
        self.fail("expected a number, a name or '(' here", token)

    def closed(self, node: Node) -> Node:
        if not self.take(")"):
            self.fail("expected ')' here")
        return node

    def call(self, name: Token) -> Node:
        args = [self.nested(self.whole)]
        while self.take(","):
            args.append(self.nested(self.whole))
        if (len(args) > 1) != (name.text in ("min", "max")):
            self.fail(f"{name.text} takes {'one argument' if len(args) > 1 else 'two or more arguments'}", name)
        return self.folded(self.closed(Node(name.text, tuple(args))), name)

    def lookup(self, token: Token) -> Node:
        if token.text in self.names:
            return self.names[token.text]
        for name, node in [*self.names.items(), ("pi", number(math.pi))]:
            if spelt_out(name) == spelt_out(token.text):
                return node
        if token.text in FUNCTIONS:
            self.fail(f"the function {token.text} needs brackets, as in {token.text}(x)", token)
        if token.text == "t":
            return TIME
        if self.token.text == "(" and len(token.text) > 1:
            self.fail(f"unknown name '{token.text}'; {suggest(token.text, [*self.names, *FUNCTIONS])}", token)
        hint = suggest(token.text, self.names)
        self.fail(f"unknown name '{token.text}'; {hint} Constants go under [model.parameters].", token)
