"""Quadrature weights for a region, accurate at its edge.

Counting whole nodes is first-order in the cell size. A condition on one axis is instead solved for its
edges, and a local polynomial through rho is integrated up to them. A condition on several axes becomes a
smooth step whose second moment vanishes, which is fourth-order. One on a uniform parameter takes its share of each
cell, so that nothing is smoothed past the ends of the range.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from pkvn.models.expression import COMPARISONS, LOGIC, Node, comparisons
from pkvn.problem.box import Box
from pkvn.problem.windows import Window

_SEARCH_POINTS_PER_CELL = 16
_WIDEST_REACH = 6
STEP_WIDTH = 0.6  # in cells: narrower steps alias with the nodes, wider ones blur
Truth = Mapping[Node, bool]


class Steps(NamedTuple):
    cells: np.ndarray
    """Its rows are a lattice's spacings, in the model's variables."""
    width: float
    uniform: Collection[int]


def edge_weights(formula: Node, box: Box, width: float = STEP_WIDTH) -> Callable[[Window], np.ndarray]:
    """For a condition, or an expression with conditions in it, in any window of the box."""
    if is_region(formula):
        return _RegionWeights(formula, box, width)
    return lambda window: smoothed(formula, box.mesh(window), Steps(np.diag(box.spacing), width, box.uniform_axes))


def is_region(node: Node) -> bool:
    return node.op in COMPARISONS or (node.op in LOGIC and all(map(is_region, node.args)))


def is_slanted(region: Node) -> bool:
    return any(len(comparison.axes) > 1 for comparison in comparisons(region))


class _RegionWeights:
    def __init__(self, region: Node, box: Box, width: float) -> None:
        self.region, self.box, self._steps = region, box, Steps(np.diag(box.spacing), width, box.uniform_axes)
        by_axis: dict[int, list[Node]] = {}
        for comparison in dict.fromkeys(comparisons(region)):
            if len(comparison.axes) == 1 and min(comparison.axes) not in box.uniform_axes:
                by_axis.setdefault(min(comparison.axes), []).append(comparison)
        self._pieces = [(axis, _pieces(box, axis, tests)) for axis, tests in sorted(by_axis.items())]

    def __call__(self, window: Window) -> np.ndarray:
        """The weights in a window of the whole grid; they broadcast along the axes that do not matter."""
        nodes = self.box.mesh(window)

        def expand(level: int, truth: Truth) -> np.ndarray:
            decided = _decide(self.region, truth)
            if decided is not None:
                return np.array(float(decided))
            if level == len(self._pieces):
                return smoothed(self.region, nodes, self._steps, truth)
            axis, pieces = self._pieces[level]
            parts = (
                weights[window[axis]].reshape(nodes[axis].shape) * expand(level + 1, {**truth, **known})
                for known, weights in pieces
            )
            return reduce(np.add, parts)

        return expand(0, {})


def smoothed(node: Node, place: Sequence[np.ndarray], steps: Steps, truth: Truth | None = None) -> np.ndarray:
    """A formula on a lattice, with a smooth step for each comparison."""
    if not node.has_condition:
        return node(place)
    if (decided := _decide(node, truth or {})) is not None:
        return np.array(float(decided))
    if node.op in COMPARISONS:
        return _smooth_step(node, place, steps)
    parts = [smoothed(arg, place, steps, truth) for arg in node.args]
    if node.op not in LOGIC:
        blurred = Node(node.op, tuple(Node("axis", value=j) for j in range(len(parts))))(parts)
        return np.where(np.isfinite(blurred), blurred, node(place))
    parts = [part if arg.is_condition else part != 0 for part, arg in zip(parts, node.args)]
    if node.op == "and":
        return reduce(np.multiply, parts)
    none = reduce(np.multiply, [1 - part for part in parts])
    return none if node.op == "not" else 1 - none


def _decide(node: Node, truth: Truth) -> bool | None:
    """The condition's value, if the comparisons in ``truth`` settle it."""
    if node.op in COMPARISONS:
        return truth.get(node) if node.axes else bool(node(()))
    if node.op not in LOGIC:
        return None
    values = [_decide(arg, truth) for arg in node.args]
    if node.op == "not":
        return None if values[0] is None else not values[0]
    decisive = node.op == "or"
    return decisive if decisive in values else None if None in values else not decisive


def _pieces(box: Box, axis: int, tests: list[Node]) -> list[tuple[Truth, np.ndarray]]:
    """Each combination of outcomes that occurs along an axis, with its weight at every node."""
    low, high = box.bounds[axis]
    points = box.shape[axis]
    fine = np.linspace(low, high, _SEARCH_POINTS_PER_CELL * points + 1)
    edges = np.unique(np.concatenate([_edges(test, axis, fine) for test in tests]))
    marks = np.concatenate([[low], edges, [high]])
    pieces: dict[tuple[bool, ...], np.ndarray] = {}
    half = min(box.reaches[axis], _WIDEST_REACH) + 1
    positions = [0.0, *((edges - low) / box.spacing[axis]), float(points)]
    for middle, first, last in zip((marks[:-1] + marks[1:]) / 2, positions, positions[1:]):
        # Nodes past a bound are periodic images, so the bounds are edges like any other.
        extended = _weights_below(last, points, half) - _weights_below(first, points, half)
        weights = np.bincount(np.arange(-half, points + half + 1) % points, extended)
        outcome = tuple(bool(test({axis: middle})) for test in tests)
        pieces[outcome] = pieces.get(outcome, 0.0) + weights
    return [(dict(zip(tests, outcome)), weights) for outcome, weights in pieces.items()]


def _edges(test: Node, axis: int, fine: np.ndarray) -> np.ndarray:
    holds = test({axis: fine})
    changes = np.flatnonzero(holds[:-1] != holds[1:])
    left, right = fine[changes], fine[changes + 1]
    for _ in range(60):
        middle = (left + right) / 2
        same = test({axis: middle}) == holds[changes]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right


def _weights_below(position: float, points: int, half: int) -> np.ndarray:
    """Integrate, up to ``position`` in cells, the polynomials through the 2 * half nodes around each cell.

    The weights are for the nodes -half .. points + half.
    """
    cell, fraction = divmod(position, 1.0)
    areas = _basis_integrals(half)
    weights = (np.arange(-half, points + half + 1) <= cell - half).astype(float)
    for index, area in enumerate(areas):
        weights[int(cell) + 1 + index] = area(fraction) + sum(later(1.0) for later in areas[index + 1 :])
    return weights


@cache
def _basis_integrals(half: int) -> list[Polynomial]:
    offsets = np.arange(1 - half, half + 1)
    others = [offsets[offsets != offset] for offset in offsets]
    return [(Polynomial.fromroots(rest) / np.prod(offset - rest)).integ() for offset, rest in zip(offsets, others)]


def _smooth_step(comparison: Node, place: Sequence[np.ndarray], steps: Steps) -> np.ndarray:
    from scipy.special import ndtr

    def excess(shift: np.ndarray) -> np.ndarray:
        moved = {j: place[j] + shift[j] for j in comparison.axes}
        left, right = (side(moved) for side in comparison.args)
        return left - right if comparison.op.startswith(">") else right - left

    with np.errstate(all="ignore"):
        felt = [cell / 2 for cell in steps.cells if cell[list(comparison.axes)].any()]
        cells = excess(0 * steps.cells[0]) / np.sqrt(sum((excess(half) - excess(-half)) ** 2 for half in felt))
        if len(comparison.axes) == 1 and min(comparison.axes) in steps.uniform:
            return np.where(np.isnan(cells), comparison(place), np.clip(cells + 0.5, 0, 1).round(9))
        z = cells / steps.width
        step, near = np.array(np.broadcast_to(comparison(place), np.shape(z))), np.abs(z) < 9
        z = np.asarray(z)[near]
        step[near] = ndtr(z) + z * np.exp(-z * z / 2) / np.sqrt(8 * np.pi)
    return step
