"""Face exchange with the DMDA's neighbours. DMGlobalToLocal would copy the whole block as well."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from mpi4py import MPI

from pkvn.distribution.grid import Grid
from pkvn.space.windows import extents


def aligned(count: int, skew: int = 0) -> np.ndarray:
    """Zeros that start ``skew`` cache lines into a page, so that streams do not contend for cache sets."""
    raw = np.empty(count + 1024)  # NumPy asks for huge pages here, but not in np.zeros
    raw.fill(0.0)
    first = (64 * skew - raw.ctypes.data) % 4096 // 8
    return raw[first : first + count]


class Halo:
    """``faces[mode][side]`` receives the ``reach`` layers before (0) or after (1) the block.

    A face has the block's memory order, with its own mode cut to ``reach``. Only split modes have faces.
    """

    def __init__(self, grid: Grid, modes: Sequence[int]) -> None:
        self.grid = grid
        (self.block,) = grid.blocks
        self.stored_shape = tuple(extents(self.block)[mode] for mode in grid.layout)
        self.faces: dict[int, list[np.ndarray]] = {}
        self._layers: dict[int, Any] = {}
        self._requests: list[Any] = []
        reach = grid.box.reach
        for mode in modes:
            if grid.split.ranks[mode] > 1:
                axis = grid.layout.index(mode)
                shape = (*self.stored_shape[:axis], reach, *self.stored_shape[axis + 1 :])
                self.faces[mode] = [aligned(math.prod(shape)).reshape(shape) for _ in range(2)]
                stride = math.prod(shape[axis + 1 :])
                period = self.stored_shape[axis] * stride
                layers = MPI.DOUBLE.Create_vector(math.prod(shape[:axis]), reach * stride, period)
                self._layers[mode] = layers.Commit()

    def requests(self, values: np.ndarray) -> list[Any]:
        """Persistent requests that fill the faces from the neighbours' flat ``values``."""
        grid, requests = self.grid, []
        for mode, (before, after) in self.faces.items():
            previous, following = grid.split.neighbours(grid.comm.rank, mode)
            stride = math.prod(self.stored_shape[grid.layout.index(mode) + 1 :])
            last_layers = values[(extents(self.block)[mode] - grid.box.reach) * stride :]
            forwards, backwards = 2 * mode, 2 * mode + 1
            requests += [
                grid.comm.Recv_init(before, previous, forwards),
                grid.comm.Recv_init(after, following, backwards),
                grid.comm.Send_init([last_layers, 1, self._layers[mode]], following, forwards),
                grid.comm.Send_init([values, 1, self._layers[mode]], previous, backwards),
            ]
        self._requests += requests
        return requests

    def destroy(self) -> None:
        for handle in [*self._requests, *self._layers.values()]:
            handle.Free()
        self._requests, self._layers = [], {}


def padded(grid: Grid, values: np.ndarray, mode: int) -> np.ndarray:
    """Flat ``values`` in memory order, extended both ways along one mode by the neighbours' own numbers."""
    axis, reach = grid.layout.index(mode), grid.box.reach
    halo = Halo(grid, [mode])
    block = values.reshape(halo.stored_shape)
    requests = halo.requests(values)
    MPI.Prequest.Startall(requests)
    MPI.Request.Waitall(requests)
    halo.destroy()
    before, after = halo.faces.get(mode) or [block.take(range(k, k + reach), axis) for k in (-reach, 0)]
    return np.concatenate([before, block, after], axis)
