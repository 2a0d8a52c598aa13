"""A model that is given as arrays: mass f = constant + linear a + ... + input_matrix u + bilinear (u kron a)."""

from collections.abc import Sequence

import numpy as np

from pkvn.case.schema import Model
from pkvn.case.tensors import DEGREES, shapes_of
from pkvn.errors import InputError
from pkvn.models.expression import Node, Polynomial, axis, combine, number

_WORST_CONDITION = 1e12  # of a mass matrix; four digits are left


def polynomials_of(model: Model) -> list[Polynomial]:
    parts = {key: np.asarray(part, float) for key in DEGREES if (part := getattr(model, key)) is not None}
    modes = len(next(iter(parts.values())))
    for key, array in parts.items():
        if array.shape != (shape := shapes_of(key, modes)[0]):
            raise InputError(f"model.{key} has shape {array.shape}; {modes} modes need {shape}.")
    parts.pop("mass", None)
    polynomials: list[Polynomial] = [{} for _ in range(modes)]
    for array in (_over_mass(model, each) for each in parts.values()):
        for j, *axes in (map(int, place) for place in np.argwhere(array)):
            monomial = tuple(sorted(axes))
            polynomials[j][monomial] = polynomials[j].get(monomial, 0.0) + float(array[(j, *axes)])
    return polynomials


def driving_terms(model: Model, inputs: Sequence[Node], modes: int) -> list[Node]:
    """What the inputs add to each component."""
    terms: list[list[Node]] = [[] for _ in range(modes)]
    factors: dict[str, list[tuple[Node, ...]]] = {
        "input_matrix": [(u,) for u in inputs],
        "bilinear": [(u, axis(j)) for u in inputs for j in range(modes)],
    }
    for key, columns in factors.items():
        if (given := getattr(model, key)) is None:
            continue
        if (matrix := np.asarray(given, float)).shape != (modes, len(columns)):
            raise InputError(
                f"model.{key} has shape {matrix.shape}, where {modes} modes and the inputs "
                f"{', '.join(model.inputs or ())} need {modes, len(columns)}; give model.inputs one for each of the "
                "model's, in its order."
            )
        for (row, column), coefficient in np.ndenumerate(_over_mass(model, matrix)):
            terms[row] += [Node("*", (number(coefficient), *columns[column]))] * bool(coefficient)
    return [combine("+", row) for row in terms]


def _over_mass(model: Model, array: np.ndarray) -> np.ndarray:
    if model.mass is None:
        return array
    rows = np.abs(mass := np.asarray(model.mass, float)).max(axis=1, keepdims=True)
    if not rows.all() or np.linalg.cond(mass / rows) > _WORST_CONDITION:
        raise InputError("model.mass is singular, so some modes obey constraints; eliminate those from the model.")
    return np.linalg.solve(mass, array.reshape(len(mass), -1)).reshape(array.shape)
