"""Generate the fused sweep y = scale * L x for one model and one block.

With p = -f_j / (2 h_j), axis j and offset k add  w_k [(p(i) + p(i+k)) x(i+k) - (p(i) + p(i-k)) x(i-k)].
f_j is a sum of products of small tables (``models.separation``). Only the terms that vary along j
differ between the two ends of a pair, and only those that vary along the fastest axis cost vector work.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from pkvn.grid.kernels.precision import DTYPES
from pkvn.grid.kernels.terms import by_dependence, horner, is_staged, values_along
from pkvn.models.expression import Node
from pkvn.models.separation import ModeTerms, Term
from pkvn.problem.box import Box
from pkvn.problem.windows import Window, extents, slabs
from pkvn.runtime.jit.builder import Chunk, Kernel, Value

_UNROLL = 4
_FLOAT_LANES = 8  # sixteen would lie idle on most rows


@dataclass(frozen=True)
class Block:
    """One rectangular part of the grid, as it lies in memory."""

    box: Box
    window: Window
    layout: tuple[int, ...]
    faces: Mapping[int, Sequence[np.ndarray]]
    """For each mode that the block does not span, where its neighbours' layers arrive: before it, and after."""

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return tuple(extents(self.window)[mode] for mode in self.layout)

    def indices(self, mode: int, padding: int = 0) -> np.ndarray:
        return np.arange(self.window[mode].start - padding, self.window[mode].stop + padding)


class Tables:
    """The factors' values on the block. One that is differenced along a mode is padded along it."""

    def __init__(self, block: Block, coefficients: np.ndarray, real: str) -> None:
        self._block, self._source, self.real = block, coefficients, real
        self.coefficients = coefficients.astype(DTYPES[real])
        self._tables: dict[tuple[object, ...], np.ndarray] = {}
        self._refills: list[Callable[[], None]] = []

    def refresh(self) -> None:
        """Take the staged factors' present values."""
        with np.errstate(over="ignore"):  # floats are not used where they would overflow
            self.coefficients[:] = self._source
            for refill in self._refills:
                refill()

    def get(self, factor: Node, mode: int) -> np.ndarray:
        """In memory order, with length 1 along the axes that the factor ignores."""
        key = factor, mode if mode in factor.axes else None
        if key not in self._tables:
            block = self._block
            indices = [block.indices(m, block.box.reach * (m == mode)) for m in block.layout]
            axes = [block.box.nodes(m, i if m in factor.axes else i[:1]) for m, i in zip(block.layout, indices)]
            table = self._tables[key] = np.empty([len(axis) for axis in axes], DTYPES[self.real])

            def fill() -> None:
                for window in slabs(table.shape):
                    mesh = np.ix_(*(axis[piece] for axis, piece in zip(axes, window)))
                    table[window] = factor(dict(zip(block.layout, mesh)))

            self._refills.append(fill) if factor.op == "staged" else fill()
        return self._tables[key]

    def pairs(self, terms: tuple[Term, ...], mode: int, distance: int, scale: float) -> np.ndarray:
        """For terms g of one mode alone: scale * (g(i) + g(i+k)), and what turns that into the pair behind."""
        key = terms, mode, distance
        if key not in self._tables:
            block = self._block
            table = self._tables[key] = np.empty((2, extents(block.window)[mode]), DTYPES[self.real])

            def fill() -> None:
                shifts = -distance, 0, distance
                behind, here, ahead = (values_along(terms, block.box, mode, block.indices(mode) + k) for k in shifts)
                table[:] = scale * (here + ahead), scale * (behind - ahead)

            self._refills.append(fill) if is_staged(terms) else fill()
        return self._tables[key]

    def jumps(self, length: int, stride: int, shift: int) -> np.ndarray:
        """The distance in memory to the node ``shift`` further along an axis that wraps within the block."""
        index = np.arange(length, dtype=np.int64)
        return self._tables.setdefault((length, stride, shift), ((index + shift) % length - index) * stride)


@dataclass(frozen=True)
class Part:
    """The share of a sweep that one kernel does."""

    axes: tuple[int, ...]
    """In memory order."""
    first: bool
    """Whether it sets y, rather than adding to it."""
    last: bool
    """Whether y is then whole, so that it returns sum(y^2)."""
    accumulates: bool
    """Whether it also adds unit * (x + y) to psi."""


def compile_sweep(block: Block, terms: ModeTerms, tables: Tables, part: Part) -> Callable[..., float]:
    """``sweep(x, y, psi, scale, unit, tiles, count)`` does its part of y = scale * L x on the tiles.

    ``block`` and ``tables`` must outlive the function.
    """
    return _KernelWriter(block, terms, tables, part).compile()


class _KernelWriter:
    def __init__(self, block: Block, terms: ModeTerms, tables: Tables, part: Part) -> None:
        self.block, self.tables, self.part = block, tables, part
        lanes = None if tables.real == "double" else _FLOAT_LANES
        self.k = Kernel("ptr", "ptr", "ptr", "double", "double", "ptr", "i64", lanes=lanes, real=tables.real)
        self.x, self.y, self.psi, scale, self.unit, self.tiles, self.count = self.k.parameters
        self.scale = self.k.convert(scale, tables.real)
        self.shape, self.reach = block.stored_shape, block.box.reach
        self.last = len(self.shape) - 1
        self.strides = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        self.terms = [terms[mode] for mode in block.layout]
        self.kinds = list(map(by_dependence, self.terms, block.layout))
        self.weights = block.box.weights(0)
        self.index: list[Value] = []
        self.norm = self.k.accumulator()

    def compile(self) -> Callable[..., float]:
        k = self.k
        with k.loop(0, self.count) as tile, ExitStack() as loops:
            ranges = k.at(self.tiles, k.mul(tile, 2 * self.last), "i64")
            for axis in range(self.last):
                first, stop = (k.entry(ranges, 2 * axis + end) for end in (0, 1))
                self.index.append(loops.enter_context(k.loop(first, stop)))
            k.row(self.shape[-1], self.reach, _UNROLL, self.group)
        return k.compile(k.reduce(self.norm))

    def group(self, chunks: list[Chunk]) -> None:
        k = self.k
        sums: list[Value | None] = [None] * len(chunks)
        for axis in self.part.axes:
            for distance in range(1, self.reach + 1) if self.terms[axis] else ():
                for c, chunk in enumerate(chunks):
                    ahead, behind = (self.neighbour(axis, shift, chunk) for shift in (distance, -distance))
                    forward, backward = self.coefficients(axis, distance, chunk)
                    if forward == backward:
                        sums[c] = self.plus(sums[c], k.mul(forward, k.sub(ahead, behind)))
                    else:
                        sums[c] = k.sub(self.plus(sums[c], k.mul(forward, ahead)), k.mul(backward, behind))
        squares = []
        for chunk, total in zip(chunks, sums):
            y = k.mul(self.scale, total or k.zero)
            if not self.part.first:
                y = k.add(y, k.load(self.row(self.y), chunk))
            k.store(self.row(self.y), chunk, y)
            if self.part.accumulates:
                self.add_to_psi(chunk, k.add(k.load(self.row(self.x), chunk), y))
            squares.append(k.mul(y, y))
        if self.part.last:
            k.accumulate(self.norm, k.total(squares))

    def add_to_psi(self, chunk: Chunk, terms: Value) -> None:
        k, place = self.k, self.psi
        for offset in (self.offset(self.last), chunk.shift, chunk.start):
            place = k.at(place, offset, "double")
        k.add_to(place, k.mul(self.unit, k.convert(k.pick(terms, range(chunk.width)), "double")))

    def coefficients(self, axis: int, distance: int, chunk: Chunk) -> tuple[Value, Value]:
        """w_k (p(i) + p(i+k)) and w_k (p(i) + p(i-k)); the second costs one addition more than the first."""
        k, mode, weight = self.k, self.block.layout[axis], self.weights[distance - 1]
        own, varying, steady = self.kinds[axis]
        parts, changes = [], []
        if own:
            ahead, change = self.tables.pairs(own, mode, distance, self.scaled(axis, weight))
            parts.append(self.lookup(ahead, axis, chunk))
            changes.append(self.lookup(change, axis, chunk))
        if varying:
            far = [self.evaluate(varying, axis, shift, weight, chunk) for shift in (distance, -distance)]
            parts.append(far[0])
            changes.append(k.sub(far[1], far[0]))
        if near := [*varying, *(Term(2 * c, factors) for c, factors in steady)]:
            parts.append(k.mul(weight, self.evaluate(near, axis, 0, 1.0, chunk)))
        forward = k.total(parts)
        return forward, k.add(forward, k.total(changes)) if changes else forward

    def plus(self, total: Value | None, part: Value) -> Value:
        return part if total is None else self.k.add(total, part)

    def scaled(self, axis: int, weight: float) -> float:
        return float(-weight / (2 * self.block.box.spacing[self.block.layout[axis]]))

    def lookup(self, table: np.ndarray, axis: int, chunk: Chunk) -> Value:
        """A table along one axis, at the current place."""
        k, pointer = self.k, self.k.address(table.ctypes.data)
        if axis == self.last:
            return k.load(pointer, chunk)
        return (
            k.read(k.at(pointer, self.index[axis])) if table.dtype.kind == "f" else k.entry(pointer, self.index[axis])
        )

    def evaluate(self, terms: Sequence[Term], axis: int, shift: int, weight: float, chunk: Chunk) -> Value:
        """``weight`` times the terms' part of p, ``shift`` nodes along an axis."""
        scale = self.scaled(axis, weight)
        return horner(
            self.k,
            [Term(float(scale * c), factors) for c, factors in terms],
            lambda factor: self.factor(factor, axis, shift, chunk),
            self.block.layout,
        )

    def factor(self, factor: Node, axis: int, shift: int, chunk: Chunk) -> Value:
        k, layout = self.k, self.block.layout
        if not factor.axes:
            return k.read(k.at(k.address(self.tables.coefficients.ctypes.data), int(factor.value)))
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
        return self.k.total([0, *(self.k.mul(i, stride) for i, stride in zip(self.index[:axes], self.strides))])

    def row(self, array: Value) -> Value:
        return self.k.at(array, self.offset(self.last))

    def beyond(self, axis: int) -> tuple[Value, Value, Value]:
        """Where the layers 0, -reach and n of an axis begin, for the current slower indices."""
        k, n, stride = self.k, self.shape[axis], self.strides[axis]
        own = k.at(self.x, self.offset(axis))
        faces = self.block.faces.get(self.block.layout[axis])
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
            if self.block.layout[axis] not in self.block.faces:
                jump = self.lookup(self.tables.jumps(n, stride, shift), axis, chunk)
            elif shift > 0:
                outside = k.add(k.distance(after, own), (shift - n) * stride)
                jump = k.select("<", target, n, inside, outside)
            else:
                outside = k.add(k.distance(before, own), (shift + self.reach) * stride)
                jump = k.select("<", target, 0, outside, inside)
            return k.load(k.at(self.row(self.x), jump), chunk)
        if chunk.shift.depth:
            return k.load(own, chunk, shift)
        first, stop = chunk.start + shift, chunk.start + shift + chunk.width
        pieces = []
        for source, low, high in ((before, -self.reach, 0), (own, 0, n), (after, n, n + self.reach)):
            if (width := min(stop, high) - max(first, low)) > 0:
                pieces.append((k.at(source, max(first, low) - low), width))
        return k.gather(*pieces)
