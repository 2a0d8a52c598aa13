"""Which array of a model's files is which part of the model. Every other one is refused, or reported as unused."""

import json
import re
from collections.abc import Container, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pkvn.case import tensors
from pkvn.case.array_files import Catalogue, StoredArray
from pkvn.case.schema import COMPRESSED_ORDERS
from pkvn.errors import InputError, suggest

# Each part's usual names: ours, opinf's class, and the letters of operator inference and of POD-Galerkin codes.
_NAMES = {
    "linear": ("linear", "LinearOperator", "A", "L"),
    "quadratic": ("quadratic", "QuadraticOperator", "H", "Q", "F"),
    "cubic": ("cubic", "CubicOperator", "G"),
    "constant": ("constant", "ConstantOperator", "c", "C"),
    "mass": ("mass", "E", "M"),
}
_INPUT_NAMES = {
    "input_matrix": ("input_matrix", "InputOperator", "B"),
    "bilinear": ("bilinear", "StateInputOperator", "N"),
}
_INPUTS = [name for names in _INPUT_NAMES.values() for name in names]
_NO_OPERATOR = re.compile(
    r"[aquxyz]r?_?0|ic|init\w*|mean\w*|std|sigmas?|cov\w*|s|s(ing|v)\w*|eig\w*|energ\w*|t|times?|dt|r"
    r"|[uvw]r?|phi|psi|basis|modes",
    re.IGNORECASE,
)


def inline_arrays(model: dict[str, Any], home: Path, overridden: Container[str]) -> None:
    """Replace ``file``, and parts given as "FILE" or "FILE:NAME", with dense nested lists.

    Paths start from ``home``, the case file's folder; in an override, from the current folder.
    """
    folders = {key: Path() if "model" in overridden or f"model.{key}" in overridden else home for key in model}
    reading = _PartFinder(model, folders)
    for part in _NAMES:
        if (tensor := reading.tensor(part)) is not None:
            model[part] = tensor.tolist()
    for part in _INPUT_NAMES if model.get("inputs") else ():
        if (matrix := reading.of_inputs(part)) is not None:
            model[part] = matrix.tolist()
    reading.account_for_the_rest()
    if reading.doubts:
        model["doubts"] = reading.doubts


class _PartFinder:
    def __init__(self, model: dict[str, Any], folders: dict[str, Path]) -> None:
        self._model, self._folders, self._catalogue = model, folders, Catalogue()
        self._order, self._transposes = model.pop("compressed_order", None), model.pop("transpose", None)
        if self._order is not None:
            self._order = str(self._order).strip().lower()
            if self._order not in COMPRESSED_ORDERS:
                raise InputError(f"model.compressed_order is not known; {suggest(self._order, COMPRESSED_ORDERS)}")
        if self._transposes not in (None, True, False):
            raise InputError("model.transpose must be true or false.")
        unused = model.pop("unused", [])
        self._unused = {str(name).replace(".", "/") for name in (unused if isinstance(unused, list) else [unused])}
        self._shared = self._arrays("file", model.pop("file")) if "file" in model else {}
        self._used: dict[StoredArray, np.ndarray] = {}
        self._modes = 0
        self.doubts: list[str] = []
        named = [part for part in (*_NAMES, *_INPUT_NAMES) if isinstance(model.get(part), str)]
        self._chosen = {part: self._named(part, model[part]) for part in named}

    def tensor(self, part: str) -> np.ndarray | None:
        if part in self._chosen:
            found = self._load(part, self._chosen[part])
        elif self._model.get(part) is not None:
            found = tensors.dense(part, tensors.real_array(part, self._model[part]), self._order or "opinf")
        elif usual := self._usual(part, self._shared):
            found = self._combined(part, usual)
        else:
            return None
        self._modes = self._modes or len(found)
        return found

    def of_inputs(self, part: str) -> np.ndarray | None:
        """With a row for each mode. opinf saves each term of a sum as an operator of its own."""
        if part not in self._chosen and self._model.get(part) is not None:
            matrices = [tensors.real_array(part, self._model[part])]
        else:
            usual = [a for a in self._shared.values() if _role(a) in _INPUT_NAMES[part] and self._is_input(a)]
            usual = [a for a in usual if not self._is_declared_unused(a) and (_role(a) != "N" or len(a.shape) > 1)]
            arrays = [self._chosen[part]] if part in self._chosen else usual
            if len(arrays) > 1 and not arrays[0].operator:
                raise InputError(
                    f'model.{part} could be {_listing([a.name for a in arrays])}; choose, as in {part} = "NAME".'
                )
            matrices = [tensors.real_array(part, array.load()) for array in arrays]
            matrices = [each.T if self._transposes else each for each in matrices]
            self._used.update(zip(arrays, matrices))
        if not matrices:
            return None
        found = np.sum(matrices, axis=0)
        return found.reshape(self._modes, -1) if self._modes and found.size == self._modes else np.atleast_2d(found)

    def account_for_the_rest(self) -> None:
        if self._shared and not any(part in self._model for part in _NAMES if part != "mass"):
            raise InputError(
                f"model.file holds {_listing(list(self._shared))}, but no c, A, H, G, L or Q; say which is which, "
                'as in linear = "NAME".'
            )
        stored = [array for arrays in self._catalogue.files.values() for array in arrays.values()]
        spare = [array for array in stored if array not in self._used and not self._is_declared_unused(array)]
        for array in spare:
            if self._shared.get(array.name) is array:
                self._refuse_if_it_may_act(array)
        if spare:
            inputs = [array.name for array in spare if self._is_input(array)]
            names = [array.name for array in spare]
            self.doubts.append(
                f"the model's file also holds {_listing(names)}, which the model does not use"
                + f", so the input that {_listing(inputs)} would apply is taken to be zero (model.inputs gives one)"
                * bool(inputs)
                + f"; if that is right, set model.unused = {json.dumps(sorted({*names[:20], *self._unused}))}."
            )
        self._doubt_the_axes()

    def _arrays(self, key: str, name: object) -> dict[str, StoredArray]:
        return self._catalogue.arrays_in(self._folders[key] / Path(str(name)).expanduser())

    def _named(self, part: str, reference: str) -> StoredArray:
        if array := _lookup(reference, self._shared):
            return array
        if self._shared and not re.search(r"\.\w+(:|$)", reference):
            raise InputError(f"model.{part}: model.file holds no '{reference}'; {suggest(reference, self._shared)}")
        file, colon, name = reference.rpartition(":")
        arrays = self._arrays(part, file if colon else reference)
        if colon:
            found = [array] if (array := _lookup(name, arrays)) else []
        else:
            found = [
                array for array in arrays.values() if len(arrays) == 1 or _role(array) in (_NAMES | _INPUT_NAMES)[part]
            ]
            found = [array for array in found if len(found) == 1 or _role(array) not in ("C", "F")]
        if len(found) != 1:
            raise InputError(
                f"model.{part}: '{reference}' names no array; write \"FILE:NAME\" with one of {_listing(list(arrays))}."
            )
        return found[0]

    def _usual(self, part: str, arrays: dict[str, StoredArray]) -> list[StoredArray]:
        """A letter with a second meaning counts only where the array's shape bears the first one out."""

        def fits(array: StoredArray) -> bool:
            role, shape = _role(array), self._shape(array)
            if role == "C" and {"L", "Q"} & set(map(_role, arrays.values())):
                return True
            if role == "C":
                return not self._is_output(array) and shape in ((self._modes,), (self._modes, 1))
            if role in ("F", "G", "E", "M"):
                return bool(shape) and shape in tensors.shapes_of(part, self._modes or shape[0])
            return True

        free = [a for a in arrays.values() if a not in self._chosen.values() and not self._is_declared_unused(a)]
        found = [array for array in free if _role(array) in _NAMES[part] and fits(array)]
        return [array for array in found if _role(array) != "M" or _is_positive_definite(array.load())]

    def _combined(self, part: str, arrays: list[StoredArray]) -> np.ndarray:
        first, *others = loaded = [self._load(part, array) for array in arrays]
        if arrays[0].operator:
            return np.sum(loaded, axis=0)
        # MATLAB's operator inference saves the same quadratic part twice, as F and as H.
        if others and not (part == "quadratic" and all(tensors.same_polynomial(first, other) for other in others)):
            names = [array.name for array in arrays]
            raise InputError(
                f'model.{part} could be {" or ".join(names)}; choose, as in {part} = "{names[0]}" '
                f"with unused = {json.dumps(names[1:])}."
            )
        return first

    def _load(self, part: str, array: StoredArray) -> np.ndarray:
        values, order = tensors.real_array(part, array.load()), self._order
        values = values.T if self._transposes else values
        if order is None:
            order = "matlab" if array.short_name.startswith("F") else "opinf"
            if tensors.is_compressed(part, values.shape) and (order == "matlab") != (array.writer == "matlab"):
                other = "opinf" if order == "matlab" else "matlab"
                self.doubts.append(
                    f"the compressed columns of {array.name} are read in {order}'s order, which differs from "
                    f'{other}\'s; if that is right, set model.compressed_order = "{order}".'
                )
        self._used[array] = values
        return tensors.dense(part, values, order)

    def _shape(self, array: StoredArray) -> tuple[int, ...]:
        return array.shape[::-1] if self._transposes else array.shape

    def _is_declared_unused(self, array: StoredArray) -> bool:
        return bool({array.name, array.short_name} & self._unused)

    def _is_input(self, array: StoredArray) -> bool:
        is_state_space = array.operator or any(_role(used) == "A" for used in self._used)
        return _role(array) in _INPUT_NAMES or (bool(is_state_space) and _role(array) in _INPUTS)

    def _is_output(self, array: StoredArray) -> bool:
        """The C and D of x' = A x + B u, y = C x + D u."""
        has_inputs = any(map(self._is_input, self._shared.values()))
        is_column = self._modes > 1 and self._shape(array) in ((self._modes,), (self._modes, 1))
        return has_inputs and _role(array) in ("C", "D") and not is_column

    def _refuse_if_it_may_act(self, array: StoredArray) -> None:
        if self._is_input(array) or self._is_output(array):
            return
        leave_out = f'leave it out with unused = ["{array.name}"]'
        if array.operator:
            raise InputError(
                f"model.file also holds {array.name}, a {array.operator}, which is not used; "
                f"write the model as equations, or {leave_out}."
            )
        shape, modes = self._shape(array), self._modes
        fitting = [part for part in _NAMES if shape in tensors.shapes_of(part, modes)]
        if not fitting and not self._transposes:
            fitting = [part for part in ("quadratic", "cubic") if shape[::-1] in tensors.shapes_of(part, modes)]
        is_usual = any(_role(array) in names for names in _NAMES.values())
        is_harmless = _NO_OPERATOR.fullmatch(array.short_name) or (modes == 1 and not is_usual)
        missing = [part for part in fitting if part not in self._model]
        if missing and not is_harmless and array.load().any():
            raise InputError(
                f"model.file also holds {array.name}, which has the shape of model.{missing[0]}; add "
                f'{missing[0]} = "{array.name}" if it is that, or {leave_out}.'
            )

    def _doubt_the_axes(self) -> None:
        """A file does not say who wrote it, but a part that is not square shows which way round its axes are."""
        plain = {array: values for array, values in self._used.items() if array.writer == "unknown" and values.ndim > 1}
        if self._transposes is not None or any(len({*values.shape} - {1}) > 1 for values in plain.values()):
            return
        for array, values in plain.items():
            if 1 not in values.shape and not np.array_equal(values, values.T):
                self.doubts.append(
                    f"{array.path.name} is plain HDF5, and is read as h5py writes it. Julia and MATLAB write such "
                    "a file transposed. If neither wrote it, model.transpose = false ends this warning; if one did, "
                    "set model.transpose = true."
                )
                return


def _role(array: StoredArray) -> str:
    return array.operator or array.short_name


def _lookup(name: str, arrays: dict[str, StoredArray]) -> StoredArray | None:
    """By its whole name, with MATLAB's dots or with slashes, or by its last part if that is enough."""
    by_ending = [array for array in arrays.values() if array.short_name == name]
    whole = arrays.get(name.lstrip("/")) or arrays.get(name.replace(".", "/"))
    return whole or (by_ending[0] if len(by_ending) == 1 else None)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    is_symmetric = matrix.dtype.kind in "iuf" and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
    return bool(is_symmetric and np.linalg.eigvalsh(matrix).min() > 0)


def _listing(names: Sequence[str]) -> str:
    return ", ".join(names[:20]) + f" and {len(names) - 20} more" * (len(names) > 20)
