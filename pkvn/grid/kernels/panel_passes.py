"""The two passes of a transposed sweep, which carry panels through a tile (see ``grid.transposes``).

The slow pass takes one panel, whose columns become the lanes. The fast pass takes a *strip*, as many rows as
there are lanes, from every panel, and turns it so that the rows become the lanes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pkvn.grid.kernels.line_sweep import Stream, TileSweep
from pkvn.grid.transposes import VECTOR_BYTES
from pkvn.runtime.jit.builder import Kernel, Operand, Value

_PREFETCHED_PIECE = 1024  # bytes: memory gives shorter pieces too slowly to hide behind the work
_PANELS_AHEAD = 16


@dataclass(frozen=True)
class Panels:
    """How one rank stores a term. psi itself is a single panel."""

    rows: int
    columns: int
    width: int
    height: int
    itemsize: int = 8

    @property
    def real(self) -> str:
        return "double" if self.itemsize == 8 else "float"

    @property
    def lanes(self) -> int:
        return VECTOR_BYTES // self.itemsize

    @property
    def count(self) -> int:
        return -(-self.columns // self.width)

    @property
    def stride(self) -> int:
        return self.height * self.width

    @property
    def strips_prefetched(self) -> int:
        return _PREFETCHED_PIECE // (VECTOR_BYTES * self.width)

    def slow_streams(self) -> list[Stream]:
        """The next panel of x, and this one of y."""
        return [Stream(1, self.stride * self.itemsize)] * 2

    def fast_streams(self) -> list[Stream]:
        """The next few strips of x and y, from some of the panels; and this strip of psi."""
        term = Stream(-(-self.count // self.strips_prefetched), _PREFETCHED_PIECE, self.stride * self.itemsize)
        return [term, term, Stream(1, 8 * self.lanes * self.columns)]


@dataclass(frozen=True)
class Tile:
    """Scratch for a ``TileSweep``."""

    x: np.ndarray
    y: np.ndarray
    sweep: TileSweep
    places: np.ndarray
    """Where in it each row of a panel goes, in the ranks' order; or each column of a strip."""


def compile_slow_pass(panels: Panels, tile: Tile, first_row: int, guests: np.ndarray) -> Callable[..., float]:
    """``run(x, y, slot, number, first, stop)`` sets y to the slow part of L x, in some panels of a round.

    x and y point at the round's first panel, which is this rank's ``number``-th. The other ranks' rows are in
    ``slot``, where their results replace them. ``guests`` has a line for each of those ranks: its first row in
    ``tile.places``, its row count, its start in the slot and its stride.
    """
    k = Kernel("ptr", "ptr", "ptr", "i64", "i64", "i64", lanes=panels.lanes, real=panels.real)
    x, y, slot, number, first, stop = k.parameters
    tile_x, tile_y, places, table = (k.address(a.ctypes.data) for a in (tile.x, tile.y, tile.places, guests))
    width = panels.width

    def each_row(own: Value) -> Iterator[tuple[Value, Value]]:
        """Opens the loops over a panel's rows; yields where one is stored, and its place in the tile."""
        for i, rows in _runs(k, panels.rows, 4):
            for r in range(rows):
                yield k.at(k.at(own, k.mul(i, width)), r * width), k.entry(places, first_row, i, r)
        if len(guests):
            with k.loop(0, guests.size, 4) as line:
                row, count, start, stride = (k.entry(table, line, n) for n in range(4))
                theirs = k.at(slot, k.add(start, k.mul(panel, stride)))
                with k.loop(0, count) as j:
                    yield k.at(theirs, k.mul(j, width)), k.entry(places, row, j)

    with k.loop(first, stop) as panel:
        own_x, own_y = (k.at(vector, k.mul(panel, panels.stride)) for vector in (x, y))
        for stored, place in each_row(own_x):
            k.write(k.at(tile_x, place), _widened(k, stored, width))
        k.call(tile.sweep.kernel, tile_x, tile_y, k.add(number, panel), k.at(own_x, panels.stride), own_y)
        for stored, place in each_row(own_y):
            k.write(stored, k.pick(k.fetch(k.at(tile_y, place)), range(width)))
    return k.compile()


def compile_fast_pass(panels: Panels, tile: Tile, accumulates: bool) -> Callable[..., float]:
    """``run(x, y, psi, scale, unit)`` adds the fast part to y and scales it; it returns sum(y^2).

    If it accumulates, it adds unit * (x + y) to psi.
    """
    k = Kernel("ptr", "ptr", "ptr", "double", "double", lanes=panels.lanes, real=panels.real)
    x, y, psi, scale, unit = k.parameters
    tile_x, tile_y, places = (k.address(a.ctypes.data) for a in (tile.x, tile.y, tile.places))
    width, norm = panels.width, k.accumulator()

    def piece(strip: Value, column: Operand, rows: int) -> list[Value]:
        """Where a strip's rows are in one panel. The processor cannot preview so long a stride."""
        first = k.at(strip, k.mul(column, panels.height))
        for offset in range(0, rows * width, 2 * k.lanes):
            k.prefetch(k.at(first, _PANELS_AHEAD * panels.stride + offset))
        return [k.at(first, r * width) for r in range(rows)]

    def in_tile(scratch: Value, column: Operand, columns: int) -> list[Value]:
        return [k.at(scratch, k.entry(places, column, c)) for c in range(columns)]

    def prefetch_offset(strip: Value) -> Value:
        together = panels.strips_prefetched
        group = k.quotient(strip, together)
        first_panel = k.mul(k.sub(strip, k.mul(group, together)), -(-panels.count // together))
        return k.add(k.mul(k.add(group, 1), together * k.lanes * width), k.mul(first_panel, panels.stride))

    for row, rows in _runs(k, panels.rows, k.lanes):
        strip_x, strip_y = (k.at(vector, k.mul(row, width)) for vector in (x, y))
        strip_psi, number = k.at(psi, k.mul(row, panels.columns), "double"), k.quotient(row, k.lanes)
        for column, columns in _runs(k, panels.columns, width):
            turned = k.transposed([_widened(k, at, width) for at in piece(strip_x, column, rows)])
            for at, vector in zip(in_tile(tile_x, column, columns), turned):
                k.write(at, vector)
        ahead = (k.at(vector, prefetch_offset(number)) for vector in (x, y))
        k.call(tile.sweep.kernel, tile_x, tile_y, number, *ahead, strip_psi if accumulates else tile_x)
        for column, columns in _runs(k, panels.columns, width):
            terms, parts = [], k.transposed([k.fetch(at) for at in in_tile(tile_y, column, columns)])
            for at, part in zip(piece(strip_y, column, rows), parts):
                terms.append(k.mul(k.convert(scale, k.real), k.add(part, _widened(k, at, width))))
                k.write(at, k.pick(terms[-1], range(width)))
            k.accumulate(norm, k.total([k.mul(term, term) for term in terms]))
            if accumulates:
                earlier = k.transposed([k.fetch(at) for at in in_tile(tile_x, column, columns)])
                for r, pair in enumerate(map(k.add, earlier, terms)):
                    at = k.at(k.at(strip_psi, column, "double"), r * panels.columns, "double")
                    change = k.mul(unit, k.convert(k.pick(pair, range(columns)), "double"))
                    k.write(at, k.add(k.fetch(at, columns, "double"), change))
    return k.compile(k.reduce(norm))


def compile_copy(source: Panels, target: Panels) -> Callable[..., float]:
    """``run(source, target, scale)`` lays doubles out anew, scaled. Spare columns become zeros."""
    k = Kernel("ptr", "ptr", "double", lanes=target.lanes, real=target.real)
    origin, copy, scale = k.parameters
    is_psi = source.count == 1
    piece = target.width if is_psi else min(source.width, target.width)
    # psi lies along its rows, so it is taken a few rows at a time.
    for row, rows in _runs(k, target.rows, 16 if is_psi else target.rows):
        for first, columns in _runs(k, target.columns, target.width):
            with k.loop(row, k.add(row, rows)) as r:
                to = k.at(k.at(copy, k.mul(first, target.height)), k.mul(r, target.width))
                for offset in range(0, target.width, piece):
                    count, column = min(piece, columns - offset), k.add(first, offset)
                    values = k.zero
                    if count > 0:
                        skipped = k.mul(k.quotient(column, source.width), source.stride - source.width)
                        at = k.at(k.at(origin, k.add(column, skipped), "double"), k.mul(r, source.width), "double")
                        values = k.convert(k.mul(scale, k.fetch(at, count, "double")), k.real)
                    k.write(k.at(to, offset), k.pick(values, [i if i < count else None for i in range(piece)]))
    return k.compile()


def _runs(k: Kernel, count: int, length: int) -> Iterator[tuple[Operand, int]]:
    """Opens a loop over the whole runs of a range, then gives what is left: each as its start and its length."""
    whole = count // length * length
    if whole:
        with k.loop(0, whole, length) as first:
            yield first, length
    if count > whole:
        yield whole, count - whole


def _widened(k: Kernel, pointer: Value, count: int) -> Value:
    return k.pick(k.fetch(pointer, count), [lane if lane < count else None for lane in range(k.lanes)])
