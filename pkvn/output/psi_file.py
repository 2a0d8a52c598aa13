"""The whole psi, as one dataset in global grid order, moved to and from the ranks in bounded slabs."""

import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.errors import RunError
from pkvn.parallel.failures import together
from pkvn.space.nodes import node_numbers, scramble
from pkvn.space.windows import Window, extents
from pkvn.storage.files import open_hdf5, sync, writing_hdf5

_SLAB = 2**20
_TAG = 100
Pieces = list[tuple[Window, np.ndarray]]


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


def writes_collectively(comm: Any) -> bool:
    return bool(comm.size > 1 and h5py.get_config().mpi and os.environ.get("PKVN_IO") != "serial")


def write_psi(path: Path, grid: Grid, psi: np.ndarray) -> None:
    """Fill the dataset that ``create_psi`` made in a file that is now closed."""
    if grid.comm.allreduce(writes_collectively(grid.comm), op=min):
        _write_collectively(path, grid, list(grid.pieces(psi, _SLAB)))
    else:
        _write_through_root(path, grid, list(grid.pieces(psi, _SLAB)))


def read_psi(path: Path, grid: Grid, psi: np.ndarray) -> None:
    with together(grid.comm), open_hdf5(path) as file:
        for window, values in grid.pieces(psi, _SLAB):
            values[...] = file["psi"][window]


def _write_collectively(path: Path, grid: Grid, pieces: Pieces) -> None:
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    with together(grid.comm):
        file = open_hdf5(path, "r+", driver="mpio", comm=grid.comm)
    dataset = file["psi"].id
    for index in range(grid.comm.allreduce(len(pieces), op=max)):
        window, values = pieces[index] if index < len(pieces) else ((), np.zeros(1))
        memory, place = h5py.h5s.create_simple(values.shape), dataset.get_space()
        if window:
            place.select_hyperslab(tuple(piece.start for piece in window), values.shape)
        else:  # every rank must make every call
            memory.select_none()
            place.select_none()
        with together(grid.comm):
            dataset.write(memory, place, np.ascontiguousarray(values), dxpl=transfer)
    with together(grid.comm):
        file.close()
        sync(path)
    # MPI-IO can lose a failed write without a word, and this file is about to displace a good one.
    with together(grid.comm), open_hdf5(path) as file:
        if not all(np.array_equal(file["psi"][window], values) for window, values in pieces):
            raise RunError("psi does not read back as it was written")


def _write_through_root(path: Path, grid: Grid, pieces: Pieces) -> None:
    comm = grid.comm
    windows = comm.gather([window for window, _ in pieces])
    with together(comm):
        if comm.rank == 0:
            try:
                _collect(path, comm, windows, pieces)
            finally:
                for rank in range(1, comm.size):
                    comm.send(None, rank, _TAG)
        else:
            # Sending only on request keeps rank 0 from being flooded, and lets it give up at any point.
            while (index := comm.recv(source=0, tag=_TAG)) is not None:
                comm.Send(np.ascontiguousarray(pieces[index][1]), 0, _TAG)


def _collect(path: Path, comm: Any, windows: list[list[Window]], own: Pieces) -> None:
    with writing_hdf5(path, "r+") as file:
        for rank, theirs in enumerate(windows):
            for index, window in enumerate(theirs):
                values = np.empty(extents(window)) if rank else own[index][1]
                if rank:
                    comm.send(index, rank, _TAG)
                    comm.Recv(values, rank, _TAG)
                file["psi"][window] = values
