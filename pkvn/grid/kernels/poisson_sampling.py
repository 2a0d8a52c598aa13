"""Drawing a sample of nodes, each with its own chance, by a hash of its number in the whole grid."""

from collections.abc import Callable
from functools import cache

from pkvn.runtime.jit.builder import Kernel


@cache
def compile_poisson_sampling() -> Callable[..., float]:
    """``draw(psi, outer, inner, rows, columns, square, linear, flat, chosen)`` returns how many it has listed.

    Value (i, j) is node ``outer[i] + inner[j]``, and its chance is ``square psi^2 + linear |psi| + flat``. ``chosen``
    gets the flat places of those drawn, and needs room for all. The hash is ``solver.checksum.scramble``.
    """
    k = Kernel("ptr", "ptr", "ptr", "i64", "i64", "double", "double", "double", "ptr")
    psi, outer, inner, rows, columns, square, linear, flat, chosen = k.parameters
    count = k.variable(0)
    with k.loop(0, rows) as i, k.loop(0, columns) as j:
        place = k.add(k.mul(i, columns), j)
        size = k.intrinsic("fabs", k.read(k.at(psi, place)))
        mixed = k.add(k.add(k.entry(outer, i), 0x9E3779B97F4A7C15 - 2**64), k.entry(inner, j))
        for shift, multiplier in ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64), (31, 1)):
            mixed = k.mul(k.bitwise("xor", mixed, k.bitwise("lshr", mixed, shift)), multiplier)
        draw = k.mul(k.as_double(k.bitwise("lshr", mixed, 11)), 2.0**-53)
        chance = k.add(k.mul(k.add(k.mul(square, size), linear), size), flat)
        so_far = k.current(count, "i64")
        k.write(k.at(chosen, so_far, "i64"), place)
        k.write(count, k.add(so_far, k.select("<", draw, chance, 1, 0)))
    return k.compile(k.as_double(k.current(count, "i64")))
