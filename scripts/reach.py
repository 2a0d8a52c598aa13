"""How many of a file's systems reach each end time within an accuracy, and their true errors.

    python scripts/reach.py SYSTEMS.json --ends 1 3 10

The file's "systems" each have an "id", "equations" in x0, x1, ..., "parameters", and a Gaussian start's "mean" and
"sigma". The true error comes from SciPy's trajectories, which carry the density with them.
"""

import argparse
import json
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.stats import norm, qmc

import pkvn
from pkvn.models.field import build_field

TRAJECTORIES = 2048


def true_error(case: pkvn.Case, result: pkvn.Result) -> float:
    field, mean, sigma = build_field(case.model, None), np.array(case.initial.mean), np.array(case.initial.sigma)
    modes, nudges = len(mean), np.diag(1e-4 * sigma)[:, :, None]
    normal = norm.ppf(qmc.Sobol(modes, seed=0).random(TRAJECTORIES)).T

    def rates(time: float, state: np.ndarray) -> np.ndarray:
        points = state.reshape(modes + 1, -1)[:-1]
        slopes = [(field(points + h, time) - field(points - h, time))[j] / (2 * h[j]) for j, h in enumerate(nudges)]
        return np.vstack([field(points, time), sum(slopes)]).ravel()

    first = np.vstack([mean[:, None] + sigma[:, None] * normal, np.zeros(TRAJECTORIES)])
    last = solve_ivp(rates, (0, case.time.end), first.ravel(), "DOP853", [case.time.end], rtol=1e-11, atol=1e-13)
    *points, log_growth = last.y.reshape(modes + 1, -1)
    exact = norm.pdf(normal).prod(axis=0) / sigma.prod() * np.exp(-log_growth)
    return float(np.sqrt(np.mean((np.sqrt(result.density(points) / exact) - 1) ** 2)))


def attempt(system: dict[str, Any], end: float, accuracy: float) -> float | None:
    """Prints one line. Returns the true error if the run reached the end."""
    case = pkvn.read_case(
        {
            "model": {key: system[key] for key in ("equations", "parameters")},
            "initial": {key: system[key] for key in ("mean", "sigma")},
            "time": {"end": end},
            "output": {"state": True},
        }
    )
    label, began = f"system {system['id']}, end {end:g}", time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        try:
            summary = pkvn.run(case, accuracy=accuracy, out=folder)
        except pkvn.InputError as refusal:
            print(f"{label}: refused: {refusal}", flush=True)
            return None
        seconds = time.perf_counter() - began
        error = true_error(case, pkvn.load(folder)) if summary["status"] == "complete" else None
    reached = f"trusted until {summary['trusted_until']:.3g}" if error is None else f"true error {error:.2g}"
    grid = f"{summary['frame']} {summary['shape']}, {summary['steps']} steps"
    print(f"{label}: {summary['status']} in {seconds:.1f} s, {reached}; {grid}", flush=True)
    return error


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--ends", type=float, nargs="+", default=[1, 3, 10])
    parser.add_argument("--accuracy", type=float, default=0.05)
    parser.add_argument("--only", type=int, nargs="+", metavar="ID")
    args = parser.parse_args()
    warnings.simplefilter("ignore", pkvn.RunWarning)
    systems = [
        each for each in json.loads(args.file.read_text())["systems"] if not args.only or each["id"] in args.only
    ]
    for end in args.ends:
        errors = [error for system in systems if (error := attempt(system, end, args.accuracy)) is not None]
        print(f"end {end:g}: {len(errors)} of {len(systems)} reach it; largest true error {max(errors, default=0):.2g}")


if __name__ == "__main__":
    main()
