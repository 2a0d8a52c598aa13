"""From a file, a bundled name or a dictionary, plus overrides, to a validated case."""

import json
import os
import re
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from pkvn.case.decoding import read_text
from pkvn.case.input_files import inline_inputs
from pkvn.case.measurement_files import inline_measurements
from pkvn.case.model_parts import inline_arrays
from pkvn.case.schema import Case, Provenance, kind_of
from pkvn.case.validation_errors import describe_failure
from pkvn.errors import InputError, RunWarning, suggest

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

DEFAULT_CASE = "ns-triad"
CaseSource = str | os.PathLike[str] | Mapping[str, Any] | Case


def read_case(source: CaseSource = DEFAULT_CASE, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and validate a case. It starts no MPI.

    Args:
        source: The path of a TOML file, a bundled case's name, a dictionary of the same keys, or a `Case`.
        overrides: Dotted keys with the values to give them; None removes a key.

    Returns:
        The case, with its defaults filled in.

    Raises:
        InputError: The source cannot be read, or a key is unknown, missing or has an unfit value.

    Example:
        >>> case = pkvn.read_case("ns-triad", {"grid.points": 32})
        >>> case.grid.points, case.time.end
        ([32], 0.5)
    """
    folder, provenance = Path(), Provenance()
    if isinstance(source, Case):
        data, provenance = source.model_dump(exclude_none=True), source._provenance
        # Keys that were left unset stay so, for another frame's defaults or for an accuracy to choose.
        for section in ("grid", "time", "solver", "output"):
            data[section] = getattr(source, section).model_dump(exclude_unset=True, exclude_none=True)
    elif isinstance(source, Mapping):
        data = _plain(source)
    else:
        path = locate(os.fspath(source))
        written, is_guessed = _parse(path)
        data, folder = {"name": path.stem, **written}, path.parent
        provenance = _about_encoding(path, written) if is_guessed else provenance
    for key, value in (overrides or {}).items():
        _override(data, key, _plain(value))
    if isinstance(data.get("model"), dict) and "inputs" in data["model"]:
        data["model"]["inputs"] = inline_inputs(data["model"]["inputs"], folder, overrides or {})
    if isinstance(data.get("model"), dict) and kind_of(data["model"]) == "quadratic":
        inline_arrays(data["model"], folder, overrides or {})
    if "measurements" in data:
        is_overridden = any(key.startswith("measurements") for key in overrides or {})
        data["measurements"] = inline_measurements(data["measurements"], Path() if is_overridden else folder)
    try:
        case = Case.model_validate(data)
    except ValidationError as failure:
        raise InputError(" ".join([describe_failure(failure), *(f"Also, {w}" for w in provenance.warnings)])) from None
    case._provenance = provenance
    return case


def file_warnings(case: Case) -> tuple[RunWarning, ...]:
    return case._provenance.warnings


def bundled() -> dict[str, Path]:
    return {path.stem: path for path in sorted((Path(__file__).parent / "bundled").glob("*.toml"))}


def locate(name: str) -> Path:
    if os.path.exists(name) and not os.path.isdir(name):
        return Path(name)
    cases = bundled()
    if name.lower() in cases:
        return cases[name.lower()]
    raise InputError(f"'{name}' is neither a case file nor a bundled case; {suggest(name, cases)}")


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Turn ``section.key=VALUE`` words into overrides. VALUE is TOML, or else a bare word."""
    overrides = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key or not text:
            raise InputError(f"--set needs section.key=VALUE, as in grid.points=32; got '{setting}'.")
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            if text[0] in "[{":
                raise InputError(f"--set {key}: '{text[:60]}' is not a valid TOML list or table.") from None
            overrides[key] = text
    return overrides


def _about_encoding(path: Path, written: dict[str, Any]) -> Provenance:
    """A guess matters only for letters outside the comments."""
    if not (
        word := re.search(r'[^"]{0,30}[^\x00-\x7f][^"]{0,30}', json.dumps(written, ensure_ascii=False, default=str))
    ):
        return Provenance()
    message = f"{path.name} is not in UTF-8, so Windows-1252 (Latin-1) was assumed, which reads '{word[0]}'; "
    return Provenance((RunWarning(message + "if that is garbled, save the file as UTF-8.", code="encoding-assumed"),))


def _parse(path: Path) -> tuple[dict[str, Any], bool]:
    """With whether its encoding is a guess."""
    try:
        text, is_guessed = read_text(path)
        return tomllib.loads(text), is_guessed
    except InputError:
        raise
    except (ValueError, RecursionError) as failure:
        raise InputError(
            f"{path} is not valid TOML: {failure}. Text needs straight quotes and numbers a decimal point; "
            "'pkvn cases ns-triad' prints an example."
        ) from None


def _plain(value: Any) -> Any:
    """A deep copy with arrays and tuples as lists."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _override(data: dict[str, Any], key: str, value: Any) -> None:
    *parents, last = key.split(".")
    for parent in parents:
        data = data.setdefault(parent, {})
        if not isinstance(data, dict):
            raise InputError(f"cannot set {key}: '{parent}' is not a table; set it as a whole.")
    if value is None:
        data.pop(last, None)
    else:
        data[last] = value
