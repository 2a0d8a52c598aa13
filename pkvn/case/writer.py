"""A case, written back as TOML."""

import json
import re
from collections.abc import Mapping
from typing import Any


def as_toml(data: Mapping[str, Any]) -> str:
    """One line a key, where the libraries would give each number of a list its own."""
    parts = [_pairs({key: value for key, value in data.items() if not isinstance(value, dict | list)}, "\n")]
    parts += [f"[{name}]\n" + _pairs(keys, "\n") for name, keys in data.items() if isinstance(keys, dict) and keys]
    parts += [
        f"[[{name}]]\n" + _pairs(keys, "\n") for name, each in data.items() if isinstance(each, list) for keys in each
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def _pairs(table: Mapping[str, Any], separator: str) -> str:
    return separator.join(
        f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"
        for key, value in table.items()
    )


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {_pairs(value, ', ')} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
