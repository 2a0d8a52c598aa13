"""Functions on a rank's block, evaluated in bounded windows and checked at every node."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pkvn.distribution.grid import Grid
from pkvn.errors import InputError
from pkvn.space.windows import Window, extents

Formula = Callable[[list[np.ndarray]], np.ndarray]


def finite_values(
    grid: Grid,
    formula: Formula,
    modes: frozenset[int] | None,
    what: str,
    names: Sequence[str],
    signed: bool = True,
) -> Iterator[tuple[Window, np.ndarray]]:
    """Each window along ``modes`` with its values. A bad value is an error that names its point."""
    for window in grid.windows(modes):
        nodes = grid.nodes(window)
        values = formula(nodes)
        good = np.isfinite(values) if signed else np.isfinite(values) & (values >= 0)
        if not good.all():
            place = np.unravel_index(np.argmin(np.broadcast_to(good, extents(window))), extents(window))
            point = ", ".join(f"{name} = {axis.ravel()[i]:.6g}" for name, axis, i in zip(names, nodes, place))
            raise InputError(
                f"{what} is {'not finite' if signed else 'negative or not finite'} at {point}; "
                "correct it, or choose grid.bounds that leave this point out."
            )
        yield window, values


def empty_table(grid: Grid, modes: frozenset[int]) -> np.ndarray:
    """Room for a function of ``modes``, with length 1 along the others."""
    return np.empty([n if j in modes else 1 for j, n in enumerate(grid.shape)])


def scramble(numbers: np.ndarray) -> np.ndarray:
    """The SplitMix64 hash of uint64 values: random numbers that depend on the node and not on the rank."""
    mixed = numbers + np.uint64(0x9E3779B97F4A7C15)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(multiplier)
    mixed ^= mixed >> np.uint64(31)
    return mixed
