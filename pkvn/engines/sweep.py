"""Generate the fused sweep y = scale * L x for one model and one block.

With p = -f_j / (2 h_j), axis j and offset k add  w_k [(p(i) + p(i+k)) x(i+k) - (p(i) + p(i-k)) x(i-k)].
f_j is a sum of products of small tables (``models.separation``). Only the terms that vary along j
differ between the two ends of a pair, and only those that vary along the fastest axis cost vector work.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np

from pkvn.jit import Chunk, Kernel, Value
from pkvn.models.expression import Node
from pkvn.models.field import Field
from pkvn.models.separation import Term, separate
from pkvn.space import sbp
from pkvn.space.grid import Grid
from pkvn.space.halo import Halo
from pkvn.space.slabs import slabs

_UNROLL = 4


class Tables:
    """The factors' values on the block. One that is differenced along a mode is padded along it."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._tables: dict[tuple[Node, int | None], np.ndarray] = {}

    def get(self, factor: Node, mode: int) -> np.ndarray:
        """In memory order, with length 1 along the axes that the factor ignores."""
        key = factor, mode if mode in factor.axes else None
        if key not in self._tables:
            grid = self._grid
            indices = [grid.indices(m, grid.box.reach * (m == mode)) for m in grid.layout]
            axes = [grid.box.nodes(m, i if m in factor.axes else i[:1]) for m, i in zip(grid.layout, indices)]
            table = self._tables[key] = np.empty([len(axis) for axis in axes])
            for window in slabs(table.shape):
                mesh = np.ix_(*(axis[piece] for axis, piece in zip(axes, window)))
                table[window] = factor(dict(zip(grid.layout, mesh)))
        return self._tables[key]


def compile_sweep(
    grid: Grid, field: Field, halo: Halo, tables: Tables, accumulate: bool
) -> Callable[..., float]:
    """``sweep(x, y, psi, scale, tiles, count)`` sets y = scale * L x on the tiles and returns sum(y^2).

    ``tiles`` is int64 (count, N - 1, 2): ranges of all axes but the fastest, in memory order. With
    ``accumulate`` it also adds x + y to psi. ``halo`` and ``tables`` must outlive the function.
    """
    return _Generator(grid, field, halo, tables, accumulate).compile()


class _Generator:
    def __init__(self, grid: Grid, field: Field, halo: Halo, tables: Tables, accumulate: bool) -> None:
        self.grid, self.halo, self.tables, self.accumulate = grid, halo, tables, accumulate
        self.k = Kernel("ptr", "ptr", "ptr", "double", "ptr", "i64")
        self.x, self.y, self.psi, self.scale, self.tiles, self.count = self.k.parameters
        self.shape, self.reach = grid.stored_shape, grid.box.reach
        self.last = len(self.shape) - 1
        self.strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        self.terms = [separate(field.components[mode], grid.box.shape) for mode in grid.layout]
        self.weights = [float(w) for w in sbp.weights(grid.box.order)]
        self.index: list[Value] = []
        self.norm = self.k.accumulator()

    def compile(self) -> Callable[..., float]:
        k = self.k
        with k.loop(0, self.count) as tile, ExitStack() as loops:
            ranges = k.at(self.tiles, k.mul(tile, 2 * self.last))
            for axis in range(self.last):
                first, stop = (k.read(k.at(ranges, 2 * axis + end), "i64") for end in (0, 1))
                self.index.append(loops.enter_context(k.loop(first, stop)))
            k.row(self.shape[-1], self.reach, _UNROLL, self.group)
        return k.compile(k.reduce(self.norm))

    def group(self, chunks: list[Chunk]) -> None:
        """All of L for a few vectors at once: their sums are independent, which fills the pipelines."""
        k = self.k
        sums: list[Value | None] = [None] * len(chunks)
        for axis, terms in enumerate(self.terms):
            if not terms:
                continue
            mode = self.grid.layout[axis]
            varying = [term for term in terms if any(mode in factor.axes for factor in term.factors)]
            doubled = [
                term if term in varying else Term(2 * term.coefficient, term.factors) for term in terms
            ]
            near = [self.evaluate(doubled, axis, 0, 1.0, chunk) for chunk in chunks]
            for distance, weight in enumerate(self.weights, start=1):
                for c, chunk in enumerate(chunks):
                    ahead, behind = (self.neighbour(axis, shift, chunk) for shift in (distance, -distance))
                    shared = k.mul(weight, near[c])
                    if varying:
                        far = [self.evaluate(varying, axis, s, weight, chunk) for s in (distance, -distance)]
                        gain, loss = k.mul(k.add(shared, far[0]), ahead), k.mul(k.add(shared, far[1]), behind)
                        sums[c] = k.sub(self.plus(sums[c], gain), loss)
                    else:
                        sums[c] = self.plus(sums[c], k.mul(shared, k.sub(ahead, behind)))
        squares = []
        for chunk, total in zip(chunks, sums):
            y = k.mul(self.scale, total or k.zero)
            k.store(self.row(self.y), chunk, y)
            if self.accumulate:
                psi = self.row(self.psi)
                k.store(psi, chunk, k.add(k.load(psi, chunk), k.add(k.load(self.row(self.x), chunk), y)))
            squares.append(k.mul(y, y))
        k.accumulate(self.norm, k.total(squares))

    def plus(self, total: Value | None, part: Value) -> Value:
        return part if total is None else self.k.add(total, part)

    def evaluate(self, terms: Sequence[Term], axis: int, shift: int, weight: float, chunk: Chunk) -> Value:
        """``weight`` times the terms' part of p, ``shift`` nodes along an axis."""
        scale = -weight / (2 * self.grid.box.spacing[self.grid.layout[axis]])
        return self.nested([Term(float(scale * c), factors) for c, factors in terms], axis, shift, chunk)

    def nested(self, terms: Sequence[Term], axis: int, shift: int, chunk: Chunk) -> Value:
        """Horner's rule on the factor that changes fastest, so that its cofactor leaves the loop."""
        k, layout = self.k, self.grid.layout
        cofactors: dict[Node, list[Term]] = {}
        for coefficient, factors in terms:
            if factors:
                *rest, fastest = sorted(factors, key=lambda f: max(map(layout.index, f.axes)))
                cofactors.setdefault(fastest, []).append(Term(coefficient, tuple(rest)))
        parts = [
            k.mul(self.nested(rest, axis, shift, chunk), self.factor(fastest, axis, shift, chunk))
            for fastest, rest in cofactors.items()
        ]
        constants = [c for c, factors in terms if not factors]
        scalars = [part for part in parts if part.type == "double"] + (
            [math.fsum(constants)] if constants else []
        )
        vectors = [part for part in parts if part.type != "double"]
        return k.total([k.total(scalars), *vectors] if scalars else vectors)

    def factor(self, factor: Node, axis: int, shift: int, chunk: Chunk) -> Value:
        k, layout = self.k, self.grid.layout
        table = self.tables.get(factor, layout[axis])
        strides = [math.prod(table.shape[a + 1 :]) for a in range(table.ndim)]
        pointer = k.address(table.ctypes.data)
        for a, index in enumerate(self.index):
            if layout[a] in factor.axes:
                pointer = k.at(pointer, k.mul(index, strides[a]))
        offset = (self.reach + shift) * strides[axis] if layout[axis] in factor.axes else 0
        return k.load(pointer, chunk, offset) if layout[-1] in factor.axes else k.read(k.at(pointer, offset))

    def offset(self, axes: int) -> Value:
        """Of the current row's first ``axes`` indices, in elements."""
        return self.k.total(
            [0, *(self.k.mul(i, stride) for i, stride in zip(self.index[:axes], self.strides))]
        )

    def row(self, array: Value) -> Value:
        return self.k.at(array, self.offset(self.last))

    def beyond(self, axis: int) -> tuple[Value, Value, Value]:
        """Where the layers 0, -reach and n of an axis begin, for the current slower indices."""
        k, n, stride = self.k, self.shape[axis], self.strides[axis]
        own = k.at(self.x, self.offset(axis))
        faces = self.halo.faces.get(self.grid.layout[axis])
        if faces is None:
            return own, k.at(own, (n - self.reach) * stride), own
        steps = [k.mul(i, s // n * self.reach) for i, s in zip(self.index[:axis], self.strides)]
        before, after = (k.at(k.address(face.ctypes.data), k.total([0, *steps])) for face in faces)
        return own, before, after

    def neighbour(self, axis: int, shift: int, chunk: Chunk) -> Value:
        """x, ``shift`` nodes along an axis."""
        k, n, stride = self.k, self.shape[axis], self.strides[axis]
        own, before, after = self.beyond(axis)
        if axis < self.last:
            # One jump serves every row of this layer, and is found outside the loops over them.
            target = k.add(self.index[axis], shift)
            inside = k.mul(shift, stride)
            if shift > 0:
                outside = k.add(k.distance(after, own), (shift - n) * stride)
                jump = k.if_less(target, n, inside, outside)
            else:
                outside = k.add(k.distance(before, own), (shift + self.reach) * stride)
                jump = k.if_less(target, 0, outside, inside)
            return k.load(k.at(self.row(self.x), jump), chunk)
        if chunk.shift.depth:
            return k.load(own, chunk, shift)
        first, stop = chunk.start + shift, chunk.start + shift + chunk.width
        pieces = []
        for source, low, high in ((before, -self.reach, 0), (own, 0, n), (after, n, n + self.reach)):
            if (width := min(stop, high) - max(first, low)) > 0:
                pieces.append((k.at(source, max(first, low) - low), width))
        return k.gather(*pieces)
