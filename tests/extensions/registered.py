"""The toys, with the one line that docs/architecture.md asks for each."""

from contextlib import contextmanager
from unittest import mock

from extensions.decay import Decay

import pkvn
from pkvn.case.engines import ENGINES, EngineEntry
from pkvn.solver import operators


@contextmanager
def toys():
    with (
        mock.patch.dict(ENGINES, taylor=EngineEntry("extensions.taylor.TaylorEngine", has_matrix=True)),
        mock.patch.object(operators, "OPERATORS", [*operators.OPERATORS[:-1], Decay, operators.Layer]),
    ):
        yield


def run(case, options):
    with toys():
        return pkvn.run(case, **options)
