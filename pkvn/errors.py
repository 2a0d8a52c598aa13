"""The two failures that every rank raises together, the warning, and how they are worded."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Literal

WarningCode = Literal[
    # The input
    "ambiguous-input",
    "encoding-assumed",
    "point-by-point",
    "field-jumps",
    "uncoupled-modes",
    "start-narrow",
    "start-rough",
    "start-jumps",
    "start-cut-off",
    "start-in-layer",
    "will-leave-box",
    # The whole density
    "under-resolved",
    "step-too-long",
    "wrong-from-start",
    "probability-lost",
    "layer-leaks",
    "wraps",
    "undeclared-angle",
    "box-nearly-empty",
    "inexact-steps",
    "untrusted",
    "abandoned",
    "accuracy-out-of-reach",
    "reading-absorbed",
    "reading-unresolved",
    "not-steady",
    # Sampling
    "paths-lost",
    "few-paths",
    "heavy-tails",
    "box-ignored",
    # Single numbers
    "moment-off",
    "moment-shifted-by-loss",
    "region-off",
    "region-shifted-by-loss",
    "region-empty",
    "observable-undefined",
    "loss-spurious",
    # The checks, the files and the machine
    "no-error-estimate",
    "not-audited",
    "damaged-checkpoint",
    "no-checkpoint",
    "function-unverified",
    "comparison-not-stored",
    "rank-count-unusable",
    "memory-limit",
    "oversubscribed",
]
"""docs/checking.md says what each means. Programs test for them, so none may change."""

ASK_THE_DOCTOR = "'pkvn doctor', started in the same way, says what to install or set."
_IN_PYTHON: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"--walltime (\d+)m": lambda match: f"walltime={60 * int(match[1])}",
    r"--out": "out folder",
    r"--walltime": "walltime",
    r"--(resume|overwrite)": r"\1=True",
    r"--engine (\w+)": r'solver.engine = "\1"',
    r"'pkvn (compare|sample)'": r"pkvn.\1",
    r"--(samples|accuracy) ([\d.e+-]*\d)": r"\1=\2",
}


class InputError(ValueError):
    """Bad input or set-up. The message names the cause and the fix. Exit status 2.

    Example:
        >>> pkvn.read_case("ns-traid")
        Traceback (most recent call last):
        pkvn.errors.InputError: 'ns-traid' is neither a case file nor a bundled case; did you mean 'ns-triad'?
    """


class BeyondReach(InputError):
    """No grid and no series can hold the case, though trajectories can answer it."""


class RunError(RuntimeError):
    """A failure on the way, such as a step that did not converge or a full disk. Exit status 1.

    Example:
        >>> model = {"kind": "function", "field": lambda a: 1 / 0}
        >>> pkvn.run(pkvn.read_case("ns-triad", {"model": model}))
        Traceback (most recent call last):
        pkvn.errors.RunError: ZeroDivisionError on rank 0...: division by zero
    """


class RunWarning(UserWarning):
    """A reason to doubt a result, with the change that would help. The summary's "warnings" has the same words.

    Args:
        args: The sentence.
        code: What kind of warning it is.

    Attributes:
        code: As in the summary's "warning_codes". The words may change between releases, and the code does not.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True) as caught:
        ...     warnings.simplefilter("always", pkvn.RunWarning)
        ...     summary = pkvn.run(pkvn.read_case("ns-triad", {"grid.points": 12, "time.end": 0}))
        >>> print(caught[0].message)
        the start is narrower than a cell...
        >>> caught[0].message.code
        'start-narrow'
    """

    def __init__(self, *args: object, code: WarningCode | None = None) -> None:
        super().__init__(*args)
        self.code = code


def as_plain_data(warnings: Iterable[RunWarning]) -> dict[str, list[str | None]]:
    found = list(warnings)
    return {"warnings": [str(each) for each in found], "warning_codes": [each.code for each in found]}


def for_python(message: str) -> str:
    """With the keyword arguments and functions that stand for the command line's flags and commands."""
    for pattern, replacement in _IN_PYTHON.items():
        message = re.sub(rf"(?<!\S){pattern}(?!\w)", replacement, message)
    return message


@contextmanager
def worded_for_python() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        error.args = (for_python(str(error)),)
        raise


def suggest(word: str, known: Iterable[str]) -> str:
    """The nearest known word as a question, or else all of them."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"did you mean '{by_lower[close[0]]}'?"
    return "choose from " + ", ".join(by_lower.values()) + "." if by_lower else "none is defined."
