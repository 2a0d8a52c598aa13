"""The kinds of value that a case's keys take, each with the spellings that it forgives."""

from collections.abc import Callable, Collection
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer

from pkvn.errors import suggest

PYTHON_FUNCTION = "<Python function>"
MOST_COUNT = 10**15


def at_most(limit: int, what: str) -> BeforeValidator:
    def check(value: Any) -> Any:
        if isinstance(value, list | dict) and len(value) > limit:
            raise ValueError(f"there are {len(value):,} {what}, and the limit is {limit:,}; use fewer")
        return value

    return BeforeValidator(check)


def not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"needs a number, not {str(value).lower()}")
    return value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def one_of(words: Collection[str]) -> BeforeValidator:
    def check(value: Any) -> str:
        word = str(value).strip().lower().replace("_", "-").replace("ô", "o").replace("ō", "o")
        if word not in words:
            raise ValueError(f"'{value}' is not known; {suggest(word, words)}")
        return word

    return BeforeValidator(check)


def as_pairs(value: Any) -> Any:
    if isinstance(value, dict):
        return value
    pairs = as_list(value)
    return pairs if pairs and isinstance(pairs[0], list) else [pairs]


def not_a_lost_function(value: Any) -> Any:
    if isinstance(value, str) and value == PYTHON_FUNCTION:
        raise ValueError("this run used a Python function, which is not stored; write it as text, or pass it again")
    return value


def _function(value: Any) -> Any:
    if not callable(not_a_lost_function(value)):
        raise ValueError("must be a function, so it can only be given from Python")
    return value


stored_as_placeholder = PlainSerializer(lambda v: PYTHON_FUNCTION if callable(v) else v, when_used="json")

Number = Annotated[float, BeforeValidator(not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
Count = Annotated[int, BeforeValidator(not_boolean), Field(ge=0, le=MOST_COUNT)]
Pair = Annotated[list[Number], Field(min_length=2, max_length=2)]
Vector = Annotated[list[Number], BeforeValidator(as_list), Field(min_length=1)]
NumberOrText = Annotated[Number | str, Field(union_mode="left_to_right")]
Widths = Annotated[list[Annotated[Number, Field(ge=0)]], BeforeValidator(as_list), Field(min_length=1)]
Function = Annotated[Callable[..., Any], BeforeValidator(_function)]
