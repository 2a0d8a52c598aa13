"""Galerkin truncations of the 2D Navier-Stokes, Euler and Hasegawa-Mima equations on cosine modes."""

from itertools import combinations, product

import numpy as np

from pkvn.case.schema import Model
from pkvn.errors import InputError
from pkvn.models.expression import Polynomial


def truncation(model: Model) -> tuple[list[Polynomial], np.ndarray]:
    """The components of f, and the weights q of the energy ``sum(q a^2) / 2``.

    Each m < n and u, v = +-1 with ``u k_m + v k_n + k_j = 0`` adds
    ``u v (k_m x k_n) (q_m - q_n) a_m a_n`` to f_j. A forcing that is given as an expression is left out.
    """
    k = np.array(model.wavevectors, dtype=float)
    closeness = 1e-12 * np.abs(k).max()  # wavevectors need not be whole numbers
    _check_distinct(k, closeness)
    forcing = [0.0 if isinstance(value, str) else value for value in model.forcing or [0.0] * len(k)]
    if len(forcing) != len(k):
        raise InputError(f"model.forcing has {len(forcing)} values; give one for each of the {len(k)} modes.")
    squared = (k**2).sum(axis=1)
    q = 1 / (squared + (model.kind == "hasegawa-mima"))
    f: list[Polynomial] = [{(): forcing[j], (j,): -(model.damping or 0.0) * squared[j]} for j in range(len(k))]
    for (m, n), u, v in product(combinations(range(len(k)), 2), (1, -1), (1, -1)):
        coupling = u * v * (k[m, 0] * k[n, 1] - k[m, 1] * k[n, 0]) * (q[m] - q[n])
        for j in np.flatnonzero(np.abs(u * k[m] + v * k[n] + k).max(axis=1) <= closeness):
            f[j][m, n] = f[j].get((m, n), 0.0) + coupling
    return f, q


def _check_distinct(k: np.ndarray, closeness: float) -> None:
    for j, vector in enumerate(k):
        if np.abs(vector).max() <= closeness:
            raise InputError(f"model.wavevectors[{j}] is zero, which is not a mode; remove it.")
    for m, n in combinations(range(len(k)), 2):
        if min(np.abs(k[m] - k[n]).max(), np.abs(k[m] + k[n]).max()) <= closeness:
            raise InputError(
                f"model.wavevectors[{n}] repeats model.wavevectors[{m}] (k and -k are one mode); remove one."
            )
