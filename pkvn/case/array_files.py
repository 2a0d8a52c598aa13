"""The numeric arrays in a .npy, .npz, .mat or HDF5 file. Their shapes are known before any values are read."""

import math
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from pkvn.errors import InputError
from pkvn.runtime.hdf5 import open_hdf5

MOST_VALUES = 2**21
_MOST_ARRAYS = 2000
_LARGEST_STRUCT = 2**27  # bytes; the format can only read one whole
_MATLAB_NUMBERS = ("double", "single", "sparse", "logical", "int", "uint")
_COMPRESSED = 15  # the tag of a version 7 variable


@dataclass(frozen=True, eq=False)
class StoredArray:
    path: Path
    name: str
    """With the groups or structs that hold it, as in rom/A."""
    shape: tuple[int, ...]
    read: Callable[[], Any]
    writer: str = "numpy"
    """Or "matlab", "opinf", or "unknown" for plain HDF5."""
    operator: str | None = None
    """Its class in a model that opinf saved."""

    @property
    def short_name(self) -> str:
        return self.name.rpartition("/")[2]

    def load(self) -> np.ndarray:
        if math.prod(self.shape) > MOST_VALUES:
            raise InputError(
                f"model: {self.name} in {self.path} has shape {self.shape}, beyond the limit of {MOST_VALUES:,} "
                "values; give the operators of the reduced model, not of the full one."
            )
        with _reading(self.path):
            return np.asarray(self.read())


@dataclass
class Catalogue:
    """Each file is listed once, so an array has one identity however it is named."""

    files: dict[Path, dict[str, StoredArray]] = field(default_factory=dict)

    def arrays_in(self, path: Path) -> dict[str, StoredArray]:
        """Empty ones are left out: MATLAB codes use them for the parts that a model lacks."""
        if path not in self.files:
            self.files[path] = found = {}
            import h5py  # noqa: F401  (a broken installation is no fault of the file)

            with _reading(path):
                for array in _list(path):
                    if math.prod(array.shape):
                        found[array.name] = array
                    if len(found) > _MOST_ARRAYS:
                        raise InputError(f"model: {path} holds over {_MOST_ARRAYS} arrays; save the operators alone.")
        return self.files[path]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"model: the file {path} does not exist; a path in a case file starts from its folder."
        ) from None
    except Exception as failure:  # each library has its own errors for a damaged file
        raise InputError(f"model: cannot read {path} as .npz, .npy, .mat or HDF5: {failure}") from None


def _list(path: Path) -> Iterator[StoredArray]:
    import h5py

    with path.open("rb") as file:
        head = file.read(10)
    if head.startswith((b"\x93NUMPY", b"PK")):
        return _list_numpy(path, is_archive=head.startswith(b"PK"))
    if path.suffix.lower() in (".csv", ".txt", ".dat", ".tsv") and head.isascii() and not head.startswith(b"MATLAB"):
        raise InputError(f"model: {path} is text; write its numbers inline, or save them as .npy, .npz, .mat or HDF5.")
    return _list_hdf5(path, head.startswith(b"MATLAB")) if h5py.is_hdf5(path) else _list_matlab(path)


def _list_numpy(path: Path, is_archive: bool) -> Iterator[StoredArray]:
    def entry(name: str, file: IO[bytes], read: Callable[[], Any]) -> Iterator[StoredArray]:
        formats = np.lib.format
        header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.kind not in "SU":
            yield StoredArray(path, name, shape, read)

    def member(name: str) -> Any:
        with np.load(path, allow_pickle=False) as archive:
            return archive[name]

    if not is_archive:
        with path.open("rb") as file:
            yield from entry(path.stem, file, partial(np.load, path, allow_pickle=False))
        return
    with zipfile.ZipFile(path) as archive:
        if {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist()):
            from scipy.sparse import load_npz

            yield StoredArray(path, path.stem, tuple(member("shape").tolist()), lambda: load_npz(path).toarray())
            return
        for name in archive.namelist():
            if name.endswith(".npy"):
                with archive.open(name) as stream:
                    yield from entry(name[:-4], stream, partial(member, name[:-4]))


def _list_matlab(path: Path) -> Iterator[StoredArray]:
    from scipy import io, sparse

    def variable(name: str) -> Any:
        with warnings.catch_warnings():  # of which kind of sparse array SciPy will return; either serves
            warnings.simplefilter("ignore", DeprecationWarning)
            return io.loadmat(path, variable_names=[name])[name]

    def dense(value: Any) -> Any:
        return value.toarray() if sparse.issparse(value) else value

    def members(name: str, value: Any) -> Iterator[StoredArray]:
        if value.dtype.names or value.dtype.kind == "O":
            for index, item in enumerate(value.ravel(order="F"), start=1):
                prefix = name if value.size == 1 else f"{name}/{index}"
                for key in value.dtype.names or [None]:
                    if hasattr(inner := item[key] if key else item, "dtype"):
                        yield from members(f"{prefix}/{key}" if key else prefix, inner)
        elif value.dtype.kind not in "SU":
            yield StoredArray(path, name, value.shape, partial(dense, value), "matlab")

    sizes = _matlab_sizes(path)
    for name, shape, kind in io.whosmat(path):
        size = next(sizes, 0)
        if kind.startswith(_MATLAB_NUMBERS) and not name.startswith("__"):
            yield StoredArray(path, name, shape, partial(lambda key: dense(variable(key)), name), "matlab")
        elif kind in ("struct", "cell"):
            if size > _LARGEST_STRUCT:
                raise InputError(f"model: the {kind} {name} in {path} is over 128 MB; save its operators alone.")
            yield from members(name, variable(name))
        elif kind != "char" and not name.startswith("__"):
            yield StoredArray(path, name, (), partial(_opaque, name, path), "matlab")


def _opaque(name: str, path: Path) -> None:
    raise InputError(f"model: {name} in {path} is a MATLAB object, which only MATLAB reads; save its matrices.")


def _matlab_sizes(path: Path) -> Iterator[int]:
    """The bytes of each variable once it is unpacked, from the tags of a file of version 5 to 7."""
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(f"{order}II", tag), file.tell()
            if kind == _COMPRESSED:
                tag = zlib.decompressobj().decompress(file.read(min(size, 4096)), 8)
            yield struct.unpack(f"{order}II", tag)[1]
            file.seek(start + size)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as raw, open_hdf5(raw, "r") as file:
        yield file


def _list_hdf5(path: Path, by_matlab: bool) -> Iterator[StoredArray]:
    import h5py

    def read(name: str) -> Any:
        with _opened(path) as file:
            item = file[name]
            if isinstance(item, h5py.Group):
                return _matlab_sparse(item)
            return np.transpose(item[()]) if by_matlab else item[()]  # MATLAB stores the axes reversed

    def holds_values(item: Any) -> bool:
        is_array = isinstance(item, h5py.Dataset) and item.shape is not None
        return is_array and not item.attrs.get("MATLAB_empty") and not h5py.check_string_dtype(item.dtype)

    def walk(group: Any, prefix: str, seen: set[Any]) -> Iterator[StoredArray]:
        for key in group:
            name, item = prefix + key, group.get(key)
            if item is None or key.startswith("#") or item in seen:
                continue
            kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
            if "MATLAB_sparse" in item.attrs:
                shape = int(np.asarray(item.attrs["MATLAB_sparse"]).item()), len(item["jc"]) - 1
                yield StoredArray(path, name, shape, partial(read, name), "matlab")
            elif isinstance(item, h5py.Group):
                yield from walk(item, f"{name}/", seen | {item})
            elif kind != "char" and holds_values(item):
                shape, writer = (item.shape[::-1], "matlab") if by_matlab else (item.shape, "unknown")
                yield StoredArray(path, name, shape, partial(read, name), writer)

    with _opened(path) as file:
        if "meta" in file and "num_operators" in file["meta"].attrs:
            for index in range(int(file["meta"].attrs["num_operators"])):
                group, name = file[f"operator_{index}"], f"operator_{index}"
                kind, entries = str(group["meta"].attrs["class"]), group.get("entries")
                if not isinstance(entries, h5py.Dataset):
                    raise InputError(
                        f"model: {name} in {path}, a {kind}, has no fixed entries; fit the model, evaluate it at "
                        "one parameter if it has any, and save that."
                    )
                yield StoredArray(path, name, entries.shape, partial(read, f"{name}/entries"), "opinf", kind)
        else:
            yield from walk(file, "", {file["/"]})


def _matlab_sparse(group: Any) -> np.ndarray:
    from scipy.sparse import csc_matrix

    starts = np.ravel(group["jc"][()]).astype(int)
    values, rows = (np.ravel(group[key][: starts[-1]]) if key in group else np.zeros(0) for key in ("data", "ir"))
    shape = int(np.asarray(group.attrs["MATLAB_sparse"]).item()), len(starts) - 1
    matrix = csc_matrix((values, rows.astype(int), starts), shape)
    matrix.check_format()
    return np.asarray(matrix.toarray())
