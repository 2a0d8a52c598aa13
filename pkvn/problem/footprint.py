"""What a run needs in memory and in index width. Arithmetic only: no MPI, no allocation."""

import math

from pkvn.models.separation import separate, table_size
from pkvn.problem.definition import Problem
from pkvn.problem.norm_bound import basis_size, norm_without_grid
from pkvn.problem.split import DMDA_AXES, Split

PROCESS_BYTES = 180_000_000
"""Python, MPI, PETSc and LLVM, before any grid."""
SHARED_BYTES = 120_000_000
"""The part of that which is libraries, held once on a node."""


def expected_basis(problem: Problem) -> int:
    norm, _ = norm_without_grid(problem.field, problem.box, samples=1024)
    return basis_size(norm if math.isfinite(norm) else 0.0, problem.clock.step)


def bytes_per_rank(problem: Problem, split: Split, engine: str, index_bytes: int, basis: int) -> int:
    """The peak of the rank with the largest block."""
    box, block = problem.box, split.block
    points = math.prod(block)
    faces = sum(2 * box.reach * points // n for n, ranks in zip(block, split.ranks) if ranks > 1)
    questions = [*problem.regions.values(), *problem.regions.values(), *problem.observables.values()]
    doubles = sum(math.prod(block[j] for j in node.axes) for node in questions)
    doubles += sum(points // n for n in block[:4])  # the partial sums behind the marginals
    if engine == "stencil":
        wide = [n + 2 * box.reach for n in block]
        for j, component in enumerate(problem.field.components):
            doubles += table_size(separate(component, box.shape), [*block[:j], wide[j], *block[j + 1 :]])
        return PROCESS_BYTES + 8 * (doubles + 3 * points + faces)
    matrix = points * (box.order * box.modes * (8 + index_bytes) + (8 if faces else 4) * index_bytes)
    velocities = sum(points + 2 * box.reach * points // n for n in block)  # freed before the basis is made
    vectors = points + max(velocities, (basis + 2) * points + doubles)
    return PROCESS_BYTES + matrix + 8 * vectors + faces * (16 + 8 * index_bytes)


def largest_index(problem: Problem, split: Split, engine: str) -> tuple[int, str]:
    """The largest count that PETSc must hold in one of its integers, and what it counts."""
    box, block = problem.box, split.block
    ghosted = [block[mode] + 2 * box.reach * (axis < DMDA_AXES) for axis, mode in enumerate(split.layout)]
    counts = [(box.points, "grid points"), (math.prod(ghosted), "points in a rank's ghosted block")]
    if engine == "mfn":
        counts.append((math.prod(block) * box.order * box.modes, "nonzeros on one rank"))
    return counts[0] if box.points >= 2**31 else max(counts)
