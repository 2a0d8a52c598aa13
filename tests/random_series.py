"""Do the Hermite basis's estimate and choice hold? ``python tests/random_series.py FIRST_SEED COUNT`` prints the tally.

Each problem is a random quadratic or cubic model of 2 to 8 modes, perhaps driven, with an accuracy. The true error is
the difference from a much higher degree with shorter steps. Under ``mpiexec``, the ranks share the problems.
"""

import math
import sys
import warnings
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

import pkvn
from pkvn.case.reader import tomllib

MOST_FUNCTIONS = 250_000  # of a reference
FINER = 3  # times, that a reference's own error must be smaller


class Outcome(NamedTuple):
    seed: int
    accuracy: float
    status: str
    attempts: int
    seconds: float
    estimate: float
    truth: float
    """NaN if no reference was good enough."""


def draw(seed):
    random = np.random.default_rng(seed)
    modes, is_cubic, is_driven = random.integers(2, 9), random.random() < 0.3, random.random() < 0.3
    turn = random.standard_normal((modes, modes)) * random.choice([0.3, 1, 3]) / modes**0.5
    linear, lines = turn - turn.T - np.diag(random.uniform(-0.2, 0.6, modes)), []
    for j in range(modes):
        terms = [f"({c:.4f}) x{k}" for k, c in enumerate(linear[j])]
        terms += [f"({random.normal(0, 0.5):.4f}) x{k} x{m}" for k, m in random.integers(modes, size=(3, 2))]
        terms += [f"(-{random.uniform(0, 0.4):.4f}) x{j}^3"] * is_cubic
        terms += [f"({random.normal(0, 0.5):.4f}) cos({random.uniform(1, 5):.2f} t) x{j - j % 2}"] * is_driven
        lines.append(f"x{j}' = " + " + ".join(terms))
    return {
        "model": {"equations": lines},
        "initial": {"mean": random.uniform(-0.7, 0.7, modes), "sigma": random.uniform(0.02, 0.1, modes)},
        "grid": {"basis": "hermite"},
        "time": {"end": random.choice([0.5, 1.0, 2.0])},
        "solver": {"accuracy": random.choice([0.05, 0.02, 0.01, 0.003])},
        "output": {"marginals": "none"},
    }


def final(case):
    with pkvn.Simulation(case, comm=MPI.COMM_SELF) as simulation:
        while not simulation.finished:
            simulation.step()
        return simulation.psi.array.copy(), simulation.l2_error()


def outcome(seed):
    case, times = pkvn.read_case(draw(seed)), [math.inf]
    summary = pkvn.run(case, comm=MPI.COMM_SELF, callback=lambda record: times.append(record.time))
    found = seed, case.solver.accuracy, summary["status"], int((np.diff(times) <= 0).sum()), summary["seconds"]["total"]
    if summary["status"] != "complete":
        return Outcome(*found, math.nan, math.nan)
    chosen = pkvn.read_case({**case.as_dict(), **tomllib.loads(summary["chosen"])}, {"solver.accuracy": None})
    modes = len(summary["variables"])
    highest = max(p for p in range(min(32, summary["degree"] + 12) + 1) if math.comb(modes + p, p) <= MOST_FUNCTIONS)
    changes = {"grid.degree": highest, "grid.tail": 1e-7, "time.step": chosen.time.step / 2}
    (psi, _), (reference, doubt) = final(chosen), final(pkvn.read_case(chosen, changes))
    size = max(len(psi), len(reference))
    truth = np.linalg.norm(np.pad(psi, (0, size - len(psi))) - np.pad(reference, (0, size - len(reference))))
    return Outcome(*found, summary["l2_error"], truth if FINER * (doubt or 1) < truth else math.nan)


def report(outcomes):
    complete = [each for each in outcomes if each.status == "complete"]
    judged = [each for each in complete if each.truth > 0]
    ratios = np.array([each.estimate / each.truth for each in judged])
    print(f"{len(complete)} of {len(outcomes)} reach their end, {sum(c.attempts == 1 for c in complete)} at once")
    print(
        f"seconds: median {np.median([o.seconds for o in outcomes]):.1f}, most {max(o.seconds for o in outcomes):.0f}"
    )
    worst = max(each.truth / each.accuracy for each in judged)
    print(f"{len(judged)} have a reference; the largest true error is {worst:.2f} of the accuracy")
    print(f"estimate / truth: median {np.median(ratios):.2f}, from {ratios.min():.2f} to {ratios.max():.2f}")
    print("beyond a quarter:", [each.seed for each, ratio in zip(judged, ratios) if abs(ratio - 1) > 0.25])
    print("not complete:", [each.seed for each in outcomes if each.status != "complete"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", pkvn.RunWarning)
    first, count, world = *map(int, sys.argv[1:]), MPI.COMM_WORLD
    shares = world.gather([outcome(seed) for seed in range(first, first + count)[world.rank :: world.size]])
    if shares:
        report([each for share in shares for each in share])
