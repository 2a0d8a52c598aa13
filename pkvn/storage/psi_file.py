"""The whole psi, as one dataset in global grid order, moved to and from the ranks in bounded, contiguous slabs."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any
from zlib import crc32

import h5py
import numpy as np

from pkvn.errors import RunError
from pkvn.problem.windows import Window
from pkvn.runtime.failures import together
from pkvn.solver.basis import Basis, Slabs
from pkvn.storage.files import reading_hdf5, sync, writing_hdf5


def create_psi(file: Any, name: str, shape: tuple[int, ...]) -> Any:
    """Allocated now, and never filled, so that the ranks have only their numbers to write."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    h5py.h5d.create(file.id, name.encode(), h5py.h5t.IEEE_F64LE, h5py.h5s.create_simple(shape), dcpl=properties)
    return file[name]


def write_psi(path: Path, name: str, basis: Basis, collectively: bool) -> None:
    """Fill the dataset that ``create_psi`` made in a file that is now closed."""
    slabs = basis.gather(through_root=not collectively)
    if collectively:
        _write_collectively(path, name, basis.comm, slabs)
    else:
        _go_through(slabs, basis.comm, partial(writing_hdf5, path, "r+"), name, _write_slab)


def read_psi(path: Path, name: str, basis: Basis, through_root: bool) -> None:
    _go_through(basis.scatter(through_root), basis.comm, partial(reading_hdf5, path), name, _read_slab)


def _write_slab(dataset: Any, window: Window, values: np.ndarray) -> None:
    dataset[window] = values


def _read_slab(dataset: Any, window: Window, values: np.ndarray) -> None:
    values[...] = dataset[window]


def _go_through(slabs: Slabs, comm: Any, open_file: Callable[[], Any], name: str, move: Callable[..., None]) -> None:
    """Only a rank that has a slab opens the file. One that fails goes on passing slabs, so that none waits for it."""
    with together(comm):
        try:
            if first := next(filter(None, slabs), None):
                with open_file() as file:
                    for slab in chain([first], filter(None, slabs)):
                        move(file[name], *slab)
        finally:
            for _ in slabs:
                pass


def _write_collectively(path: Path, name: str, comm: Any, slabs: Slabs) -> None:
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with together(comm):
        file = h5py.File(path, "r+", driver="mpio", comm=comm)
    dataset, written = file[name].id, []
    for slab in slabs:
        window, values = slab or ((), np.zeros(1))
        memory, place = h5py.h5s.create_simple(values.shape), dataset.get_space()
        if window:
            place.select_hyperslab(tuple(piece.start for piece in window), values.shape)
            written.append((window, crc32(values.data)))
        else:  # every rank must make every call
            memory.select_none()
            place.select_none()
        with together(comm):
            dataset.write(memory, place, values, dxpl=transfer)
    with together(comm):
        file.close()
        sync(path)
    # MPI-IO can lose a failed write without a word, and this file is about to displace a good one.
    with together(comm), reading_hdf5(path) as file:
        if any(crc32(file[name][window].data) != expected for window, expected in written):
            raise RunError("psi does not read back as it was written")
