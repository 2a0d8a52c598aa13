"""The shapes in which the parts of a polynomial model are written, and their dense forms."""

import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from pkvn.case.array_files import MOST_VALUES
from pkvn.errors import InputError

DEGREES = {"constant": 0, "linear": 1, "quadratic": 2, "cubic": 3, "mass": 1}


def shapes_of(part: str, modes: int) -> list[tuple[int, ...]]:
    """The dense one comes first, and the compressed one last."""
    if not (degree := DEGREES[part]):
        return [(modes,), (modes, 1), (1, modes)]
    return [(modes,) * (degree + 1), (modes, modes**degree), (modes, math.comb(modes + degree - 1, degree))]


def is_compressed(part: str, shape: tuple[int, ...]) -> bool:
    """And has enough modes for the two orders to differ."""
    return DEGREES[part] > 1 and len(shape) == 2 and shape[0] > 2 and shape == shapes_of(part, shape[0])[-1]


def real_array(part: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"model.{part} has rows of different lengths; make it rectangular.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"model.{part} must hold real numbers only.")
    return array


def dense(part: str, array: np.ndarray, order: str) -> np.ndarray:
    """With one axis for the equation and one for each factor. ``order`` is that of compressed columns."""
    if not (degree := DEGREES[part]):
        if np.squeeze(array).ndim > 1:
            raise InputError(f"model.constant has shape {array.shape} but must be a vector.")
        return array.ravel()
    array = np.atleast_2d(array)
    whole, flat, compressed = shapes_of(part, modes := len(array))
    if degree == 1:
        return array
    if array.shape not in (whole, flat, compressed):
        forms = ("(N, N, N), (N, N*N)", "N(N+1)/2") if degree == 2 else ("(N, N, N, N), (N, N*N*N)", "N(N+1)(N+2)/6")
        is_reversed = array.shape[::-1] in shapes_of(part, array.shape[-1])
        raise InputError(
            f"model.{part} has shape {array.shape}; it must be {forms[0]} or compressed, (N, {forms[1]})."
            + " If Julia or MATLAB wrote it as plain HDF5, set model.transpose = true." * is_reversed
        )
    if math.prod(whole) > MOST_VALUES:
        raise InputError(f"model.{part} of {modes} modes has over {MOST_VALUES:,} coefficients; use fewer modes.")
    if array.shape != compressed:
        return array.reshape(whole)
    factors = list(combinations_with_replacement(range(modes), degree))
    if order == "opinf":
        factors = sorted(each[::-1] for each in factors)
    tensor = np.zeros(whole)
    tensor[(slice(None), *np.transpose(factors))] = array
    return tensor


def same_polynomial(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two dense quadratic parts differ only in how they share a_j a_k between two entries."""
    if first.shape != second.shape:
        return False
    difference = first - second
    return bool(np.abs(difference + difference.swapaxes(1, 2)).max() <= 1e-12 * np.abs(first).max())
