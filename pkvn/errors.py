"""The two failures that every rank raises together."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input or set-up. The message names the cause and the fix. Exit status 2."""


class RunError(RuntimeError):
    """A failure on the way, such as a step that did not converge or a full disk. Exit status 1."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else all of them."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"did you mean '{by_lower[close[0]]}'?"
    return "choose from " + ", ".join(by_lower.values()) + "." if by_lower else "none is defined."
