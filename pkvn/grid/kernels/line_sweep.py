"""Generate the part of y = L x that runs along a group of axes, on a tile that holds those axes whole.

A vector's lanes are different points of the other axes, so it is full however short the rows are, and no
line is cut, so none needs a halo. Each pair of nodes on a line has one coefficient, which serves both its ends:
c = w_k (p(i) + p(i+k)), with p = -f_j / (2 h_j), gives y(i) += c x(i+k) and y(i+k) -= c x(i).
"""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import product

import numpy as np

from pkvn.grid.kernels.precision import DTYPES
from pkvn.grid.kernels.terms import by_dependence, horner, is_staged, values_along
from pkvn.grid.transposes import tile_strides
from pkvn.models.expression import Node
from pkvn.models.separation import ModeTerms, Term
from pkvn.problem.box import Box
from pkvn.problem.windows import slabs
from pkvn.runtime.jit.builder import Kernel, Operand, Value

_LONGEST_HELD = 8  # points of a line; beyond it, sixteen registers would spill
_LONGEST_UNROLLED = 24  # points of a line; a longer one is a loop, which keeps the code small
_SEGMENT = 12  # points in each turn of that loop
_WIDEST_SEGMENT = 6  # the reach of order 12; a spectral line is swept otherwise
_CACHE_LINE = 64


@dataclass(frozen=True)
class Stream:
    """Memory that the next tile will need: ``pieces`` runs of ``length`` bytes, ``stride`` apart."""

    pieces: int
    length: int
    stride: int = 0


class TileSweep:
    """``kernel(x, y, number, *streams)`` works on tile ``number``, and meanwhile prefetches from the streams."""

    def __init__(
        self,
        box: Box,
        terms: ModeTerms,
        coefficients: np.ndarray,
        group: Sequence[int],
        others: Sequence[int],
        lanes: np.ndarray,
        streams: Sequence[Stream],
    ) -> None:
        """``lanes`` (tiles, lanes) says where each lies among the ``others``, in C order.

        Four lanes are doubles, and eight are floats.
        """
        self.real = "double" if lanes.shape[1] == 4 else "float"
        self.shape = [box.shape[mode] for mode in group]
        self.strides = [lanes.shape[1] * stride for stride in tile_strides(self.shape)]
        self._box, self._group, self._others, self._streams = box, list(group), list(others), streams
        places = np.unravel_index(lanes, [box.shape[mode] for mode in others]) if others else ()
        self._lanes = dict(zip(others, places))
        self._kinds = [by_dependence(terms[mode], mode) for mode in group]
        self._weights = [box.weights(mode) for mode in group]
        self._source, self._coefficients = coefficients, coefficients.astype(DTYPES[self.real])
        self._refills: list[Callable[[], None]] = []
        self._doubled: dict[int, np.ndarray] = {}
        self._tables: dict[Node, tuple[np.ndarray, np.ndarray | None]] = {}
        self._pairs: dict[int, np.ndarray] = {}
        k = self._k = Kernel("ptr", "ptr", "i64", *["ptr"] * len(streams), lanes=lanes.shape[1], real=self.real)
        self._x, self._y, self._number, *self._ahead = k.parameters
        self._segments_done = k.counter()
        self._sets_y = bool(group) and any(self._kinds[0]) and self.shape[0] <= _LONGEST_UNROLLED
        if not self._sets_y:
            with k.loop(0, math.prod(self.shape[:1]) * self.strides[0], k.lanes) as i:
                k.write(k.at(self._y, i), k.zero)
        if group:
            self._descend([])
        self.kernel: Callable[..., float] = k.compile()
        self._lanes.clear()

    def refresh(self) -> None:
        """Take the staged factors' present values."""
        with np.errstate(over="ignore"):  # floats are not used where they would overflow
            self._coefficients[:] = self._source
            for refill in self._refills:
                refill()

    def places(self) -> np.ndarray:
        """Where each point of the group, in C order, lies in a tile."""
        offsets = np.ix_(*(stride * np.arange(n) for n, stride in zip(self.shape, self.strides)))
        return np.ravel(sum(offsets, np.zeros((), dtype=np.int64)))

    def _descend(self, outer: list[Value]) -> None:
        """One axis across a part of the tile, then each layer of that part, which may fit in a nearer cache."""
        k, axis = self._k, len(outer)
        if any(self._kinds[axis]):
            with ExitStack() as loops:
                inner = [loops.enter_context(k.loop(0, n)) for n in self.shape[axis + 1 :]]
                self._line(axis, dict(zip(self._group[:axis] + self._group[axis + 1 :], outer + inner)))
        if axis + 1 < len(self.shape):
            with k.loop(0, self.shape[axis]) as index:
                self._descend([*outer, index])

    def _line(self, axis: int, place: dict[int, Value]) -> None:
        if self._is_wide(axis):
            self._wide_line(axis, place)
            return
        looped = self._looped(axis)
        if looped:
            with self._k.loop(0, looped, _SEGMENT) as first:
                self._segment(axis, place, first, range(_SEGMENT))
        self._segment(axis, place, 0, range(looped, self.shape[axis]))

    def _is_wide(self, axis: int) -> bool:
        return self.shape[axis] > _LONGEST_UNROLLED and len(self._weights[axis]) > _WIDEST_SEGMENT

    def _wide_line(self, axis: int, place: dict[int, Value]) -> None:
        """With too many pairs to unroll: y += p D x + D (p x), from three copies of the line laid end to end."""
        k, n, mode = self._k, self.shape[axis], self._group[axis]
        terms = [term for kind in self._kinds[axis] for term in kind]
        scratch = self._doubled.setdefault(axis, np.zeros((2, 3 * n * k.lanes), DTYPES[self.real]))
        lines = [k.address(line.ctypes.data) for line in scratch]
        self._prefetch()
        for copying in (True, False):
            with k.loop(0, n) as i:
                indices: dict[int, Operand] = {**place, mode: i}
                origin = k.total([k.mul(indices[m], step) for m, step in zip(self._group, self.strides)])
                p, here = self._evaluate(terms, mode, indices, 0), [k.at(line, k.mul(i, k.lanes)) for line in lines]
                if copying:
                    x = k.fetch(k.at(self._x, origin))
                    for (at, value), copy in product(zip(here, (x, k.mul(p, x))), range(3)):
                        k.write(k.at(at, copy * n * k.lanes), value)
                else:
                    plain, weighted = (self._derivative(axis, k.at(at, n * k.lanes)) for at in here)
                    k.add_to(k.at(self._y, origin), k.add(k.mul(p, plain), weighted))

    def _derivative(self, axis: int, middle: Value) -> Value:
        k, sums = self._k, [self._k.zero] * 2
        for distance, weight in reversed(list(enumerate(self._weights[axis], start=1))):
            ahead, behind = (k.fetch(k.at(middle, side * distance * k.lanes)) for side in (1, -1))
            sums[distance % 2] = k.add(sums[distance % 2], k.mul(weight, k.sub(ahead, behind)))
        return k.add(*sums)

    def _looped(self, axis: int) -> int:
        """The nodes of a long line that a loop covers. None of their pairs wraps."""
        n = self.shape[axis]
        is_looped = n > _LONGEST_UNROLLED and not self._is_wide(axis)
        return (n - len(self._weights[axis])) // _SEGMENT * _SEGMENT if is_looped else 0

    def _segment(self, axis: int, place: dict[int, Value], first: Operand, nodes: range) -> None:
        """The pairs that begin at these nodes. A node stays in registers from its first pair to its last."""
        k, n, stride = self._k, self.shape[axis], self.strides[axis]
        indices = {**place, self._group[axis]: first}
        origin = k.total([k.mul(indices[m], step) for m, step in zip(self._group, self.strides)])
        x, y = k.at(self._x, origin), k.at(self._y, origin)
        # By midpoint, so that one sum's additions are far apart and do not wait for each other.
        pairs = sorted(((i, i + 1 + further) for i in nodes for further in range(len(self._weights[axis]))), key=sum)
        # A short line is held whole; on a longer one, the nodes that wrap are fetched a second time.
        held = [(i, j % n if n <= _LONGEST_HELD else j) for i, j in pairs]
        last_use = {node: pair for pair in held for node in pair}
        self._at_nodes: dict[int, Value] = {}
        values: dict[int, Value] = {}
        sums: dict[int, Value] = {}
        self._prefetch()
        for i, j in held:
            for node in (i, j):
                values[node] = values.get(node) or k.fetch(k.at(x, node % n * stride))
                if node % n not in sums:
                    is_new = axis == 0 and self._sets_y and node < n
                    sums[node % n] = k.zero if is_new else k.fetch(k.at(y, node % n * stride))
            coefficient = self._coefficient(axis, indices, i, j % n, (j - i) % n)
            sums[i] = k.add(sums[i], k.mul(coefficient, values[j]))
            sums[j % n] = k.sub(sums[j % n], k.mul(coefficient, values[i]))
            for node in (i, j):
                if last_use[node] == (i, j):
                    k.write(k.at(y, node % n * stride), sums.pop(node % n))

    def _coefficient(self, axis: int, indices: dict[int, Operand], i: int, j: int, distance: int) -> Value:
        k, mode, weight = self._k, self._group[axis], self._weights[axis][distance - 1]
        own, varying, steady = self._kinds[axis]
        if varying:
            for node in {i, j} - self._at_nodes.keys():
                self._at_nodes[node] = self._evaluate([*own, *varying, *steady], mode, indices, node)
            return k.mul(weight, k.add(self._at_nodes[i], self._at_nodes[j]))
        parts = []
        if own:
            row = k.at(k.address(self._own_pairs(axis)[distance - 1].ctypes.data), indices[mode])
            parts.append(k.read(k.at(row, i)))
        if steady:
            parts.append(k.mul(2 * weight, self._evaluate(steady, mode, indices, 0)))
        return k.total(parts)

    def _own_pairs(self, axis: int) -> np.ndarray:
        """The part of each coefficient that comes from terms of this mode alone, by distance and first node."""
        if axis not in self._pairs:
            box, mode, own, weights = self._box, self._group[axis], self._kinds[axis][0], self._weights[axis]
            table = self._pairs[axis] = np.zeros((len(weights), self.shape[axis]), DTYPES[self.real])

            def fill() -> None:
                p = values_along(own, box, mode, np.arange(box.shape[mode])) / (-2 * box.spacing[mode])
                table[:] = [w * (p + np.roll(p, -k)) for k, w in enumerate(weights, start=1)]

            self._refills.append(fill) if is_staged(own) else fill()
        return self._pairs[axis]

    def _evaluate(self, terms: Sequence[Term], mode: int, indices: dict[int, Operand], node: int) -> Value:
        """The terms' part of p, at a node of the line along ``mode``."""
        scale = -0.5 / float(self._box.spacing[mode])
        return horner(
            self._k,
            [Term(scale * c, factors) for c, factors in terms],
            lambda factor: self._factor(factor, indices, mode, node),
            [*self._others, *(m for m in self._group if m != mode), mode],
        )

    def _factor(self, factor: Node, indices: dict[int, Operand], mode: int, node: int) -> Value:
        k = self._k
        if not factor.axes:
            return k.read(k.at(k.address(self._coefficients.ctypes.data), int(factor.value)))
        table, variants = self._table(factor)
        steps = [stride // table.itemsize for stride in table.strides]
        pointer, offset = k.address(table.ctypes.data), 0
        if variants is not None:
            pointer = k.at(pointer, k.mul(k.entry(k.address(variants.ctypes.data), self._number), steps[0]))
        for m, step in zip([m for m in self._group if m in factor.axes], steps[1:]):
            pointer = k.at(pointer, k.mul(indices[m], step))
            offset += node * step * (m == mode)
        return k.read(k.at(pointer, offset), None if variants is None else k.vector)

    def _table(self, factor: Node) -> tuple[np.ndarray, np.ndarray | None]:
        """Values by (variant, the group's axes that matter, lane), and each tile's variant if the lanes matter."""
        if factor not in self._tables:
            box = self._box
            inside, across = ([m for m in modes if m in factor.axes] for modes in (self._group, self._others))
            lanes: np.ndarray = np.zeros((1, 0, 1), dtype=int)
            variants = None
            if across:
                lanes, which = np.unique(np.stack([self._lanes[m] for m in across], 1), axis=0, return_inverse=True)
                variants = np.ascontiguousarray(which.ravel(), dtype=np.int64)
            table = np.empty((len(lanes), *(box.shape[m] for m in inside), lanes.shape[-1]), DTYPES[self.real])

            def fill() -> None:
                for window in slabs(table.shape):
                    variant, *along, lane = np.ix_(*(np.arange(piece.start, piece.stop) for piece in window))
                    where = dict(zip(inside, along)) | {m: lanes[variant, a, lane] for a, m in enumerate(across)}
                    table[window] = factor({m: box.nodes(m, index) for m, index in where.items()})

            self._refills.append(fill) if factor.op == "staged" else fill()
            self._tables[factor] = table, variants
        return self._tables[factor]

    def _prefetch(self) -> None:
        """Each segment asks for an equal share of the streams, so that memory works while the tile is computed."""
        k, done = self._k, self._segments_done()
        segments = sum(
            math.prod(self.shape) // n * (1 + self._looped(axis) // _SEGMENT)
            for axis, n in enumerate(self.shape)
            if any(self._kinds[axis])
        )
        for pointer, stream in zip(self._ahead, self._streams):
            per_piece = -(-stream.length // _CACHE_LINE)
            first = k.quotient(k.mul(done, stream.pieces * per_piece), segments)
            start = k.mul(first, _CACHE_LINE)
            if stream.pieces > 1:
                start = k.add(start, k.mul(k.quotient(first, per_piece), stream.stride - per_piece * _CACHE_LINE))
            for line in range(-(-stream.pieces * per_piece // segments)):
                k.prefetch(k.at(k.at(pointer, start, "i8"), line * _CACHE_LINE, "i8"))
