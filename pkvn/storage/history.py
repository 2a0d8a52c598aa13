"""The time series and the marginals so far, and their layout in HDF5.

They are spooled to nameless files, so memory stays flat however long the run, and every result,
state and checkpoint is a fresh, whole copy of the spools.
"""

import hashlib
import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from pkvn.errors import InputError
from pkvn.problem.definition import Problem
from pkvn.problem.record import Record
from pkvn.space.windows import extents, slabs
from pkvn.storage.files import FORMAT_VERSION, open_hdf5
from pkvn.storage.layout import axis_name, dimensions


class History:
    """Lives on rank 0."""

    def __init__(self, problem: Problem, folder: Path, versions: Mapping[str, str]) -> None:
        names, box = problem.field.names, problem.box
        self.failure: OSError | None = None
        """A failed append, raised by the next write, where all ranks are listening."""
        self._dimensions = dimensions(problem)
        self._labels: dict[str, Any] = {
            "mode": names,
            "mode_2": names,
            "region": tuple(problem.regions),
            "observable": tuple(problem.observables),
            **{axis_name(name): box.nodes(j) for j, name in enumerate(names)},
        }
        self._texts = {
            "case": problem.case.as_dict(),
            "variables": names,
            "fitted": problem.fitted,
            "versions": dict(versions),
        }
        self._spools: dict[str, IO[bytes]] = {
            name: tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            for name in self._dimensions
        }

    def append(self, name: str, values: Any) -> None:
        if name in self._spools:
            try:
                self._spools[name].write(np.asarray(values, dtype="<f8").tobytes())
            except OSError as failure:
                self.failure = failure

    def append_record(self, record: Record) -> None:
        for name, value in vars(record).items():
            self.append(name, list(value.values()) if isinstance(value, dict) else value)

    @contextmanager
    def provisionally(self) -> Iterator[None]:
        """Forget, afterwards, whatever is appended in this block."""
        ends = {name: spool.tell() for name, spool in self._spools.items()}
        yield
        for name, spool in self._spools.items():
            spool.seek(ends[name])

    def size(self) -> int:
        """A bound on the bytes of a written file."""
        labels = sum(len(labels) for labels in self._labels.values())
        return sum(spool.tell() + 4096 for spool in self._spools.values()) + 64 * labels + 2**16

    def restore(self, path: Path) -> None:
        with open_hdf5(path) as file:
            for name in self._spools:
                for window in slabs(file[name].shape):
                    self.append(name, file[name][window])

    def write(self, file: Any) -> None:
        import h5py

        if self.failure:
            raise self.failure
        file.attrs["format_version"] = FORMAT_VERSION
        for key, value in self._texts.items():
            file.attrs[key] = np.bytes_(json.dumps(value))
        for name, labels in self._labels.items():
            if len(labels):
                kind = h5py.string_dtype() if isinstance(labels, tuple) else "<f8"
                file.create_dataset(name, data=np.array(labels, dtype=kind)).make_scale(name)
        for name, dims in self._dimensions.items():
            dataset = self._copy(name, file, [len(self._labels[dim]) for dim in dims[1:]])
            if dims == (name,):
                dataset.make_scale(name)
            else:
                attach_scales(dataset, dims)
        file.attrs["digest"] = np.bytes_(digest(file))

    def close(self) -> None:
        for spool in self._spools.values():
            with suppress(OSError):  # closing flushes, and the disk may be full
                spool.close()

    def _copy(self, name: str, file: Any, row: list[int]) -> Any:
        spool = self._spools[name]
        end = spool.tell()
        dataset = file.create_dataset(name, (end // (8 * math.prod(row)), *row), "<f8")
        spool.seek(0, os.SEEK_SET)
        for window in slabs(dataset.shape):
            shape = extents(window)
            dataset[window] = np.frombuffer(spool.read(8 * math.prod(shape)), "<f8").reshape(shape)
        return dataset


def attach_scales(dataset: Any, dims: tuple[str, ...]) -> None:
    for index, dim in enumerate(dims):
        dataset.dims[index].attach_scale(dataset.file[dim])


def digest(file: Any) -> str:
    """SHA-256 of the case and of every numeric dataset but psi, which has a parallel checksum."""
    sha = hashlib.sha256(bytes(file.attrs["case"]))
    for name in sorted(file):
        dataset = file[name]
        if name != "psi" and dataset.dtype.kind == "f":
            sha.update(f"{name}{dataset.shape}".encode())
            for window in slabs(dataset.shape):
                sha.update(dataset[window].astype("<f8").tobytes())
    return sha.hexdigest()


def check_digest(file: Any) -> None:
    if digest(file).encode() != bytes(file.attrs["digest"]):
        raise InputError("its checksum does not match")
