"""The arrays of a quadratic model, from .npz, .npy, .mat or HDF5 files, made inline and dense."""

import re
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np

from pkvn.errors import InputError, suggest

# Each part's usual names: ours, operator inference's, then those of POD-Galerkin codes.
_NAMES = {
    "constant": ("constant", "c", "C"),
    "linear": ("linear", "A", "L"),
    "quadratic": ("quadratic", "H", "Q"),
}


def inline_arrays(model: dict[str, Any], home: Path, overridden: Container[str]) -> None:
    """Replace ``file``, and parts given as "FILE" or "FILE:NAME", with nested lists.

    Paths start from ``home``, the case file's folder; in an override, from the current folder.
    """

    def folder(key: str) -> Path:
        return Path() if "model" in overridden or f"model.{key}" in overridden else home

    if str(model.get("kind")).strip().lower() != "quadratic":
        return
    shared = _read(folder("file"), model.pop("file")) if "file" in model else {}
    claimed = []
    for part, names in _NAMES.items():
        value = model.get(part)
        if isinstance(value, str):
            value = shared[value] if value in shared else _named(part, value, folder(part), shared)
        elif value is None:
            value = _usual(part, names, shared)
        claimed.append(value)
        if value is not None:
            model[part] = _shaped(part, value).tolist()
    if shared and not _NAMES.keys() & model.keys():
        raise InputError(
            f'model.file holds {", ".join(shared)}, but no c, A, H, L or Q; say which is which, as in linear = "NAME".'
        )
    if spare := {name: array for name, array in shared.items() if not any(array is used for used in claimed)}:
        _check_nothing_is_missed(model, spare)


def _check_nothing_is_missed(model: dict[str, Any], spare: dict[str, Any]) -> None:
    n = next(len(model[part]) for part in _NAMES if part in model)
    fitting: dict[str, list[tuple[int, ...]]] = {
        "linear": [(n, n)],
        "quadratic": [(n, n, n), (n, n * n), (n, n * (n + 1) // 2)],
    }
    for name, array in spare.items():
        for part, shapes in fitting.items():
            if part not in model and n > 1 and np.shape(array) in shapes:
                raise InputError(
                    f'model.file also holds {name}, which has the shape of model.{part}; add {part} = "{name}", '
                    'or leave it out by giving each part as "FILE:NAME" instead of model.file.'
                )


def _usual(part: str, names: tuple[str, ...], arrays: dict[str, Any]) -> Any:
    if not any(key.rpartition("/")[2] in ("L", "Q") for key in arrays):
        names = tuple(name for name in names if name != "C")  # beside A, a C is the output matrix
    found = [key for key in arrays if key.rpartition("/")[2] in names]
    if len(found) > 1:
        raise InputError(f'model.{part} could be {" or ".join(found)}; choose, as in {part} = "{found[0]}".')
    return arrays[found[0]] if found else None


def _named(part: str, reference: str, folder: Path, shared: dict[str, Any]) -> Any:
    if shared and not re.search(r"\.\w+(:|$)", reference):
        raise InputError(f"model.{part}: model.file holds no '{reference}'; {suggest(reference, shared)}")
    file, colon, name = reference.rpartition(":")
    arrays = _read(folder, file if colon else reference)
    if colon:
        value = arrays.get(name.lstrip("/"))
    else:
        value = next(iter(arrays.values())) if len(arrays) == 1 else _usual(part, _NAMES[part], arrays)
    if value is None:
        raise InputError(
            f"model.{part}: '{reference}' names no array; write \"FILE:NAME\" with one of {', '.join(arrays)}."
        )
    return value


def _read(folder: Path, name: object) -> dict[str, Any]:
    path = folder / Path(str(name)).expanduser()
    try:
        with path.open("rb") as file:
            head = file.read(10)
        if head.startswith(b"\x93NUMPY"):
            return {path.stem: np.load(path, allow_pickle=False)}
        if head.startswith(b"PK"):
            with np.load(path, allow_pickle=False) as archive:
                return dict(archive)
        return _read_hdf5_or_matlab(path, matlab=head.startswith(b"MATLAB"))
    except FileNotFoundError:
        raise InputError(
            f"model: the file {path} does not exist; a path in a case file starts from its folder."
        ) from None
    except Exception as failure:  # each library has its own errors for a damaged file
        raise InputError(f"model: cannot read {path} as .npz, .npy, .mat or HDF5: {failure}") from None


def _read_hdf5_or_matlab(path: Path, matlab: bool) -> dict[str, Any]:
    import h5py
    from scipy import io, sparse

    if not h5py.is_hdf5(path):
        content = io.loadmat(path)
        return {k: v.toarray() if sparse.issparse(v) else v for k, v in content.items() if k[:2] != "__"}
    arrays = {}

    def collect(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            # MATLAB 7.3 files are HDF5 with the axes reversed.
            arrays[name] = np.transpose(item[()]) if matlab else item[()]

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(collect)
    return arrays


def _shaped(part: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"model.{part} has rows of different lengths; make it rectangular.") from None
    if array.dtype.kind not in "iuf":
        raise InputError(f"model.{part} must hold real numbers only.")
    if part == "constant":
        if np.squeeze(array).ndim > 1:
            raise InputError(f"model.constant has shape {array.shape} but must be a vector.")
        return array.ravel()
    array = np.atleast_2d(array)
    n = len(array)
    if part == "linear" or array.shape == (n, n, n):
        return array
    if array.shape == (n, n * (n + 1) // 2):
        dense = np.zeros((n, n, n))
        dense[(slice(None), *np.tril_indices(n))] = array
        return dense
    if array.shape == (n, n * n):
        return array.reshape(n, n, n)
    raise InputError(
        f"model.quadratic has shape {array.shape}; it must be (N, N, N), (N, N*N) or compressed, (N, N(N+1)/2)."
    )
