"""The time series and the marginals so far, and their layout in HDF5.

They are spooled to nameless files, so memory stays flat however long the run. Every result, state and
checkpoint holds all of them.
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

from pkvn.problem.definition import Problem
from pkvn.problem.quantiles import LEVELS
from pkvn.problem.windows import covering, extents, size, slabs, slabs_of
from pkvn.solver.basis import MARGINAL_POINTS
from pkvn.storage import digest
from pkvn.storage.files import FORMAT_VERSION, plain, reading_hdf5
from pkvn.storage.layout import TIMES, axis_name, dimensions, nodes_name, psi_axes

_CHUNK_VALUES = 2**11


class History:
    """Lives on rank 0."""

    def __init__(self, problem: Problem, folder: Path, versions: Mapping[str, str]) -> None:
        names, box = problem.field.names, problem.box
        self.failure: OSError | None = None
        """A failed append, raised by the next write, where all ranks are listening."""
        self._dimensions, self._time = dimensions(problem), problem.time
        self._labels: dict[str, Any] = {
            "mode": names,
            "mode_2": names,
            "region": tuple(problem.regions),
            "observable": tuple(problem.observables),
            **{axis_name(name): np.arange(float(MARGINAL_POINTS)) for name in names if not problem.has_fixed_axes},
            "level": LEVELS if problem.is_sampled else (),
            **{axis: box.nodes(j) for j, axis in enumerate(psi_axes(problem))},
        }
        if problem.expansion and problem.expansion.components > 1:
            self._labels["component"] = np.arange(float(problem.expansion.components))
        self._texts = {
            "case": problem.case.as_dict(),
            "method": problem.method,
            "variables": names,
            "reading": plain(problem.as_understood),
            "fitted": problem.fitted,
            "versions": dict(versions),
        }
        self._spools: dict[str, IO[bytes]] = {
            name: tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
            for name in self._dimensions
        }
        self._hashes = {name: hashlib.sha256() for name in self._dimensions}
        axes = {name: labels for name, labels in self._labels.items() if not isinstance(labels, tuple)}
        self._axis_hashes = {name: hashlib.sha256(np.asarray(nodes, dtype="<f8").data) for name, nodes in axes.items()}

    def append(self, name: str, values: Any) -> None:
        """A time is one that has elapsed."""
        self._spool(name, self._time.absolute(values) if name in TIMES else values)

    def _spool(self, name: str, values: Any) -> None:
        if name in self._spools:
            self._hashes[name].update(data := np.asarray(values, dtype="<f8").tobytes())
            try:
                self._spools[name].write(data)
            except OSError as failure:
                self.failure = failure

    def append_row(self, row: Mapping[str, Any]) -> None:
        for name, value in row.items():
            self.append(name, list(value.values()) if isinstance(value, dict) else value)

    @contextmanager
    def provisionally(self) -> Iterator[None]:
        """Forget, afterwards, whatever is appended in this block."""
        ends = {name: spool.tell() for name, spool in self._spools.items()}
        hashes = {name: sha.copy() for name, sha in self._hashes.items()}
        yield
        self._hashes = hashes
        for name, spool in self._spools.items():
            spool.seek(ends[name])

    def size(self) -> int:
        """A bound on the bytes of a written file."""
        labels = sum(len(labels) for labels in self._labels.values())
        return sum(spool.tell() + 4096 for spool in self._spools.values()) + 64 * labels + 2**16

    def restore(self, path: Path) -> None:
        with reading_hdf5(path) as file:
            for name in self._spools.keys() & file.keys():  # the first format has no series of errors
                for window in slabs(file[name].shape):
                    self._spool(name, file[name][window])

    def write(self, file: Any, growable: bool = False) -> None:
        """Fill a new file, or add the missing rows to one that this history wrote as growable."""
        if self.failure:
            raise self.failure
        if "time" not in file:
            self._lay_out(file, growable)
        for name in self._dimensions:
            self._copy(name, file[name], kept=file[name].shape[0] if growable else 0)
        hashes = {**self._hashes, **self._axis_hashes}
        shapes_and_hashes = {name: (file[name].shape, sha.digest()) for name, sha in hashes.items()}
        file.attrs["digest"] = np.bytes_(digest.combine(bytes(file.attrs["case"]), shapes_and_hashes))

    def close(self) -> None:
        for spool in self._spools.values():
            with suppress(OSError):  # closing flushes, and the disk may be full
                spool.close()

    def _lay_out(self, file: Any, growable: bool) -> None:
        import h5py

        file.attrs["format_version"] = FORMAT_VERSION
        for key, value in self._texts.items():
            file.attrs[key] = np.bytes_(json.dumps(value))
        for name, labels in self._labels.items():
            if len(labels):
                kind = h5py.string_dtype() if isinstance(labels, tuple) else "<f8"
                file.create_dataset(name, data=np.asarray(labels, dtype=kind)).make_scale(name)
        for name, dims in self._dimensions.items():
            rows, *row = self._shape(name)
            chunks = extents(next(slabs([_CHUNK_VALUES, *row], _CHUNK_VALUES)))
            options = {"chunks": chunks, "maxshape": (None, *row)} if growable else {}
            dataset = file.create_dataset(name, (0 if growable else rows, *row), "<f8", **options)
            if dims == (name,):
                dataset.make_scale(name)
            else:
                attach_scales(dataset, dims)
            if name.startswith("marginal_"):
                nodes = [nodes_name(dim.removeprefix(axis_name(""))) for dim in dims[1:]]
                if nodes[0] in self._dimensions:  # so that xarray takes them as coordinates
                    dataset.attrs["coordinates"] = " ".join(nodes)

    def _shape(self, name: str) -> tuple[int, ...]:
        row = [len(self._labels[dim]) for dim in self._dimensions[name][1:]]
        return (self._spools[name].tell() // (8 * math.prod(row)), *row)

    def _copy(self, name: str, dataset: Any, kept: int) -> None:
        spool, shape = self._spools[name], self._shape(name)
        if dataset.shape != shape:
            dataset.resize(shape)
        spool.seek(8 * kept * math.prod(shape[1:]), os.SEEK_SET)
        for window in slabs_of((slice(kept, shape[0]), *covering(shape[1:]))):
            dataset[window] = np.frombuffer(spool.read(8 * size(window)), "<f8").reshape(extents(window))


def attach_scales(dataset: Any, dims: tuple[str, ...]) -> None:
    for index, dim in enumerate(dims):
        dataset.dims[index].attach_scale(dataset.file[dim])
