"""Generated loops over tables of 32-bit indices."""

from collections.abc import Callable
from functools import cache

from pkvn.runtime.jit.builder import Kernel, Value

_UNROLLED = 8  # columns, which hides the loop's own cost
_VECTORS = 4  # of points at once: enough independent products to keep the multipliers busy


@cache
def compile_columns(width: int, raisings: int, is_transposed: bool) -> Callable[..., float]:
    """``move(table, factors, vector, columns, rows)``: columns[r, c] = factor * vector[table[r, c]].

    A row has ``raisings + 1`` factors: one for each of its first columns, and one for the rest. The transpose adds the
    columns to the vector.
    """
    k = Kernel("ptr", "ptr", "ptr", "ptr", "i64")
    table, factors, vector, columns, rows = k.parameters
    with k.loop(0, rows) as row:
        indices, values = k.at(table, k.mul(row, width), "i32"), k.at(columns, k.mul(row, width))
        own = k.at(factors, k.mul(row, raisings + 1))

        def move(start: Value | int, offset: int, factor: Value) -> None:
            entry = k.at(vector, k.read(k.at(k.at(indices, start, "i32"), offset, "i32"), "i32"))
            place = k.at(k.at(values, start), offset)
            if is_transposed:
                k.add_to(entry, k.mul(factor, k.read(place)))
            else:
                k.write(place, k.mul(factor, k.read(entry)))

        for column in range(raisings):
            move(0, column, k.read(k.at(own, column)))
        shared, rest = k.read(k.at(own, raisings)), width - (width - raisings) % _UNROLLED
        if rest > raisings:
            with k.loop(raisings, rest, _UNROLLED) as start:
                for offset in range(_UNROLLED):
                    move(start, offset, shared)
        for column in range(rest, width):
            move(0, column, shared)
    return k.compile()


@cache
def compile_series(factors: int) -> tuple[Callable[..., float], int]:
    """``series(coefficients, table, functions, values, out)``, and the number of points that it takes at once.

    It adds to ``out`` each coefficient times the product of the rows of ``values`` that its row of the table names.
    """
    k = Kernel("ptr", "ptr", "i64", "ptr", "ptr")
    coefficients, table, functions, values, out = k.parameters
    points, sums = _VECTORS * k.lanes, [k.accumulator() for _ in range(_VECTORS)]
    with k.loop(0, functions) as function:
        products, row = [k.read(k.at(coefficients, function))] * _VECTORS, k.at(table, k.mul(function, factors), "i32")
        for factor in range(factors):
            start = k.at(values, k.read(k.at(row, factor, "i32"), "i32"), f"[{points} x double]")
            products = [k.mul(each, k.read(k.at(start, v * k.lanes), k.vector)) for v, each in enumerate(products)]
        for total, product in zip(sums, products):
            k.accumulate(total, product)
    for v, total in enumerate(sums):
        k.add_to(k.at(out, v * k.lanes), k.fetch(total))
    return k.compile(), points
