"""One sentence, with the key and the fix, out of a failed validation."""

from typing import Any

from pydantic import BaseModel, ValidationError

from pkvn.case.schema import KEYS_OF_FILES, Bump, Case, Measurement, Samples
from pkvn.errors import suggest

_SECTIONS: dict[str, type[BaseModel]] = {
    name: info.annotation
    for name, info in Case.model_fields.items()
    if isinstance(info.annotation, type) and "model_fields" in dir(info.annotation)
}
_NEEDS = {
    "finite_number": "must be a finite number",
    "float_parsing": "must be a number",
    "float_type": "must be a number",
    "int_parsing": "must be a whole number",
    "int_from_float": "must be a whole number",
    "int_type": "must be a whole number",
    "list_type": "must be a list in square brackets",
    "model_type": "must be a table of keys",
    "dict_type": "must be a table of keys",
    "string_type": "must be text in quotes",
    "bool_parsing": "must be true or false",
}


def describe_failure(failure: ValidationError) -> str:
    # A misspelt key also shows up as a missing one; the misspelling is the cause.
    error = min(failure.errors(), key=lambda e: e["type"] != "extra_forbidden")
    if error["type"] == "extra_forbidden":
        return _unknown_key(error["loc"])
    key = _key(error["loc"])
    if error["type"] == "missing":
        return f"{key} is missing; add it ('pkvn cases ns-triad' prints a whole case)."
    if error["type"] == "value_error":
        return f"{key}: " * bool(key) + str(error["ctx"]["error"])
    if error["type"] in ("too_short", "too_long"):
        limits = error["ctx"]
        wanted = f"at least {limits['min_length']}" if "min_length" in limits else limits["max_length"]
        return f"{key} has {len(error['input'])} values but needs {wanted}."
    need = _NEEDS.get(error["type"], error["msg"].replace("Input should", "must"))
    return f"{key} {need}, not {repr(error['input'])[:60]}."


def _key(location: tuple[Any, ...]) -> str:
    # pydantic adds the name of a union's branch, such as "list[...]", to the path.
    parts = [part for part in location if "[" not in str(part) and part != "str"]
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts).lstrip(".")


def _unknown_key(location: tuple[Any, ...]) -> str:
    *parents, word = location
    if "measurements" in parents:
        return f"unknown key {_key(location)}; {suggest(str(word), [*Measurement.model_fields, 'file'])}"
    if "inputs" in parents:
        return f"unknown key {_key(location)}; {suggest(str(word), [*Samples.model_fields, 'file', 'column'])}"
    section = Bump if "mixture" in parents else _SECTIONS[parents[0]] if parents else Case
    homes = [name for name, other in _SECTIONS.items() if word in other.model_fields]
    homes.sort(key=lambda name: name != "grid")  # bounds are usually the grid's
    if homes:
        return f"unknown key {_key(location)}; did you mean '{homes[0]}.{word}'?"
    known = [*section.model_fields, *(KEYS_OF_FILES if parents == ["model"] else ())]
    if word in KEYS_OF_FILES and word in known:
        return f"model.{word} belongs to a model that is given as arrays; remove it."
    return f"unknown key {_key(location)}; {suggest(str(word), [key for key in known if key != 'doubts'])}"
