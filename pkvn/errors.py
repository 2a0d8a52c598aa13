"""The two failures that every rank raises together."""

from collections.abc import Iterable
from difflib import get_close_matches

ASK_THE_DOCTOR = "'pkvn doctor', started in the same way, says what to install or set."


class InputError(ValueError):
    """Bad input or set-up. The message names the cause and the fix. Exit status 2.

    Example:
        >>> pkvn.read_case("ns-traid")
        Traceback (most recent call last):
        pkvn.errors.InputError: 'ns-traid' is neither a case file nor a bundled case; did you mean 'ns-triad'?
    """


class RunError(RuntimeError):
    """A failure on the way, such as a step that did not converge or a full disk. Exit status 1.

    Example:
        >>> model = {"kind": "function", "field": lambda a: 1 / 0}
        >>> pkvn.run(pkvn.read_case("ns-triad", {"model": model}))
        Traceback (most recent call last):
        pkvn.errors.RunError: ZeroDivisionError on rank 0...: division by zero
    """


def suggest(word: str, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else all of them."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"did you mean '{by_lower[close[0]]}'?"
    return "choose from " + ", ".join(by_lower.values()) + "." if by_lower else "none is defined."
