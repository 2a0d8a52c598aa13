"""What a case would take on a quantum computer. Arithmetic only, so any size will do."""

import math
from statistics import NormalDist
from typing import Any

from pkvn.grid.norm_bound import norm_without_grid
from pkvn.problem.box import Box
from pkvn.problem.definition import Problem
from pkvn.quantum import bosonic
from pkvn.result import Result

CONFIDENCE = 8 / math.pi**2
"""That of one round of canonical amplitude estimation; the samples are counted for the same."""


def register_sizes(box: Box) -> list[int]:
    return [(points - 1).bit_length() for points in box.shape]


def counter_size(problem: Problem) -> int:
    """The qubits that count absorptions in a reversible circuit, one chance for each axis and step."""
    return (problem.box.modes * problem.clock.count()).bit_length() if problem.box.absorbs else 0


def resources(problem: Problem, accuracy: float, probability: float = 0.5) -> dict[str, Any]:
    sizes = bosonic.sizes(problem, problem.expansion) if problem.expansion else _sizes_of_grid(problem)
    # Brassard et al.: M iterations err by at most 2 pi spread / M + pi^2 / M^2.
    spread = math.sqrt(probability * (1 - probability))
    queries = math.pi * (spread + math.sqrt(spread**2 + accuracy)) / accuracy
    samples = (NormalDist().inv_cdf((1 + CONFIDENCE) / 2) * spread / accuracy) ** 2
    return {
        **sizes,
        "frame": problem.case.grid.frame,
        "time_dependent": not problem.is_steady,
        "norm_times_time": sizes["norm_bound"] * problem.clock.end,
        "accuracy": accuracy,
        "probability": probability,
        "confidence": CONFIDENCE,
        "amplitude_estimation_queries": math.ceil(queries),
        "monte_carlo_samples": math.ceil(samples),
    }


def _sizes_of_grid(problem: Problem) -> dict[str, Any]:
    box, (norm, rigorous) = problem.box, norm_without_grid(problem)
    nonzeros, ancillas = box.nonzeros_per_row, int(box.absorbs)
    return {
        "basis": "grid",
        "shape": box.shape,
        "qubits": sum(register_sizes(box)),
        "ancillas": ancillas,
        "reversible_ancillas": ancillas + counter_size(problem),
        "nonzeros_per_row": nonzeros,
        "sparse_bytes": 8 * nonzeros * box.points,
        "dense_bytes": 8 * box.points**2,
        "norm_bound": norm,
        "norm_bound_is_rigorous": rigorous,
    }


def post_selection(result: Result) -> dict[str, Any]:
    """The chance that the ancilla reads 0, in each step given the earlier ones, and in all of them."""
    kept = result.p_ret.tolist()
    return {
        "per_step": [min(1.0, after / before) if before else 0.0 for before, after in zip(kept, kept[1:])],
        "overall": min(1.0, kept[-1]),
    }
