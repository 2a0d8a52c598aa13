"""The named distributions that a single variable may begin with, and the keys that each takes."""

from typing import Any

from pydantic import ConfigDict, TypeAdapter

from pkvn.errors import suggest

_KEYS = {
    "normal": ("mean", "sigma"),
    "uniform": ("low", "high"),
    "lognormal": ("median", "sigma"),
    "gamma": ("shape", "scale"),
    "beta": ("a", "b", "low", "high"),
    "triangular": ("low", "mode", "high"),
}
_DEFAULTS = {"beta": {"low": 0.0, "high": 1.0}}
_POSITIVE = ("median", "sigma", "shape", "scale", "a", "b")
_SPELLINGS = {"gaussian": "normal", "norm": "normal", "lognorm": "lognormal", "triang": "triangular"}
_NUMBERS = TypeAdapter(dict[str, float], config=ConfigDict(allow_inf_nan=False))


def checked(given: Any) -> Any:
    """A table with its defaults, or else one of SciPy's distributions as it is. Raises ``ValueError``."""
    if not isinstance(given, dict):
        return _of_scipy(given)
    word = str(given.get("kind", "")).strip().lower().replace("-", "").replace("_", "")
    if (kind := _SPELLINGS.get(word, word)) not in _KEYS:
        raise ValueError(f"{f'the kind {word!r} is not known' if word else 'kind is missing'}; {suggest(word, _KEYS)}")
    keys = {**_DEFAULTS.get(kind, {}), **{key: value for key, value in given.items() if key != "kind"}}
    if keys.keys() != set(_KEYS[kind]):
        raise ValueError(f"a {kind} distribution takes {', '.join(_KEYS[kind])}; found {', '.join(keys) or 'none'}")
    keys = _NUMBERS.validate_python({key: keys[key] for key in _KEYS[kind]})
    for key, value in keys.items():
        if key in _POSITIVE and not value > 0:
            raise ValueError(f"its {key} must be positive, not {value:g}")
    if "low" in keys and not (
        keys["low"] < keys["high"] and keys["low"] <= keys.get("mode", keys["low"]) <= keys["high"]
    ):
        raise ValueError("low must be below high" + ", with the mode between them" * ("mode" in keys))
    return {"kind": kind, **keys}


def _of_scipy(given: Any) -> Any:
    """A normal or a uniform one becomes a table, as the solver treats those exactly."""
    if not (hasattr(given, "pdf") and (hasattr(given, "ppf") or hasattr(given, "icdf"))):
        raise ValueError(
            'needs a table such as { kind = "lognormal", median = 0.5, sigma = 0.25 } or, from Python, a frozen '
            "continuous distribution of one variable from scipy.stats"
        )
    kind = type(getattr(given, "dist", None)).__name__
    if kind == "norm_gen":
        return checked({"kind": "normal", "mean": given.mean(), "sigma": given.std()})
    if kind == "uniform_gen":
        return checked({"kind": "uniform", **dict(zip(_KEYS["uniform"], given.support()))})
    return given
