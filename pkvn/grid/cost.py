"""The one model of what a grid costs. It counts work, and prices it in the seconds of a reference machine.

That machine is a core as ``pkvn benchmark`` measured it, on a network of 4 GB/s a rank. No clock is read here, so
whatever is chosen by this model is the same on a busy machine.
"""

import math
from dataclasses import replace

from pkvn.grid.partition import Partition
from pkvn.grid.velocity import is_tabulated
from pkvn.problem.definition import Problem

# Nanoseconds in a sweep
_VALUE_SENT = 2.0
_MESSAGE = 2000.0
_ROUND = 25_000.0  # of transposes
_NONZERO = 1.2  # of a matrix
_BLOCK_POINT = 0.2  # with halos
_BLOCK_PAIR = 0.42  # for each pair of neighbours of such a point
_TILE_POINT = 1.55  # with transposes, in each of the two passes
_TILE_PAIR = 0.13
_CACHED_TILE = 2**12  # points; a larger tile outgrows the second-level cache
_DOUBLINGS = (8, 4)  # of that size, which double the time of the slow axes' pass and of the fast axes'

# Nanoseconds in a step
_LAYER_POINT = 15.0  # with the moments, and a share of the error estimate
_TABLE_VALUE = 40.0  # evaluating a component of the velocity at a point
_FILL_NONZERO = 25.0
_SHIFT_POINT = 12.0  # an additive kick along one axis
_PYTHON_CALL = 2000.0  # of a field that takes one point at a time
_CALLS_PER_STEP = 3e4  # of such a field, for each mode, by the frame and the error estimate

# Seconds that do not grow with the grid
_COMPILING = 0.5  # a matrix-free engine's kernels
_ASSEMBLING = 0.1
_STEADY_STEP = 0.0007
_CHANGING_STEP = 0.004  # with the frame and the two stages
_NOISY_STEP = 0.002  # for the paths of the audit
_SHIFT_CALL = 1e-4
_KERNEL_CALL = 2.5e-5  # for each sweep
_MATRIX_CALL = 6e-5

_SWEEPS_PER_COURANT = 1.2  # Taylor's series, for a smooth psi
_SWEEPS_PER_STAGE = 8  # to reach rounding, however short the stage; a looser tolerance is left as a margin
_KRYLOV = 2.0  # times as many sweeps, counting the orthogonalisation
_KICK_COURANT = 10.0  # |L| s, typically, where the noise grows towards the edges
_LOOSER_TOLERANCE = 0.7  # of the sweeps, that the companion takes, as it never goes to rounding
MORE_POINTS = 1.06
"""That the companion has along each axis: enough to move most nodes by a good part of a cell."""
# Times a kernel's time in a moving frame, whose velocity has every monomial
_BLOCK_IN_A_FRAME = 3.0  # it is evaluated at both ends of each pair
_TILE_IN_A_FRAME = 1.4  # once for each node


def sweeps_needed(problem: Problem, courant: float, steps: float) -> float:
    """For steps whose Courant numbers |L| dt sum to ``courant``."""
    return _SWEEPS_PER_COURANT * courant + _SWEEPS_PER_STAGE * steps * (
        1 if problem.is_steady and not problem.field.noise else 2
    )


def run_seconds(problem: Problem, partition: Partition, courant: float, steps: float) -> float:
    """With noise, the companion's too."""
    seconds = _transport_seconds(problem, partition, courant, steps)
    if not problem.field.noise:
        return seconds
    seconds += steps * _kick_seconds(problem, partition)
    companion = _transport_seconds(
        problem,
        replace(partition, engine="stencil") if partition.transposes or not problem.box.is_spectral else partition,
        MORE_POINTS * courant,
        2 * steps,
    )
    companion += 2 * steps * _kick_seconds(problem, partition)
    return seconds + _LOOSER_TOLERANCE * MORE_POINTS**problem.box.modes * companion + steps * _NOISY_STEP


def _kick_seconds(problem: Problem, partition: Partition) -> float:
    box, found = problem.box, 0.0
    for process in problem.field.noise:
        if process.is_uniform:
            passes = 2 * box.modes if problem.frame.moves else 1
            found += passes * (_SHIFT_CALL + 1e-9 * _SHIFT_POINT * box.points / partition.ranks)
        else:
            alone = replace(problem, field=process)
            found += _transport_seconds(alone, partition, 2 * _KICK_COURANT, 2) - _transport_seconds(
                alone, partition, 0, 0
            )
    return found


def _transport_seconds(problem: Problem, partition: Partition, courant: float, steps: float) -> float:
    box, sweeps, sweep = problem.box, sweeps_needed(problem, courant, steps), sweep_nanoseconds(partition)
    if partition.has_matrix:
        sweeps, setup, call = _KRYLOV * sweeps, _ASSEMBLING, _MATRIX_CALL
        refill = _TABLE_VALUE * box.modes + _FILL_NONZERO * box.nonzeros_per_row
    else:
        setup, call = _COMPILING, _KERNEL_CALL
        refill = _TABLE_VALUE * box.modes * is_tabulated(problem)
    if problem.field.is_pointwise:
        refill += _PYTHON_CALL * box.modes * (1 if problem.is_steady else 2)
        setup += 1e-9 * _PYTHON_CALL * _CALLS_PER_STEP * box.modes * steps
    refills, step = (1, _STEADY_STEP) if problem.is_steady else (2 * steps, _CHANGING_STEP)
    each_point = sweeps * sweep + refills * refill + steps * _LAYER_POINT
    return setup + steps * step + sweeps * call + 1e-9 * each_point * box.points / partition.ranks


def sweep_nanoseconds(partition: Partition) -> float:
    """For each point of a mean share, with no credit for overlap."""
    busiest, rounds = partition.imbalance, 0
    if plan := partition.transposed_sweep:
        busiest, rounds = max(busiest, plan.most_panels * plan.width * plan.ranks / plan.columns), plan.rounds
    latency = (_MESSAGE * partition.messages + _ROUND * rounds) * (partition.ranks / math.prod(partition.split.shape))
    return _arithmetic(partition) + _VALUE_SENT * partition.traffic * busiest + latency


def _arithmetic(partition: Partition) -> float:
    split, plan, pairs = partition.split, partition.transposed_sweep, sum(partition.reaches)
    if partition.has_matrix:
        return _NONZERO * 2 * pairs * partition.imbalance
    if not plan:
        row = split.block[split.layout[-1]]
        idle_lanes = (row + -row % 4) / row
        # Cutting the fastest axis leaves no interior rows to overlap with.
        cut_rows = partition.reaches[-1] / row if split.cut_axes == len(split.shape) else 0
        pair = _BLOCK_PAIR * (_BLOCK_IN_A_FRAME if partition.in_frame else 1)
        return (_BLOCK_POINT + pair * pairs) * (idle_lanes + cut_rows) * partition.imbalance
    rows, slow_pairs = partition.points // plan.columns, sum(partition.reaches[j] for j in split.layout[: plan.slow])
    passes = (
        (slow_pairs, plan.rows, plan.most_panels * plan.lanes * plan.ranks / plan.columns),
        (pairs - slow_pairs, plan.columns, (rows + -rows % plan.lanes) * plan.ranks / plan.rows),
    )
    return (_TILE_IN_A_FRAME if partition.in_frame else 1) * sum(
        (_TILE_POINT * (1 + max(0, math.log2(tile) - math.log2(_CACHED_TILE)) / doublings) + _TILE_PAIR * count) * load
        for (count, tile, load), doublings in zip(passes, _DOUBLINGS)
    )
