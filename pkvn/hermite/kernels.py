"""Generated loops. Their sizes are arguments, so each is compiled once for every degree.

The lowering maps' columns are held in *tiles*: arrays (columns, bases) of a few bases, which fill three vectors. A
tile's *factors* have the same form: a row for each of its raising columns, and one more for all columns.
"""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from pkvn.runtime.jit.builder import Kernel, Value, vector_lanes
from pkvn.runtime.jit.machine_code import host_features

PANEL = 4
"""The rows of M that are applied to a tile at once. With three vectors each, their sums fill 12 of 16 registers."""
_TILE_VECTORS = 3
_POINT_VECTORS = 4  # of points at once: enough independent products to keep the multipliers busy


class PackedMatrix:
    """A square matrix as the kernels read it: in panels, each with its first row, its length and its offset.

    A group's last panel is filled up with rows of zeros, whose products the next group then overwrites.
    """

    def __init__(self, groups: Sequence[np.ndarray]) -> None:
        """``groups`` of rows, in order. Each may lack some last columns, which are zero."""
        entries, panels, first = list[np.ndarray](), [], 0
        for rows in groups:
            padded = np.zeros((-(-len(rows) // PANEL), PANEL, length := rows.shape[1]))
            padded.reshape(-1, length)[: len(rows)], starts = rows, PANEL * np.arange(len(padded))
            panels.append([first + starts, np.full_like(starts, length), sum(map(len, entries)) + starts * length])
            entries.append(padded.swapaxes(1, 2).ravel())
            first += len(rows)
        self._entries, self._panels = np.concatenate(entries), np.hstack(panels).T.astype(np.int64, order="C")
        self.arguments = self._entries.ctypes.data, self._panels.ctypes.data, len(self._panels), first


@cache
def tile_bases() -> int:
    return _TILE_VECTORS * vector_lanes(host_features())


@cache
def compile_product_in_place() -> Callable[..., float]:
    """``product(matrix, panels, count, width, tiles, columns, scratch)``: each tile becomes M times itself.

    The first four are a ``PackedMatrix``'s arguments.
    """
    k = Kernel("ptr", "ptr", "i64", "i64", "i64", "ptr", "ptr")
    matrix, panels, count, width, tiles, columns, scratch = k.parameters
    with k.loop(0, tiles) as index:
        tile = k.at(columns, k.mul(index, size := k.mul(width, tile_bases())))
        _couple(k, matrix, panels, count, tile, scratch)
        with k.loop(0, size, tile_bases()) as row:
            for lane in range(0, tile_bases(), k.lanes):
                k.write(k.at(k.at(tile, row), lane), k.fetch(k.at(k.at(scratch, row), lane)))
    return k.compile()


@cache
def compile_product() -> Callable[..., float]:
    """``product(matrix, panels, count, width, tiles, raisings, table, factors, psi, sums, columns, scratch)``.

    Tile by tile, it gathers the columns that the 32-bit ``table`` names from psi, applies M, and adds them to ``sums``.
    """
    k, bases = Kernel("ptr", "ptr", "i64", "i64", "i64", "i64", *["ptr"] * 6), tile_bases()
    matrix, panels, count, width, tiles, raisings, table, factors, psi, sums, columns, scratch = k.parameters
    size, raised = k.mul(width, bases), k.mul(raisings, bases)
    with k.loop(0, tiles) as index:
        numbers, own = k.at(table, k.mul(index, size), "i32"), k.at(factors, k.mul(index, k.add(raised, bases)))

        def entry(vector: Value, row: Value, base: int) -> Value:
            return k.at(vector, k.read(k.at(k.at(numbers, row, "i32"), base, "i32"), "i32"))

        def scale_raisings(tile: Value) -> None:
            """A loop cannot be empty, so a band without any has one, with factors of 1."""
            with k.loop(0, raised, bases) as row:
                for lane in range(0, bases, k.lanes):
                    place, factor = k.at(k.at(tile, row), lane), k.fetch(k.at(k.at(own, row), lane))
                    k.write(place, k.mul(k.fetch(place), factor))

        with k.loop(0, size, bases) as row:
            for base in range(bases):
                k.write(k.at(k.at(columns, row), base), k.read(entry(psi, row, base)))
        scale_raisings(columns)
        _couple(k, matrix, panels, count, columns, scratch)
        scale_raisings(scratch)
        shared = [k.read(k.at(k.at(own, raised), base)) for base in range(bases)]
        with k.loop(0, size, bases) as row:
            for base, factor in enumerate(shared):
                k.add_to(entry(sums, row, base), k.mul(factor, k.current(k.at(k.at(scratch, row), base), "double")))
    return k.compile()


def _couple(k: Kernel, matrix: Value, panels: Value, count: Value, tile: Value, out: Value) -> None:
    bases = tile_bases()
    with k.loop(0, count) as panel:
        first_row, length, offset = (k.entry(panels, k.mul(panel, 3), column) for column in range(3))

        def terms(column: Value) -> list[Value]:
            values, entries = k.at(tile, k.mul(column, bases)), k.at(k.at(matrix, offset), k.mul(column, PANEL))
            vectors = [k.fetch(k.at(values, lane)) for lane in range(0, bases, k.lanes)]
            return [k.mul(k.read(k.at(entries, row)), vector) for row in range(PANEL) for vector in vectors]

        for index, total in enumerate(k.summed(length, terms)):
            k.write(k.at(k.at(out, k.mul(first_row, bases)), index * k.lanes), total)


@cache
def compile_series(factors: int) -> tuple[Callable[..., float], int]:
    """``series(coefficients, table, functions, values, out)``, and the number of points that it takes at once.

    It adds to ``out`` each coefficient times the product of the rows of ``values`` that its row of the table names.
    """
    k = Kernel("ptr", "ptr", "i64", "ptr", "ptr")
    (coefficients, table, functions, values, out), points = k.parameters, _POINT_VECTORS * k.lanes

    def terms(function: Value) -> list[Value]:
        products = [k.read(k.at(coefficients, function))] * _POINT_VECTORS
        row = k.at(table, k.mul(function, factors), "i32")
        for factor in range(factors):
            start = k.at(values, k.read(k.at(row, factor, "i32"), "i32"), f"[{points} x double]")
            products = [k.mul(each, k.read(k.at(start, v * k.lanes), k.vector)) for v, each in enumerate(products)]
        return products

    for v, total in enumerate(k.summed(functions, terms)):
        k.add_to(k.at(out, v * k.lanes), total)
    return k.compile(), points
