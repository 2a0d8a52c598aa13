"""Carry a whole probability density through nonlinear dynamics, unitarily, on MPI ranks.

The names in ``__all__`` are the public interface; the submodules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pkvn.errors import InputError, RunError, RunWarning

if TYPE_CHECKING:
    from pkvn.api import Simulation, run, sample
    from pkvn.case.reader import read_case
    from pkvn.case.schema import Case
    from pkvn.result import Result, load
    from pkvn.studies.compare import compare

__version__ = "1.2.0"
__all__ = [
    "Case",
    "InputError",
    "Result",
    "RunError",
    "RunWarning",
    "Simulation",
    "compare",
    "load",
    "read_case",
    "run",
    "sample",
]

# Loaded on first use: the command line must set thread counts before NumPy is imported.
_HOMES = {
    "Case": "case.schema",
    "Result": "result",
    "Simulation": "api",
    "compare": "studies.compare",
    "load": "result",
    "read_case": "case.reader",
    "run": "api",
    "sample": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pkvn' has no attribute {name!r}")
    try:
        return getattr(import_module(f"pkvn.{_HOMES[name]}"), name)
    except Exception as failure:
        if advice := import_module("pkvn.runtime.libraries").import_failure(failure):
            raise ImportError(str(advice)) from None
        raise


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
