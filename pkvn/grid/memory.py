"""What a run needs in memory and in index width. Arithmetic only: no MPI, no allocation."""

import math
from dataclasses import replace

from pkvn.grid.companion import companion_of
from pkvn.grid.norm_bound import CHANGING_KRYLOV_SIZE, krylov_size, norm_without_grid
from pkvn.grid.partition import Partition
from pkvn.grid.split import RowSplit
from pkvn.grid.transposes import Transposes
from pkvn.grid.velocity import Velocity
from pkvn.models.separation import table_size
from pkvn.problem.box import Box
from pkvn.problem.definition import Problem
from pkvn.runtime.memory import PROCESS_BYTES

_DMDA_TABLES = 5.3  # integers for each of its nodes
_GHOST_TABLES = 8  # integers for each value that a MatMult receives


def _krylov_vectors(problem: Problem) -> int:
    if not problem.is_steady:
        return CHANGING_KRYLOV_SIZE
    norm, _ = norm_without_grid(problem, samples=1024)
    return krylov_size(norm if math.isfinite(norm) else 0.0, problem.clock.step, problem.box.points)


def bytes_per_rank(problem: Problem, partition: Partition, index_bytes: int = 0, krylov_vectors: int = 0) -> int:
    """The peak of the rank with the largest share. By default, indices are as narrow and vectors as few as will do."""
    index_bytes = index_bytes or (8 if needs_64_bits(problem.box, partition) else 4)
    found = PROCESS_BYTES + _run_bytes(problem, partition, index_bytes, krylov_vectors)
    if problem.field.noise:  # and for a while, a third run to find the cause of an error
        found += 2 * _run_bytes(*companion_of(problem, partition.ranks), index_bytes, 0)
    return found + 16 * partition.points * bool(problem.case.time.until_steady)


def _run_bytes(problem: Problem, partition: Partition, index_bytes: int, krylov_vectors: int) -> int:
    """Noise that depends on the state has an engine for each process, and a kick needs two copies of psi."""
    fields = [problem.field, *(each for each in problem.field.noise if not each.is_uniform or problem.box.modes == 1)]
    engines = sum(
        _engine_bytes(replace(problem, field=each), partition, index_bytes, krylov_vectors) for each in fields
    )
    tables, copies = _times(_DMDA_TABLES * index_bytes, _ghosted_nodes(partition)), 3 if problem.field.noise else 1
    return tables + 8 * (copies * partition.points + _diagnostic_values(problem, partition)) + engines


def _engine_bytes(problem: Problem, partition: Partition, index_bytes: int, krylov_vectors: int) -> int:
    if partition.has_matrix:
        return _matrix_bytes(problem, partition, index_bytes, krylov_vectors or _krylov_vectors(problem))
    if partition.transposes:
        return _transposed_bytes(problem, partition, partition.transposes)
    return _halo_bytes(problem, partition)


def largest_index(box: Box, partition: Partition) -> tuple[int, str]:
    """The largest count that PETSc must hold in one of its integers, and what it counts."""
    ghosted = partition.points // math.prod(_dmda_block(partition)) * _ghosted_nodes(partition)
    counts = [(box.points, "grid points"), (ghosted, "points in a rank's ghosted block")]
    if partition.has_matrix:
        counts.append((partition.points * box.nonzeros_per_row, "nonzeros on one rank"))
    return counts[0] if box.points >= 2**31 else max(counts)


def needs_64_bits(box: Box, partition: Partition) -> bool:
    return largest_index(box, partition)[0] >= 2**31


def _dmda_block(partition: Partition) -> list[int]:
    split = partition.split
    block = [split.block[mode] for mode in split.layout[: partition.dmda_modes]]
    return [math.prod(block)] if isinstance(split, RowSplit) else block


def _ghosted_nodes(partition: Partition) -> int:
    return math.prod(n + 2 * partition.dmda_width for n in _dmda_block(partition))


def _extent(partition: Partition, modes: frozenset[int]) -> int:
    """The values that a function of some modes takes on the largest share."""
    split = partition.split
    if not isinstance(split, RowSplit):
        return math.prod(split.block[j] for j in modes)
    slow = math.prod(split.shape[j] for j in modes if j < split.cut_axes)
    return min(slow, split.block[0]) * math.prod(split.shape[j] for j in modes if j >= split.cut_axes)


def _diagnostic_values(problem: Problem, partition: Partition) -> int:
    """The tables of the regions, the observables and the layer, and the axes that label the results."""
    box, layout = problem.box, partition.split.layout
    formulas = [*problem.regions.values(), *problem.regions.values(), *problem.observables.values()]
    formulas = [formula for formula in formulas if not (problem.frame.moves or formula.has_time)]
    planes = _extent(partition, frozenset(layout[: -2 if box.modes > 2 else -1]))
    axes = sum(2 * _extent(partition, frozenset([j])) + n for j, n in enumerate(box.shape))
    return sum(_extent(partition, formula.axes) for formula in formulas) + (6 + 2 * box.modes) * planes + axes


def _matrix_bytes(problem: Problem, partition: Partition, index_bytes: int, krylov_vectors: int) -> int:
    box, points = problem.box, partition.points
    ghosts = _times(partition.traffic, points)
    matrix = points * (box.nonzeros_per_row * (8 + index_bytes) + (8 if ghosts else 4) * index_bytes)
    velocities = 8 * box.modes * points + 3 * index_bytes * points
    vectors = 8 * (krylov_vectors + 2) * points
    vectors = max(velocities, vectors) if problem.is_steady else velocities + vectors
    return matrix + vectors + ghosts * (16 + _GHOST_TABLES * index_bytes)


def _halo_bytes(problem: Problem, partition: Partition) -> int:
    box, block, points = problem.box, partition.split.block, partition.points
    values = 2 * points + sum(2 * box.reach * points // n for n, k in zip(block, partition.split.ranks) if k > 1)
    for j, terms in enumerate(Velocity(problem).terms):
        values += table_size(terms, [*block[:j], block[j] + 2 * box.reach, *block[j + 1 :]])
        if any(j in factor.axes for term in terms for factor in term.factors):
            values += 2 * box.reach * block[j]  # the pairs along the axis
    return 8 * values


def _transposed_bytes(problem: Problem, partition: Partition, plan: Transposes) -> int:
    box, rows, terms = problem.box, partition.points // plan.columns, Velocity(problem).terms
    values = 2 * plan.height(rows) * plan.panels * plan.width
    for axis, mode in enumerate(partition.split.layout):
        group = partition.split.layout[: plan.slow] if axis < plan.slow else partition.split.layout[plan.slow :]
        lanes = plan.lanes * (plan.most_panels if axis < plan.slow else -(-rows // plan.lanes))
        for factor in {f for term in terms[mode] for f in term.factors}:
            across = math.prod(box.shape[j] for j in factor.axes if j not in group)
            inside = math.prod(box.shape[j] for j in factor.axes if j in group)
            values += inside * (min(lanes, plan.lanes**2 * across) if across > 1 else 1)
    return 8 * values + plan.buffer_bytes(plan.rounds)


def _times(factor: float, count: int) -> int:
    """Even where a planned count is beyond the range of a float."""
    return count * round(1000 * factor) // 1000
