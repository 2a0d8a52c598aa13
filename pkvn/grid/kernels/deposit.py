"""Adding the squares of scattered values to a histogram, each shared among the nearest bins by a quadratic spline."""

from collections.abc import Callable
from functools import cache
from itertools import product

from pkvn.runtime.jit.builder import Kernel


@cache
def compile_deposit(dimensions: int) -> Callable[..., float]:
    """``deposit(values, outer, inner, rows, columns, histogram, bins, last)``.

    Value (i, j) lies half a bin past ``outer[i] + inner[j]``; both are (count, dimensions). What lies outside
    0 to ``last`` goes to the edge, and ``last`` must be under ``bins - 2``.
    """
    k = Kernel("ptr", "ptr", "ptr", "i64", "i64", "ptr", "i64", "double")
    values, outer, inner, rows, columns, histogram, bins, last = k.parameters
    with k.loop(0, rows) as i, k.loop(0, columns) as j:
        value = k.read(k.at(values, k.add(k.mul(i, columns), j)))
        cells, shares = [], []
        for d in range(dimensions):
            place = k.add(*(k.read(k.at(p, k.add(k.mul(n, dimensions), d))) for p, n in ((outer, i), (inner, j))))
            cell, fraction = k.whole_and_fraction(place, 0.0, last)
            before, after = (k.mul(0.5, k.mul(part, part)) for part in (k.sub(1.0, fraction), fraction))
            cells.append(cell)
            shares.append((before, k.sub(1.0, k.add(before, after)), after))
        for corner in product(range(3), repeat=dimensions):
            share, index = k.mul(value, value), None
            for side, cell, parts in zip(corner, cells, shares):
                share = k.mul(share, parts[side])
                index = k.add(cell, side) if index is None else k.add(k.mul(index, bins), k.add(cell, side))
            k.add_to(k.at(histogram, index or 0), share)
    return k.compile()
