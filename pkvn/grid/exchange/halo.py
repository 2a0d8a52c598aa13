"""Face exchange between neighbouring blocks. DMGlobalToLocal would copy the whole block as well."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from pkvn.grid.dmda import Grid
from pkvn.grid.split import BlockSplit
from pkvn.problem.windows import extents
from pkvn.runtime.jit.buffers import aligned
from pkvn.solver.traffic import Traffic

_LONGEST_RUN = 2**30  # values, as MPI's counts have 32 bits


def subarray_type(shape: Sequence[int], within: Sequence[int], element: Any = MPI.DOUBLE) -> Any:
    """The first corner of a C-ordered array. No count is of more than one axis or run, so none overflows."""
    uncut = next(axis for axis in range(len(shape) + 1) if tuple(shape[axis + 1 :]) == tuple(within[axis + 1 :]))
    first = next(axis for axis in range(uncut, len(shape) + 1) if math.prod(shape[axis:]) <= _LONGEST_RUN)
    types = [element.Create_contiguous(math.prod(shape[first:]))]
    for axis in reversed(range(first)):
        types.append(types[-1].Create_hvector(shape[axis], 1, element.Get_size() * math.prod(within[axis + 1 :])))
    whole = types.pop().Commit()
    for part in types:
        part.Free()
    return whole


class Halo:
    """``faces[mode][side]`` receives the ``reach`` layers before (0) or after (1) the block.

    A face has the block's memory order, with its own mode cut to ``reach``. Only split modes have faces.
    """

    def __init__(self, grid: Grid, traffic: Traffic, in_floats_of: "Halo | None" = None) -> None:
        """One for single precision uses the room of the one for double."""
        assert isinstance(grid.split, BlockSplit)
        self._comm, self._split = grid.comm, grid.split
        (self.block,) = grid.blocks
        self.faces: dict[int, list[np.ndarray]] = {}
        self.dtype = np.dtype(np.float32 if in_floats_of else np.float64)
        self._traffic, element = traffic, MPI.FLOAT if in_floats_of else MPI.DOUBLE
        self._layers: dict[int, tuple[Any, Any, int]] = {}
        self._requests: dict[int, list[Any]] = {}
        reach, stored = grid.box.reach, [extents(self.block)[mode] for mode in grid.layout]
        for axis, mode in enumerate(grid.layout):
            if grid.split.ranks[mode] > 1:
                shape, stride = (*stored[:axis], reach, *stored[axis + 1 :]), math.prod(stored[axis + 1 :])
                size = math.prod(shape)
                rooms = in_floats_of.faces[mode] if in_floats_of else [aligned(size), aligned(size)]
                self.faces[mode] = [room.ravel().view(self.dtype)[:size].reshape(shape) for room in rooms]
                types = subarray_type(shape, stored, element), subarray_type(shape, shape, element)
                self._layers[mode] = *types, (stored[axis] - reach) * stride
        self._values = sum(2 * before.size for before, _ in self.faces.values())

    def register(self, values: np.ndarray) -> int:
        """Prepare to exchange the faces of flat ``values``. Returns its address, which names it from now on."""
        comm, address = self._comm, values.ctypes.data
        if address not in self._requests:
            self._requests[address] = []
            for mode, (before, after) in self.faces.items():
                previous, following = self._split.neighbours(comm.rank, mode)
                layers, face, last = self._layers[mode]
                forwards, backwards = 2 * mode, 2 * mode + 1
                self._requests[address] += [
                    comm.Recv_init([before, 1, face], previous, forwards),
                    comm.Recv_init([after, 1, face], following, backwards),
                    comm.Send_init([values[last:], 1, layers], following, forwards),
                    comm.Send_init([values, 1, layers], previous, backwards),
                ]
        return address

    def start(self, address: int) -> None:
        if self.faces:
            self._traffic.count(self._values, self.dtype.itemsize)
            self._traffic.timed(MPI.Prequest.Startall, self._requests[address])

    def finish(self, address: int) -> None:
        if self.faces:
            self._traffic.timed(MPI.Request.Waitall, self._requests[address])

    def destroy(self) -> None:
        for requests in self._requests.values():
            for request in requests:
                request.Free()
        for layers, face, _ in self._layers.values():
            layers.Free()
            face.Free()
