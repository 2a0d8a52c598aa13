"""Lines of equations as people and their tools write them: comments, continuations and left sides."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from pkvn.case.schema import MOST_MODES
from pkvn.errors import InputError
from pkvn.models import functions
from pkvn.models.parser import MAX_LENGTH
from pkvn.models.tokens import NAME, normal, tokenize

_COMMENT = re.compile(r"#=.*?=#|(?:[#%]|(?<![^\s;])!(?!=)|!(?= ?[A-Za-z])).*")
_AFTER_DOTS = re.compile(r"(?<=\.\.\.).*")  # MATLAB ignores it
_GOES_ON = re.compile(r"(?:\.\.\.|&|\\)[ \t]*(?:\n\s*&?|\Z)")
_INDEX = r"[(\[] (\d{1,9}) (?:, [1:])? [)\]]"
_STATE = rf"({NAME}) (?:\( t \)|{_INDEX})?"
# A space stands for any white space. The groups are the name and its index: y(2) is y2.
_LEFT_SIDES = [
    re.compile(pattern.replace(" ", r"\s*"))
    for pattern in (
        rf"\(? {_STATE} \)? ['′’´] (?:\( t \))?",
        rf"d \(? {_STATE} \)? / d t",
        rf"d / d t \(? {_STATE} \)?",
        rf"(?:D|der|Differential \( t (?:, 1)? \)) \( {_STATE} \)",
        rf"(?:diff|Derivative) \( {_STATE} , t \)",
        rf"({NAME}?)(?:_?dot|_prime|ˍt) (?:\( t \)|{_INDEX})?",
        rf"[dD]({NAME}?)_?(?:dt|DT) (?:{_INDEX})?",
        rf"d({NAME}) {_INDEX}",
        rf"d {_STATE}",
    )
]
_INDEXED, _DIFFERENTIAL = _LEFT_SIDES[-2:]  # dx(1) is a rate in MATLAB, and dx is only ever a differential
_EQUALS = re.compile(r"==|=|~")
_COLUMN = re.compile(rf"\s*(d{NAME}|{NAME}dot)\s*=\s*\[(.*)\][\s;]*", re.DOTALL)
_SYMPY = re.compile(r"(\s*Eq\s*\()(\s*Derivative\s*\(.{1,200}?,\s*t\s*\)\s*),(.*)\)[\s,]*", re.DOTALL)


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


def read_equations(lines: Sequence[str]) -> list[Equation]:
    found, places = dict[str, Equation](), dict[str, tuple[str, int]]()
    for key, text, remainders in _statements(lines):
        if match := _SYMPY.fullmatch(text):
            text = f"{match[2]} ={match[3]}"
        vector, index, start, form = _left_side(text, key)
        name = vector + index
        if index:
            places[name] = vector, int(index)
        if name in found:
            raise InputError(f"{key} is a second equation for {name}; keep one.")
        found[name] = Equation(
            key, name, text, start, remainders, form in (_INDEXED, _DIFFERENTIAL), form is _DIFFERENTIAL
        )
        if len(found) > MOST_MODES:
            raise InputError(f"model.equations has over {MOST_MODES} equations, which is the limit; use fewer modes.")
    if not found:
        raise InputError("model.equations holds only comments; add a line such as x' = -x.")
    if len(places) == len(found) and len({vector for vector, _ in places.values()}) == 1:
        return sorted(found.values(), key=lambda equation: places[equation.name])  # as the start's lists will be
    return list(found.values())


def check_comments(equation: Equation, names: Mapping[str, object]) -> None:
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


def _left_side(text: str, key: str) -> tuple[str, str, int, re.Pattern[str]]:
    """The name, its index if it has one, where the right side begins, and the form that it has."""
    if equals := _EQUALS.search(text, 0, 200):
        left = " ".join(text[: equals.start()].split())
        for spelling in (left, unicodedata.normalize("NFD", left).replace("\u0307", "_dot")):  # a dotted letter
            for pattern in _LEFT_SIDES:
                if match := pattern.fullmatch(spelling):
                    return normal(match[1]), match[2] or "", equals.end(), pattern
    raise InputError(f'{key} must begin like x\' = or dx/dt =, not "{text.strip()[:40]}".')
