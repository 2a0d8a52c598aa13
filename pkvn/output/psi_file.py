"""The whole psi, as one dataset in global grid order, moved to and from the ranks in bounded, contiguous slabs."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any
from zlib import crc32

import h5py
import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.distribution.regrouping import Regrouping
from pkvn.errors import RunError
from pkvn.parallel.failures import together
from pkvn.space.nodes import node_numbers, scramble
from pkvn.space.windows import Window
from pkvn.storage.files import reading_hdf5, sync, writing_hdf5

Slabs = Iterator[tuple[Window, np.ndarray] | None]


def checksum(grid: Grid, psi: np.ndarray) -> int:
    """A 64-bit sum of hashes of each value with its place, and so independent of the split."""
    total = 0
    for window, values in grid.pieces(psi):
        placed = node_numbers(grid.box, window) * np.uint64(0xD1342543DE82EF95) + values.view(np.uint64)
        total += int(scramble(placed).sum(dtype=np.uint64))
    return int(grid.comm.allreduce(total)) % 2**64


def create_psi(file: Any, shape: tuple[int, ...]) -> Any:
    """Allocated now, and never filled, so that the ranks have only their numbers to write."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    h5py.h5d.create(file.id, b"psi", h5py.h5t.IEEE_F64LE, h5py.h5s.create_simple(shape), dcpl=properties)
    return file["psi"]


def write_psi(path: Path, grid: Grid, psi: np.ndarray, collectively: bool) -> None:
    """Fill the dataset that ``create_psi`` made in a file that is now closed."""
    slabs = Regrouping(grid, psi, through_root=not collectively).gather()
    if collectively:
        _write_collectively(path, grid.comm, slabs)
    else:
        _go_through(slabs, grid.comm, partial(writing_hdf5, path, "r+"), _write_slab)


def read_psi(path: Path, grid: Grid, psi: np.ndarray, through_root: bool) -> None:
    _go_through(Regrouping(grid, psi, through_root).scatter(), grid.comm, partial(reading_hdf5, path), _read_slab)


def _write_slab(dataset: Any, window: Window, values: np.ndarray) -> None:
    dataset[window] = values


def _read_slab(dataset: Any, window: Window, values: np.ndarray) -> None:
    values[...] = dataset[window]


def _go_through(slabs: Slabs, comm: Any, open_file: Callable[[], Any], move: Callable[..., None]) -> None:
    """Only a rank that has a slab opens the file. One that fails goes on passing slabs, so that none waits for it."""
    with together(comm):
        try:
            if first := next(filter(None, slabs), None):
                with open_file() as file:
                    for slab in chain([first], filter(None, slabs)):
                        move(file["psi"], *slab)
        finally:
            for _ in slabs:
                pass


def _write_collectively(path: Path, comm: Any, slabs: Slabs) -> None:
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with together(comm):
        file = h5py.File(path, "r+", driver="mpio", comm=comm)
    dataset, written = file["psi"].id, []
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
        if any(crc32(file["psi"][window].data) != expected for window, expected in written):
            raise RunError("psi does not read back as it was written")
