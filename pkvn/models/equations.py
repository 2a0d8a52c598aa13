"""Lines of equations as people and their tools write them: comments, continuations and left sides."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pkvn.case.schema import MOST_MODES
from pkvn.errors import InputError
from pkvn.models import functions
from pkvn.models.parser import MAX_LENGTH
from pkvn.models.tokens import NAME, PRIMES, WIENER, count_primes, normal, rate_name, spaced_patterns, tokenize

_COMMENT = re.compile(r"#=.*?=#|(?:[#%]|(?<![^\s;])!(?!=)|!(?= ?[A-Za-z])).*")
_AFTER_DOTS = re.compile(r"(?<=\.\.\.).*")  # MATLAB ignores it
_GOES_ON = re.compile(r"(?:\.\.\.|&|\\)[ \t]*(?:\n\s*&?|\Z)")
_INDEX = r"[(\[] (\d{1,9}) (?:, [1:])? [)\]]"
_STATE = rf"({NAME}) (?:\( t \)|{_INDEX})?"
# The groups are the name and its index: y(2) is y2.
_LEFT_SIDES = spaced_patterns(
    rf"\(? {_STATE} \)? [{PRIMES}] (?:\( t \))?",
    rf"d \(? {_STATE} \)? / d t",
    rf"d / d t \(? {_STATE} \)?",
    rf"(?:D|der|Differential \( t (?:, 1)? \)) \( {_STATE} \)",
    rf"(?:diff|Derivative) \( {_STATE} , t \)",
    rf"({NAME}?)(?:_?dot|_prime|ˍt) (?:\( t \)|{_INDEX})?",
    rf"[dD]({NAME}?)_?(?:dt|DT) (?:{_INDEX})?",
    rf"d({NAME}) {_INDEX}",
    rf"d {_STATE}",
)
_INDEXED, _DIFFERENTIAL = _LEFT_SIDES[-2:]  # dx(1) is a rate in MATLAB, and dx is only ever a differential
# The groups are the name and its order, as primes or as a number. Without one, it is the second.
_OF_TIME = rf"(?P<name>{NAME}) (?:\( t \))?"
_HIGHER_ORDERS = spaced_patterns(
    rf"\(? {_OF_TIME} \)? (?P<primes>[{PRIMES}]{{2,9}}|[″\"]) (?:\( t \))?",
    rf"d (?:\^|\*\*)? (?P<order>[2-9]) \(? {_OF_TIME} \)? / d t (?:\^|\*\*)? (?P=order)",
    rf"(?:diff|Derivative) \( {_OF_TIME} , \(? t , (?:t|(?P<order>[2-9])) \)? \)",
    rf"D \( D \( {_OF_TIME} \) \)",
    rf"(?P<name>{NAME})\u0308",
)
_DEFINITION = re.compile(rf"({NAME})\s*(?:\(\s*({NAME}(?:\s*,\s*{NAME})*)\s*\))?\s*:?")
_EQUALS = re.compile(r"==|=|~")
_COLUMN = re.compile(rf"\s*(d{NAME}|{NAME}dot)\s*=\s*\[(.*)\][\s;]*", re.DOTALL)
_SYMPY = re.compile(
    r"(\s*Eq\s*\()(\s*Derivative\s*\(.{1,200}?,\s*(?:t|t,\s*\w|\(t,\s*\d\))\s*\)\s*),(.*)\)[\s,]*", re.DOTALL
)


class Equation(NamedTuple):
    key: str
    name: str
    text: str
    start: int
    """Of the right side."""
    remainders: tuple[str, ...]
    """What follows a % that may be an operator and no comment."""
    may_be_differential: bool
    must_be_differential: bool


class Definition(NamedTuple):
    """A named term or, with arguments, a helper function."""

    key: str
    name: str
    text: str
    start: int = 0
    remainders: tuple[str, ...] = ()
    arguments: tuple[str, ...] = ()


def read_equations(lines: Sequence[str], parameters: Iterable[str]) -> tuple[list[Equation], list[Definition]]:
    found, places, definitions = dict[str, Equation](), dict[str, tuple[str, int]](), list[Definition]()
    statements = [(key, _without_eq(text), remainders) for key, text, remainders in _statements(lines)]
    used = {word for _, text, _ in statements for word in _names_after(text, text.find("=") + 1)} - {*parameters}
    for key, text, remainders in statements:
        if definition := _definition(key, text, remainders, used):
            definitions.append(definition)
            continue
        equations, place = _equations(key, text, remainders)
        for equation in equations:
            if found.setdefault(equation.name, equation) is not equation:
                raise InputError(f"{key} is a second equation for {equation.name}; keep one.")
        if place:
            places[equations[0].name] = place
        if len(found) > MOST_MODES:
            raise InputError(f"model.equations has over {MOST_MODES} equations, which is the limit; use fewer modes.")
    if definitions and not found:
        raise _no_rate(definitions[0].key, definitions[0].text)
    if not found:
        raise InputError("model.equations holds only comments; add a line such as x' = -x.")
    if len(places) == len(found) and len({vector for vector, _ in places.values()}) == 1:
        found = {name: found[name] for name in sorted(found, key=places.__getitem__)}  # as the start's lists are
    return list(found.values()), definitions


def check_comments(equation: Equation | Definition, names: Mapping[str, object]) -> None:
    for rest in equation.remainders:
        tokens = list(tokenize(rest))[:-1]
        words = [token.text for token in tokens if token.kind == "name"]
        is_known = all(word in names or word in ("pi", "π", "t") or functions.builders(word) for word in words)
        if is_known and any(token.kind != "symbol" for token in tokens):
            raise InputError(
                f"{equation.key}: '%{rest[:40]}' has two readings: a comment, or a remainder, which is not "
                "supported. If it is a comment, put ';' before it or begin it with '#'."
            )


def _statements(lines: Sequence[str]) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    begun, remainders, key = "", list[str](), ""
    for index, line in enumerate(lines):
        key = key if begun else f"model.equations[{index}]"
        if (length := len(begun) + len(line)) > MAX_LENGTH:
            raise InputError(f"{key} is {length:,} characters long; the limit is {MAX_LENGTH:,}.")
        for comment in _COMMENT.finditer(line):
            if comment[0][0] == "%" and line[: comment.start()].rstrip(" \t")[-1:] not in ("", ";", "\n"):
                remainders.append(comment[0][1:])
        bare = _COMMENT.sub(" ", _AFTER_DOTS.sub("", line)).rstrip()
        text = begun + " " + bare.lstrip().removeprefix("&") if begun else bare
        goes_on = bare.endswith(("...", "&", "\\")) or (bool(begun) and not bare)
        text = _GOES_ON.sub(" ", text)
        if (goes_on or text.count("[") > text.count("]")) and index + 1 < len(lines):
            begun = text if goes_on else f"{text};"
            continue
        if goes_on:
            raise InputError(f"{key} ends with a mark that continues it, but no line follows; finish it.")
        column = _COLUMN.fullmatch(text)
        for row, part in enumerate(filter(str.strip, (column[2] if column else text).split(";")), start=1):
            yield key, (f"{column[1]}({row}) = {part}" if column else part).rstrip(), tuple(remainders)
        begun, remainders = "", []


def _without_eq(text: str) -> str:
    return f"{match[2]} ={match[3]}" if (match := _SYMPY.fullmatch(text)) else text


def _names_after(text: str, start: int) -> set[str]:
    return {token.text for token in tokenize(text, start) if token.kind == "name"}


def _sides(text: str, key: str) -> tuple[str, int]:
    """The left side, and where the right one begins."""
    if not (equals := _EQUALS.search(text, 0, 200)):
        raise _no_rate(key, text)
    return " ".join(text[: equals.start()].split()), equals.end()


def _first_order(left: str) -> re.Match[str] | None:
    spellings = left, unicodedata.normalize("NFD", left).replace("\u0307", "_dot")  # a dotted letter
    return next(filter(None, (pattern.fullmatch(each) for each in spellings for pattern in _LEFT_SIDES)), None)


def _higher_order(left: str) -> re.Match[str] | None:
    plain = left.replace("²", "2").replace("³", "3")
    spellings = plain, unicodedata.normalize("NFD", plain)
    return next(filter(None, (pattern.fullmatch(each) for each in spellings for pattern in _HIGHER_ORDERS)), None)


def _definition(key: str, text: str, remainders: tuple[str, ...], used: set[str]) -> Definition | None:
    """``drag = ...`` might be the differential of rag. It is a term if it holds no dt or dW, and a line uses it."""
    left, start = _sides(text, key)
    if not (match := _DEFINITION.fullmatch(left)) or _higher_order(left):
        return None
    if rate := _first_order(left):
        has_differentials = any(word == "dt" or WIENER.fullmatch(word) for word in _names_after(text, start))
        is_term = normal(match[1]) in used and not has_differentials
        if not (rate.re is _DIFFERENTIAL and is_term):
            return None
    arguments = tuple(normal(word.strip()) for word in match[2].split(",")) if match[2] else ()
    if len(set(arguments)) < len(arguments):
        raise InputError(f"{key} names an argument twice; rename one.")
    return Definition(key, normal(match[1]), text, start, remainders, arguments)


def _equations(key: str, text: str, remainders: tuple[str, ...]) -> tuple[list[Equation], tuple[str, int] | None]:
    """One, with its vector and its index if it has them; or the several of an equation of higher order."""
    left, start = _sides(text, key)
    if match := _first_order(left):
        vector, index, forms = normal(match[1]), match[2] or "", (match.re is _INDEXED, match.re is _DIFFERENTIAL)
        equation = Equation(key, vector + index, text, start, remainders, any(forms), forms[1])
        return [equation], (vector, int(index)) if index else None
    if not (match := _higher_order(left)):
        raise _no_rate(key, text)
    parts = match.groupdict()
    order = count_primes(parts.get("primes") or "") or int(parts.get("order") or 2)
    *lower, highest = names = [rate_name(normal(parts["name"]), each) for each in range(order)]
    chain = [Equation(key, name, rate, 0, (), False, False) for name, rate in zip(lower, names[1:])]
    return [*chain, Equation(key, highest, text, start, remainders, False, False)], None


def _no_rate(key: str, text: str) -> InputError:
    hint = " The start goes under [initial]." * bool(re.match(rf"\s*{NAME}\s*\(\s*0\s*\)", text))
    hint += " Divide through by any factor of the rate." * bool(re.match(rf"\s*[\w.]+[ *]+{NAME}'+\s*=", text))
    return InputError(f'{key} must begin like x\' = or dx/dt =, not "{text.strip()[:40]}".{hint}')
