"""The grid of the second run by which a noisy one is checked. No MPI.

Its nodes lie elsewhere, so its aliasing is not the run's, and the two errors do not cancel in their difference.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from pkvn.errors import InputError
from pkvn.grid.cost import MORE_POINTS
from pkvn.grid.partition import Partition
from pkvn.grid.partitioner import choose_partition
from pkvn.problem.definition import Problem
from pkvn.problem.placing import around_flat
from pkvn.problem.tolerance import checking_tolerance

_HIGHER_ORDER = 4  # as a finite order's phase error would otherwise be nearly the same in both


def companion_of(problem: Problem, ranks: int) -> tuple[Problem, Partition]:
    """With the same bounds, and a layer of the same width. It is matrix-free, as it only checks."""
    box, bounds = problem.box, problem.box.bounds.copy()
    shape = tuple(math.ceil(MORE_POINTS * n) for n in box.shape)
    layers = box.layers * np.divide(shape, box.shape)
    for j in box.uniform_axes:
        bounds[j], layers[j] = around_flat(box.ranges[j], shape[j], 0), 0
    finer = replace(box, shape=shape, bounds=bounds, layer=tuple(layers.tolist()))
    if isinstance(box.order, int):
        for order in range(min(box.order + _HIGHER_ORDER, (min(shape) - 1) // 2 * 2), box.order, -2):
            with suppress(InputError):  # its halos may be too wide for the ranks
                higher = replace(finer, order=order)
                return twin_of(replace(problem, box=higher), ranks)
    return twin_of(replace(problem, box=finer), ranks)


def twin_of(problem: Problem, ranks: int) -> tuple[Problem, Partition]:
    """On this problem's own grid."""
    return _plain(problem), choose_partition(problem.box, ranks, "stencil", in_frame=problem.frame.moves)


def _plain(problem: Problem) -> Problem:
    solver = problem.case.solver.model_copy(update={"engine": "stencil", "tolerance": checking_tolerance(problem.case)})
    return replace(problem, case=problem.case.model_copy(update={"solver": solver}), regions={}, observables={})
