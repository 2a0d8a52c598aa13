"""A field that jumps with the state, and the same field with its switches smoothed.

Where a trajectory crosses a jump, the divergence is a delta function, which only the smoothed field shows.
"""

from dataclasses import dataclass, replace

import numpy as np

from pkvn.models.expression import COMPARISONS, LOGIC, Node, number

_TAILS_LEAD = 0.8  # of the time: tails that no sample holds, but a fine accuracy sees, come to a jump first


@dataclass(frozen=True, eq=False)
class Jump:
    variable: str
    """Whose rate jumps."""
    time: float
    """From which the density meets it; inf if only its far tails do."""
    points: np.ndarray
    """Of the start, which give a switch's argument its scale."""

    def is_felt_by(self, time: float) -> bool:
        return _TAILS_LEAD * self.time <= time


def smoothed(node: Node, points: np.ndarray, share: float) -> Node:
    """With tanh(s / w) for each sign(s), where w is this share of the spread of s over the points.

    A comparison becomes the same step from 0 to 1, and logic becomes products of those.
    """
    if not node.axes or node.function:
        return node
    args = tuple(smoothed(arg, points, share) for arg in node.args)
    if node.op == "sign":
        return _smooth_sign(args[0], points, share)
    if node.op in COMPARISONS:
        larger, smaller = args if node.op[0] == ">" else args[::-1]
        sign = _smooth_sign(Node("+", (larger, Node("*", (number(-1), smaller)))), points, share)
        return Node("*", (number(0.5), Node("+", (number(1), sign))))
    if node.op in LOGIC and all(arg.is_condition for arg in node.args):
        neither = Node("*", tuple(map(_complement, args)))
        return {"and": Node("*", args), "or": _complement(neither), "not": neither}[node.op]
    return replace(node, args=args)


def _smooth_sign(argument: Node, points: np.ndarray, share: float) -> Node:
    values = np.nan_to_num(argument(points), posinf=0, neginf=0)
    width = share * float(values.std() or np.abs(values).max() or 1.0)
    return Node("tanh", (Node("*", (number(1 / width), argument)),))


def _complement(node: Node) -> Node:
    return Node("+", (number(1), Node("*", (number(-1), node))))
