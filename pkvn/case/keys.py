"""Each key of a case with its default and its meaning, as the schema has them."""

import ast
import inspect
import json
from collections.abc import Iterator
from itertools import pairwise

from pkvn.case.schema import KEYS_OF_FILES, Case, Measurement, Model, Section


def described_keys(section: type[Section] = Case, prefix: str = "") -> Iterator[tuple[str, str, str]]:
    """pydantic can read such docstrings too, but would then do so in every run."""
    body = ast.parse(inspect.getsource(section)).body[0].body  # type: ignore[attr-defined]
    meanings = {
        ast.unparse(key.target): " ".join(ast.literal_eval(text.value).split())
        for key, text in pairwise(body)
        if isinstance(key, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    for name, key in section.model_fields.items():
        kind = Measurement if name == "measurements" else key.annotation
        if name in meanings:
            default = "" if key.is_required() or key.default in (None, {}) else json.dumps(key.default)
            yield prefix + name, default, meanings[name]
        elif type(kind) is type(Section):
            yield from described_keys(kind, f"{name}.")  # type: ignore[arg-type]
    more = {Model: KEYS_OF_FILES, Measurement: {"file": "A CSV file of readings."}}.get(section, {})
    yield from ((prefix + name, "", meaning) for name, meaning in more.items())
