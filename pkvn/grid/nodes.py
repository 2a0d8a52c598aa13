"""Functions of the nodes in a window: checked values, and their places in the whole grid."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pkvn.errors import InputError
from pkvn.models.expression import Node
from pkvn.problem.box import Box
from pkvn.problem.definition import Problem
from pkvn.problem.windows import Window, along, extents, slabs_of

Formula = Callable[[list[np.ndarray]], np.ndarray]


def finite_values(formula: Formula, problem: Problem, window: Window, what: str, signed: bool = True) -> np.ndarray:
    """Values that broadcast over the window. A bad one is an error that names its point, in the model's variables."""
    nodes = problem.box.mesh(window)
    values = formula(nodes)
    good = np.isfinite(values) if signed else np.isfinite(values) & (values >= 0)
    if not good.all():
        place = np.unravel_index(np.argmin(np.broadcast_to(good, extents(window))), extents(window))
        node = problem.frame.first.to_model(np.array([[axis.ravel()[i]] for axis, i in zip(nodes, place)]))
        point = ", ".join(f"{name} = {x:.6g}" for name, (x,) in zip(problem.field.names, node))
        raise InputError(
            f"{what} is {'not finite' if signed else 'negative or not finite'} at {point}; "
            "correct it, or choose grid.bounds that leave this point out."
        )
    return values


def windows_along(blocks: Sequence[Window], modes: frozenset[int]) -> Iterator[Window]:
    """Bounded windows in which a function of ``modes`` takes all its values on the blocks."""
    for block in blocks:
        yield from slabs_of(along(block, modes))


def largest_value(factor: Node, box: Box, blocks: Sequence[Window]) -> float:
    """In magnitude; NaN if there is one."""
    return float(np.max([np.abs(factor(box.mesh(window))).max() for window in windows_along(blocks, factor.axes)]))


def node_numbers(box: Box, window: Window) -> np.ndarray:
    """Each node's position in the whole grid, in C order."""
    numbers = np.zeros((), dtype=np.uint64)
    for piece, points in zip(window, box.shape):
        numbers = np.add.outer(numbers * np.uint64(points), np.arange(piece.start, piece.stop, dtype="u8"))
    return numbers
