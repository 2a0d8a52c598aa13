"""Typed or pasted mathematics as tokens, each with its place in the text."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pkvn.errors import InputError, suggest

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
NAME = rf"[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*"
_SPELLINGS = {
    **dict.fromkeys("−–—‐‑", "-"),
    **dict.fromkeys("×·⋅∗", "*"),
    **dict.fromkeys("÷∕", "/"),
    "**": "^",
    "≤": "<=",
    "≥": ">=",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
}
_TOKEN = re.compile(
    rf"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<superscript>⁻?[{_SUPERSCRIPTS}]+)|(?P<name>{NAME})|(?P<symbol>\*\*|<=|>=|&&|\|\||[^\s\u200b])"
)


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def tokenize(text: str, start: int = 0) -> Iterator[Token]:
    for match in _TOKEN.finditer(text, start):
        kind, word, position = match.lastgroup or "", match.group(), match.start()
        if kind == "superscript":
            yield Token("symbol", "^", position)
        if kind in ("superscript", "number"):
            yield Token("number", normal(word).replace("−", "-"), position)
        elif kind == "name" and word not in ("and", "or", "not"):
            yield Token("name", normal(word), position)
        else:
            yield Token("symbol", _SPELLINGS.get(word, word), position)
    yield Token("end", "", len(text))


def normal(name: str) -> str:
    """One spelling for look-alikes: subscript digits, the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


def mode_of(name: str, variables: Sequence[str], where: str = "") -> int:
    if normal(str(name)) not in variables:
        raise InputError(f"{where}the model has no variable '{name}'; {suggest(str(name), variables)}")
    return variables.index(normal(name))


def spelt_out(name: str) -> str:
    """Greek letters as their names, so that σ in an equation finds the parameter ``sigma``."""

    def spell(letter: str) -> str:
        words = unicodedata.name(letter, "").split()
        if words[:1] != ["GREEK"]:
            return letter
        word = words[-1].lower().replace("lamda", "lambda")
        return word.title() if letter.isupper() else word

    return "".join(map(spell, name))
