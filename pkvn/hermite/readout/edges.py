"""Where a formula's conditions change along lines, and where they hold on islands between the lines.

A condition has a *level*, which is positive where it holds. A band or an island that is thinner than the spacing of
the points lies at a peak of that, so the peaks are searched for too.
"""

from collections.abc import Callable, Iterator

import numpy as np

from pkvn.models.expression import COMPARISONS, Node, number

Plane = Callable[[Node, np.ndarray, np.ndarray], np.ndarray]
"""A formula at broadcastable places across the lines, and along them."""
_SECTIONS = np.linspace(0, 1, 17)
_ROUNDS = 9  # of those, which place an edge to 1e-11 deviations and a peak to 1e-8
_MOST_ISLANDS = 8  # of one condition: those nearest to the centre
_RINGS = 4.0 ** -np.arange(10)  # cells from an island's peak, at which the lines are cut


def level_of(condition: Node) -> Node:
    if condition.op in COMPARISONS:
        high, low = condition.args if ">" in condition.op else condition.args[::-1]
        return Node("+", (high, _negated(low)))
    if not condition.is_condition:  # a number is true unless it is 0
        return Node("abs", (condition,))
    levels = tuple(map(level_of, condition.args))
    return _negated(levels[0]) if condition.op == "not" else Node("min" if condition.op == "and" else "max", levels)


def crossings(at: Plane, level: Node, across: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The line and the place of each change of sign, from even ``nodes`` along every line."""
    values, places = at(level, across[:, None], nodes).copy(), np.tile(nodes, (len(across), 1))
    signs, sizes = values > 0, np.abs(values)
    is_even = (signs[:, :-2] == signs[:, 1:-1]) & (signs[:, 1:-1] == signs[:, 2:])
    lines, cells = np.nonzero(is_even & (sizes[:, 1:-1] < sizes[:, :-2]) & (sizes[:, 1:-1] <= sizes[:, 2:]))
    low, high, towards = nodes[cells], nodes[cells + 2], -np.sign(values[lines, cells + 1, None])
    for _ in range(_ROUNDS if len(lines) else 0):
        found = at(level, across[lines, None], tried := _between(low, high))
        rows, best = np.arange(len(lines)), np.nan_to_num(towards * found, nan=-np.inf)[:, 1:-1].argmax(axis=1) + 1
        low, high = tried[rows, best - 1], tried[rows, best + 1]
        places[lines, cells + 1], signs[lines, cells + 1] = tried[rows, best], found[rows, best] > 0
    lines, cells = np.nonzero(signs[:, 1:] != signs[:, :-1])
    low, high = places[lines, cells], places[lines, cells + 1]
    for _ in range(_ROUNDS if len(lines) else 0):
        tried = _between(low, high)
        has_changed = (at(level, across[lines, None], tried[:, 1:]) > 0) != signs[lines, cells, None]
        has_changed[:, -1] = True
        rows, first = np.arange(len(lines)), has_changed.argmax(axis=1)
        low, high = tried[rows, first], tried[rows, first + 1]
    return lines, (low + high) / 2


def about_islands(at: Plane, formula: Node, nodes: np.ndarray) -> np.ndarray:
    """Places across the lines that close in on each peak of a condition's level, and on each hole in it."""
    cuts, cell = [np.zeros(0)], nodes[1] - nodes[0]
    levels = list(map(level_of, _alternatives(formula)))
    for level in (*levels, *map(_negated, levels)):
        values = np.nan_to_num(at(level, nodes[:, None], nodes), nan=-np.inf)
        around = np.lib.stride_tricks.sliding_window_view(values, (3, 3)).reshape(len(nodes) - 2, -1, 9)
        is_peak = (around.argmax(axis=2) == 4) & ((around > 0).sum(axis=2) <= 1)
        peaks = nodes[1 + np.argwhere(is_peak)]
        for peak in peaks[np.argsort((peaks**2).sum(axis=1), kind="stable")[:_MOST_ISLANDS]]:
            for reach in 2 * cell * _RINGS:
                first, second = peak[:, None] + reach * (2 * _SECTIONS - 1)
                found = np.nan_to_num(at(level, first[:, None], second), nan=-np.inf)
                row, column = np.unravel_index(found.argmax(), found.shape)
                peak = np.array([first[row], second[column]])
            if found.max() > 0:
                cuts += [peak[0] - cell * _RINGS, peak[0] + cell * _RINGS]
    return np.concatenate(cuts)


def _alternatives(formula: Node) -> Iterator[Node]:
    """Its largest conditions, but that each side of an "or" is one."""
    if formula.is_condition and formula.op != "or":
        yield formula
    else:
        for arg in formula.args:
            yield from _alternatives(arg)


def _between(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.asarray(low[:, None] + (high - low)[:, None] * _SECTIONS)


def _negated(node: Node) -> Node:
    return Node("*", (number(-1), node))
