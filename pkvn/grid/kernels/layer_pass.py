"""One pass over psi that scales it by sqrt(W), and sums the loss and the moments of each plane."""

from collections.abc import Callable
from functools import lru_cache

from pkvn.runtime.jit import builder
from pkvn.runtime.jit.builder import Chunk, Kernel

LOST, ONE, Y, X, YY, XY, XX = SUMS = range(7)


def compile_layer_pass(length: int) -> Callable[..., float]:
    """``apply(psi, sums, plane_roots, row_roots, column_roots, ys, xs, planes, rows)``, for rows of this length."""
    return _compile(length, builder.vector_lanes(builder.host_features()))


@lru_cache(maxsize=16)
def _compile(length: int, lanes: int) -> Callable[..., float]:
    k = Kernel(*["ptr"] * 7, "i64", "i64", lanes=lanes)
    psi, out, plane_roots, row_roots, column_roots, ys, xs, planes, rows = k.parameters

    def scale_and_sum(chunks: list[Chunk]) -> None:
        lost, ones, firsts, seconds = [], [], [], []
        for chunk in chunks:
            before, x = k.load(row, chunk), k.load(xs, chunk)
            root = k.mul(row_root, k.load(column_roots, chunk))
            after = k.mul(root, before)
            k.store(row, chunk, after)
            lost.append(k.mul(k.sub(1.0, k.mul(root, root)), k.mul(before, before)))
            ones.append(k.mul(after, after))
            firsts.append(k.mul(ones[-1], x))
            seconds.append(k.mul(firsts[-1], x))
        one, first = k.total(ones), k.total(firsts)
        parts = [k.total(lost), one, k.mul(one, y), first, k.mul(one, k.mul(y, y)), k.mul(first, y)]
        for slot, part in zip(slots, [*parts, k.total(seconds)]):
            k.accumulate(slot, part)

    with k.loop(0, planes) as plane:
        slots = [k.accumulator() for _ in SUMS]
        with k.loop(0, rows) as i:
            row = k.at(psi, k.mul(k.add(k.mul(plane, rows), i), length))
            row_root = k.mul(k.read(k.at(plane_roots, plane)), k.read(k.at(row_roots, i)))
            y = k.read(k.at(ys, i))
            k.row(length, 0, 6, scale_and_sum)
        for index, slot in enumerate(slots):
            k.write(k.at(out, k.add(plane, k.mul(planes, index))), k.reduce(slot))
    return k.compile()
