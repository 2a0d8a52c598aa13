"""A recursive-descent parser for expressions and conditions. Nothing is ever evaluated as code."""

import math
import re
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import replace
from typing import NoReturn, TypeVar

from pkvn.errors import InputError, suggest
from pkvn.models import functions
from pkvn.models.expression import COMPARISONS, TIME, Node, combine, number
from pkvn.models.tokens import WIENER, Token, rate_at, rate_name, spelt_out, splits, tokenize

T = TypeVar("T")
MAX_LENGTH = 20_000
MAX_DEPTH = 32
MAX_DEGREE = 32
MAX_TERMS = 10_000
MAX_SIZE = 50_000
_MOST_LEVELS = 150  # of a tree with its terms put in; Python's recursion allows several times that
_SECOND_ORDER = "for x'', give x' = v and an equation for dv"
CLOCK = "<t>"
"""Among the names, what t stands for. Without it, t counts from 0."""
HELPER = "helper"
"""The operation of a name that takes arguments. Its own are its formula, and what stands in that for each of them."""
_EXPONENT = re.compile(r"([dDf])([-+−]?)([0-9]+)(?![\w.])")  # Fortran's and MATLAB's, and Julia's
_KIND = re.compile(r"_(?:[0-9]+|[a-z]p|real[0-9]+|rk)\b", re.IGNORECASE)  # as in Fortran's 0.5_dp
_OF_TIME = re.compile(r"\s*\(\s*t\s*\)")
_INDEX = re.compile(r"\(\s*([0-9]{1,9})\s*(?:,\s*[1:]\s*)?\)|\[\s*([0-9]{1,9})\s*\]")


def parse(
    text: str,
    names: Mapping[str, Node],
    key: str,
    *,
    start: int = 0,
    conditions: bool = False,
    doubts: list[str] | None = None,
    exact_names: bool = False,
) -> Node:
    """Parse ``text[start:]``. ``key`` says where the text came from, for messages.

    Warnings about text that another tool would read otherwise are added to ``doubts``.
    With ``exact_names``, p(1) is never taken for p1.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(f"{key} is {len(text):,} characters long; the limit is {MAX_LENGTH:,}.")
    parser = _Parser(text, names, key, start, exact_names)
    node = parser.either() if conditions else parser.sum()
    last = parser.take(";", ",") or parser.token
    if last.text in COMPARISONS:
        parser.fail("put a comparison in brackets, as in (t > 1); it is 1 where it holds, and 0 elsewhere", last)
    if parser.token.kind != "end":
        parser.fail(f"unexpected '{last.text}'", last)
    if doubts is not None:
        doubts += list(dict.fromkeys(parser.doubts))[:3]
    if node.size > MAX_SIZE or node.depth > _MOST_LEVELS:
        raise InputError(f"{key} is too large with its named terms put in; nest them less deeply.")
    degree, terms = _expanded_size(node)
    if degree > MAX_DEGREE or terms > MAX_TERMS:
        raise InputError(
            f"{key} is too large when expanded: the limits are degree {MAX_DEGREE} and {MAX_TERMS:,} terms. "
            "Use smaller powers."
        )
    return node


def names_in(text: str, start: int, known: Container[str], exact: bool) -> Iterator[str]:
    """Those that `parse` may look up: as they stand, and unless ``exact``, with an index or as a rate."""
    for token in (token for token in tokenize(text, start) if token.kind == "name"):
        yield token.text
        if not exact and token.text not in known and (index := _INDEX.match(text, token.end)):
            yield token.text + (index[1] or index[2])
        yield from () if exact else (rate_name(name, order) for name, order, _ in rate_at(text, token.position))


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
    def __init__(self, text: str, names: Mapping[str, Node], key: str, start: int, exact_names: bool) -> None:
        self.text, self.key, self.exact_names = text, key, exact_names
        self.names, self.time = dict(names), names.get(CLOCK, TIME)
        self.names.pop(CLOCK, None)
        self.has_rates = any(name.endswith("_dot") for name in names)
        self.depth = 0
        self.doubts: list[str] = []
        self.seek(start)

    def seek(self, position: int) -> None:
        self.tokens, self.last_end = tokenize(self.text, position), position
        self.token = next(self.tokens)

    def since(self, token: Token) -> str:
        """The text from a token to the last one that was taken."""
        return " ".join(self.text[token.position : self.last_end].split())[-60:]

    def ambiguous(self, token: Token, first: str, second: str) -> NoReturn:
        self.fail(f"'{self.since(token)}' has two readings: {first}, or {second}", token)

    def fail(self, problem: str, token: Token | None = None) -> NoReturn:
        position = (token or self.token).position
        first = max(0, position - 60)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[first : position + 40])
        raise InputError(f"{self.key}: {problem}\n    {excerpt}\n    {' ' * (position - first)}^")

    def advance(self) -> Token:
        token, self.token = self.token, next(self.tokens, self.token)
        self.last_end = token.end
        return token

    def take(self, *symbols: str) -> Token | None:
        return self.advance() if self.token.kind == "symbol" and self.token.text in symbols else None

    def nested(self, rule: Callable[[], T]) -> T:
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
        first, factors, divisors, slash = self.token, [self.fraction()], [], None
        while True:
            if token := self.take("/"):
                divisors.append(self.fraction())
            elif self.take("*"):
                factors.append(self.fraction())
            elif self.token.kind in ("name", "number") or self.token.text == "(":
                is_tight = self.token.position == self.last_end or spelt_out(self.token.text) == "pi"
                factor, before = self.token, self.since(slash or first)
                factors.append(self.fraction())
                if slash and is_tight:
                    self.doubts.append(
                        f"{self.key}: in '{self.since(slash)}', {self.since(factor)} multiplies, and only "
                        f"{before[1:].strip()} divides; Julia and most papers divide by both. Add brackets or a '*'."
                    )
            else:
                break
            slash = token
        node = combine("*", factors)
        return self.folded(Node("/", (node, combine("*", divisors))) if divisors else node, first)

    def fraction(self) -> Node:
        """Julia's 1//3."""
        node = self.signed()
        if not (slashes := self.take("//")):
            return node
        parts = node, self.signed()
        if not all(part.op == "number" and part.value.is_integer() for part in parts):
            self.fail("'//' stands only between whole numbers, as in 1//3; write '/' to divide", slashes)
        return self.folded(Node("/", parts), slashes)

    def signed(self) -> Node:
        first, negative = self.token, False
        while sign := self.take("+", "-"):
            negative ^= sign.text == "-"
        node = self.power()
        return self.folded(Node("*", (number(-1), node)), first) if negative else node

    def power(self) -> Node:
        first, (*leading, base) = self.token, self.atoms()
        if caret := self.take("^"):
            exponent = self.nested(self.signed)
            if re.fullmatch(r"\.?\^[-+\s]*[\w.]+\s*\.?\^.*", self.since(caret)):
                self.doubts.append(
                    f"{self.key}: '{self.since(first)}' is read from the right, as a^(b^c), where MATLAB reads "
                    "(a^b)^c. Add brackets."
                )
            base = self.raised(base, exponent, caret)
        return combine("*", [*leading, base])

    def raised(self, base: Node, exponent: Node, token: Token) -> Node:
        if base.axes and exponent.op == "number" and abs(exponent.value) > MAX_DEGREE:
            self.fail(f"the exponent is too large; the limit is {MAX_DEGREE}", token)
        return self.folded(Node("^", (base, exponent)), token)

    def atoms(self) -> list[Node]:
        """One, or the several of x0x1."""
        token = self.advance()
        if token.kind == "number":
            node = self.literal(token)
            # PySINDy writes a constant as "2.5 1"; any other pair of numbers is a slip.
            if self.token.kind == "number" and self.token.text != "1":
                self.fail("two numbers in a row; put an operator between them")
            return [node]
        if token.kind == "name":
            if rate := self.rate(token):
                return [rate]
            if (helper := self.known(token.text)) and helper.op == HELPER:
                return [self.applied(helper, token)]
            is_free = token.text in functions.RESERVED or self.known(token.text) is None
            return (
                [self.call(token)]
                if is_free and functions.builders(token.text) and self.take("(")
                else self.named(token)
            )
        if token.text == "(":
            return [self.closed(self.nested(self.either))]
        self.fail("expected a number, a name or '(' here", token)

    def literal(self, token: Token) -> Node:
        digits, is_plain = token.text, self.text[token.position].isascii() and "e" not in token.text.lower()
        if is_plain and (suffix := _EXPONENT.match(self.text, token.end)):
            letter, sign, power = suffix.groups()
            name, as_number = letter if sign else letter + power, f"{digits}e{sign.replace('−', '-')}{power}"
            if name not in self.names:
                digits = as_number
                self.seek(suffix.end())
            elif sign and letter != "f":
                self.seek(suffix.end())
                self.ambiguous(
                    token, f"the number {as_number}", f"{digits}*{letter} {sign} {power}; write one of those"
                )
            else:
                self.doubts.append(
                    f"{self.key}: '{digits}{suffix[0]}' is read with {name} as a factor, where other languages read "
                    f"the number {as_number}. Write {digits}*{name}, or that number."
                )
        if (kind := _KIND.match(self.text, self.last_end)) and kind[0] not in self.names:
            self.seek(kind.end())
        return self.folded(number(float(digits)), token)

    def closed(self, node: Node) -> Node:
        if self.token.text in ("=", "!"):
            self.fail("a comparison is <, <=, > or >=; for an instant, give a short window, as in (1 < t < 1.01)")
        if not self.take(")"):
            self.fail("expected ')' here")
        return node

    def arguments(self) -> list[Node]:
        args = [self.nested(self.either)]
        while self.take(","):
            args.append(self.nested(self.either))
        return args

    def rate(self, token: Token) -> Node | None:
        """Such as x', where an equation for x'' has made that a variable."""
        for variable, order, end in rate_at(self.text, token.position) if self.has_rates else ():
            is_free = token.text == variable or token.text not in self.names
            if is_free and (node := self.names.get(rate_name(variable, order))):
                self.seek(end)
                return node
        return None

    def applied(self, helper: Node, name: Token) -> Node:
        formula, *places = helper.args
        if self.take("("):
            args = self.arguments()
            self.closed(formula)
        else:
            args = [self.time] if places == [self.time] else []
        if len(args) != len(places):
            self.fail(f"{name.text} takes {len(places)} argument{'s' * (len(places) > 1)}, in brackets", name)
        values = {(place.op, place.value): arg for place, arg in zip(places, args)}

        def put_in(node: Node) -> Node:
            if not node.args:
                return values.get((node.op, node.value), node)
            found = replace(node, args=tuple(map(put_in, node.args)))
            if node.signal and found.args != node.args:
                self.fail(f"the input {node.signal.name} is known only at the time t; shift its table instead", name)
            return self.raised(found.args[0], found.args[1], name) if node.op == "^" else self.folded(found, name)

        if (node := put_in(formula)).size > MAX_SIZE or node.depth > _MOST_LEVELS:
            self.fail("these functions are nested too deeply; flatten the expression", name)
        return node

    def call(self, name: Token) -> Node:
        args, builders = self.arguments(), functions.builders(name.text)
        if not (build := builders.get(len(args)) or (builders.get(functions.MANY) if len(args) > 1 else None)):
            counts = {1: "one argument", 2: "two arguments", functions.MANY: "two or more arguments"}
            self.fail(f"{name.text} takes {' or '.join(map(counts.__getitem__, builders))}", name)
        node = self.closed(build(*args))
        if node.size > MAX_SIZE:
            self.fail("these functions are nested too deeply; flatten the expression", name)
        return self.raised(node.args[0], node.args[1], name) if node.op == "^" else self.folded(node, name)

    def known(self, word: str) -> Node | None:
        if word in self.names:
            return self.names[word]
        spelt = spelt_out(word)
        return next((node for name, node in self.names.items() if spelt_out(name) == spelt), None)

    def named(self, token: Token) -> list[Node]:
        word = token.text
        if (node := self.known(word)) is not None:
            return [self.with_arguments(token, node)]
        if spelt_out(word) in ("pi", "Pi", "PI", "M_PI"):
            return [number(math.pi)]
        if self.text[token.position] == "ℯ" and word == "e":
            return [number(math.e)]
        if word == "t":
            return [self.time]
        index = None if self.exact_names else _INDEX.match(self.text, token.end)
        if index and (node := self.known(word + (index[1] or index[2]))) is not None:
            self.seek(index.end())
            return [node]
        return self.joined_names(token) or self.unknown(token)

    def with_arguments(self, token: Token, node: Node) -> Node:
        """A bracket after a name multiplies it, unless that is how other tools write a state, an index or a delay."""
        word, of_time = token.text, _OF_TIME.match(self.text, token.end)
        if of_time and "t" in self.names:
            self.doubts.append(
                f"{self.key}: {word}(t) is read as {word}*t, as the case has its own t. Write that, or {word}."
            )
        elif of_time:
            self.seek(of_time.end())
            if node.is_constant:
                self.ambiguous(token, f"{word}*t", f"{word} at the time t, which is just {word}; write one of those")
        elif index := _INDEX.match(self.text, token.end):
            self.seek(index.end())
            place = index[1] or index[2]
            self.ambiguous(
                token,
                f"{word}*{place}",
                f"entry {place} of a vector {word}; write the product, or that entry's own name",
            )
        elif (
            not node.is_constant and "t" not in self.names and re.compile(r"\(\s*t\s*[-+]").match(self.text, token.end)
        ):
            self.nested(self.atoms)
            self.ambiguous(
                token, f"{word} times the bracket", f"{word} at another time, which is not supported; write the '*'"
            )
        return node

    def joined_names(self, token: Token) -> list[Node]:
        """Only variables are found in one, so that a forgotten parameter is not taken for a product of others."""
        readings = splits(token.text, [name for name, node in self.names.items() if node.op == "axis"])
        if len(readings) > 1:
            self.ambiguous(token, "*".join(readings[0]), "*".join(readings[1]) + "; write one of those")
        if readings and not all(name[-1].isdigit() for name in readings[0]):
            product = "*".join(readings[0])
            self.doubts.append(
                f"{self.key}: {token.text} is not defined, and is read as {product}. Write that if it is."
            )
        return [self.names[name] for reading in readings for name in reading]

    def unknown(self, token: Token) -> NoReturn:
        word = token.text
        if word in functions.RESERVED:
            self.fail(f"the function {word} needs brackets, as in {word}(x)", token)
        if WIENER.fullmatch(word) and self.key.startswith("model.equations"):
            self.fail(
                "write an equation with noise in differentials, as in dx = (1 - x) dt + 0.5 dW; " + _SECOND_ORDER, token
            )
        if any(variable in self.names for variable, _, _ in rate_at(self.text, token.position)):
            self.fail(f"unknown name '{word}'; a rate can be used only where it is a variable or a named term", token)
        if word in ("e", "E"):
            self.fail(
                f"unknown name '{word}'; write exp(1) for Euler's number, or put it under [model.parameters].", token
            )
        if self.token.text == "(" and len(word) > 1:
            self.fail(f"unknown name '{word}'; {suggest(word, [*self.names, *functions.NAMES])}", token)
        product = splits(word, list(self.names))
        hint = f"if it is a product, write {'*'.join(product[0])}." if product else suggest(word, self.names)
        self.fail(f"unknown name '{word}'; {hint} Constants go under [model.parameters].", token)
