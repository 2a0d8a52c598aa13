"""Typed or pasted mathematics as tokens, each with its place in the text."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from pkvn.errors import InputError, suggest

_LONGEST_JOINED = 200
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*"
PRIMES = "'′’´"
WIENER = re.compile(r"d[WB](?:[0-9]*(?:_t)?|_\w+)|dW[a-z]")
_SPELLINGS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∗", "*"),
    **dict.fromkeys("÷∕", "/"),
    "**": "^",
    **{f".{sign}": sign for sign in "^*/+-("},  # element by element, in MATLAB and Julia
    "≤": "<=",
    "≥": ">=",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<superscript>⁻?[{_SUPERSCRIPTS}]+)|(?:(?:np|numpy|math|sp|sympy)\.)?(?P<name>{NAME})"
    r"|(?P<symbol>\*\*|//|\.[-+*/^(]|<=|>=|&&|\|\||[^\s\u200b])"
)


def spaced_patterns(*patterns: str) -> list[re.Pattern[str]]:
    """In which a space stands for any white space, or none."""
    return [re.compile(pattern.replace(" ", r"\s*")) for pattern in patterns]


# How a rate is written on a right side.
_RATES = spaced_patterns(
    rf"({NAME})(?:\( t \))?([{PRIMES}″]+)(?:\( t \))?",
    rf"d({NAME})() / dt\b",
    rf"(?:D|der) \( ({NAME})() (?:\( t \))? \)",
    rf"(?:diff|Derivative) \( ({NAME})() (?:\( t \))? , t \)",
    rf"({NAME}?)()(?:dot|\u0307)(?!\w)",
)


class Token(NamedTuple):
    kind: str
    text: str
    position: int
    end: int


def tokenize(text: str, start: int = 0) -> Iterator[Token]:
    for match in _TOKEN.finditer(text, start):
        kind, place = match.lastgroup or "", match.span()
        word = match[kind]
        if kind == "superscript":
            yield Token("symbol", "^", *place)
        if kind in ("superscript", "number"):
            yield Token("number", normal(word).replace("−", "-"), *place)
        elif kind == "name" and word not in ("and", "or", "not"):
            yield Token("name", normal(word), *place)
        else:
            yield Token("symbol", _SPELLINGS.get(word, word), *place)
    yield Token("end", "", len(text), len(text))


def rate_name(variable: str, order: int) -> str:
    """Of the variable that an equation of higher order adds: x_dot, x_ddot and so on."""
    return f"{variable}_{'d' * order}ot" if order else variable


def count_primes(marks: str) -> int:
    return len(marks) + marks.count("″") + marks.count('"')


def rate_at(text: str, position: int) -> Iterator[tuple[str, int, int]]:
    """The ways in which a rate may be written here: its variable, its order, and where it ends."""
    if len(parts := unicodedata.normalize("NFD", text[position])) == 2 and parts[1] == "\u0307":  # a dotted letter
        yield parts[0], 1, position + 1
    for pattern in _RATES:
        if match := pattern.match(text, position):
            yield normal(match[1]), count_primes(match[2]) or 1, match.end()


def normal(name: str) -> str:
    """One spelling for look-alikes: subscript digits, the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def mode_of(name: str, variables: Sequence[str], where: str = "") -> int:
    if normal(str(name)) not in variables:
        raise InputError(f"{where}the model has no variable '{name}'; {suggest(str(name), variables)}")
    return variables.index(normal(name))


def splits(word: str, names: Sequence[str]) -> list[list[str]]:
    """Up to two ways to cut a word into names."""
    ways: dict[int, list[list[str]]] = {0: [[]]}
    for cut in range(min(len(word), _LONGEST_JOINED)):
        for name in names if cut in ways else ():
            if name and word.startswith(name, cut):
                longer = [*ways.get(cut + len(name), []), *([*way, name] for way in ways[cut])]
                ways[cut + len(name)] = longer[:2]
    return ways.get(len(word), [])


@lru_cache(maxsize=4096)
def spelt_out(name: str) -> str:
    """Greek letters as their names, so that σ in an equation finds the parameter ``sigma``."""

    def spell(letter: str) -> str:
        words = unicodedata.name(letter, "").split()
        if words[:1] != ["GREEK"]:
            return letter
        word = words[-1].lower().replace("lamda", "lambda")
        return word.title() if letter.isupper() else word

    return "".join(map(spell, name))
