"""L over a whole run, on one process and without MPI: its coefficients, and its assembled matrix."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np

from pkvn.hermite.components import Components
from pkvn.hermite.cost import flops
from pkvn.hermite.coupling import Coupling, NormalOrdering
from pkvn.hermite.ladder import bands
from pkvn.hermite.shares import Shares
from pkvn.problem.definition import Problem
from pkvn.problem.expansion import Expansion
from pkvn.solver.step import Step

_TERMS_AT_ONCE = 2**22


def half_steps(
    problem: Problem, ordering: NormalOrdering, times: Sequence[float]
) -> Iterator[tuple[float, np.ndarray]]:
    """Of steps between these times: each one's length, and the coefficients of each component's velocity."""
    frame, components = problem.frame.restarted(), Components(problem, None)
    for step in (Step(*ends, frame) for ends in pairwise(times)):
        frame.follow(step.times)
        components.follow(step.times)
        for stage in step.stages:
            yield step.dt / 2, components.coefficients(ordering, stage)


def most_nonzeros(expansion: Expansion) -> tuple[int, int]:
    """Bounds on those of a row of L, and of all rows. A function has quanta in no more modes than its degree."""
    modes, most = expansion.modes, expansion.depth + 1

    def ways(kinds: int, quanta: int) -> int:
        return math.comb(kinds + quanta - 1, quanta)

    moves = (pair for pair in product(range(most + 1), repeat=2) if 0 < sum(pair) <= most)
    row = sum(ways(modes, raised) * ways(min(modes, expansion.degree), lowered) for raised, lowered in moves)
    row = min(row, expansion.functions - 1)
    whole = min(row * expansion.functions, flops(modes, expansion.degree, expansion.depth) // 2)
    return row, whole * expansion.components


def assembled(expansion: Expansion, coupling: Coupling) -> Any:
    """E' M E, as a SciPy CSR matrix."""
    from scipy import sparse

    shares = Shares(expansion.modes, expansion.degree, 1, 0)
    total = sparse.csr_matrix((shares.total, shares.total))
    for band in bands(expansion.modes, expansion.degree, expansion.depth):
        groups = [np.pad(rows, ((0, 0), (0, band.width - rows.shape[1]))) for rows in coupling.rows(band)]
        block = sparse.csr_matrix(np.vstack(groups))
        bases = slice(shares.held(band.degrees[0] - 1), shares.held(band.degrees[-1]))
        for _, occupations in shares.occupations(bases, max(1, _TERMS_AT_ONCE // (block.nnz + 1))):
            weights, numbers = band.weights(occupations).ravel(), band.numbers(occupations).ravel()
            lowering = sparse.csr_matrix((weights, numbers, np.arange(len(weights) + 1)), (len(weights), shares.total))
            total += lowering.T @ (sparse.kron(sparse.identity(occupations.shape[1]), block, "csr") @ lowering)
    return ((total - total.T) / 2).tocsr()  # which takes away the rounding that would keep H from being Hermitian
