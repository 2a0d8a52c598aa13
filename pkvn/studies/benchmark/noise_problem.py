"""The noisy benchmark's problem, its exact answer, and the other packages that solve it.

It imports nothing of pkvn, as they may live in another environment. Run as
``python noise_problem.py PEER MODES POINTS``; prints JSON.

Each y_j is a noisy double well, y' = y - y^3. The variables are a = Q y for a rotation Q, so every equation has every
variable, while the density stays a product of densities of one variable, which a fine grid gives.
"""

import json
import sys
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

NOISE, MEAN, SIGMA, END, HALF_WIDTH = 0.7, 0.4, 0.3, 2.0, 2.5
_ANGLE = 0.3  # radians, between each axis and the next
_CAP = 2.0  # beyond which the density is below 1e-4 of its peak
_FINE_POINTS = 801  # which give the exact density to 1e-4
_TOLERANCE = 1e-4  # of py-pde's adaptive steps, well below the error that is aimed at
Solved = tuple[Sequence[np.ndarray], np.ndarray, float]
"""The axes, the density, and the seconds of the time steps alone."""


def rotation(modes: int) -> np.ndarray:
    found = np.eye(modes)
    for j in range(modes - 1):
        found[j : j + 2] = (
            np.array([[np.cos(_ANGLE), -np.sin(_ANGLE)], [np.sin(_ANGLE), np.cos(_ANGLE)]]) @ found[j : j + 2]
        )
    return found


def drift(*mesh: np.ndarray) -> np.ndarray:
    """For the peers, it is capped where there is no density, as the box's corners would otherwise stall them."""
    y = _unrotated(mesh).clip(-_CAP, _CAP)
    return np.tensordot(rotation(len(mesh)), y - y**3, 1)


def error_of(axes: Sequence[np.ndarray], density: np.ndarray) -> float:
    """The L2 error of its square root, at its own nodes. Negative values count as zero."""
    from scipy.linalg import expm

    y, h = np.linspace(-4, 4, _FINE_POINTS, retstep=True)
    f, spread = (y - y**3) / (2 * h), NOISE**2 / (2 * h * h)
    operator = np.diag(spread + f[:-1], -1) - 2 * spread * np.eye(len(y)) + np.diag(spread - f[1:], 1)
    line = (expm(END * operator) @ np.exp(-(((y - MEAN) / SIGMA) ** 2) / 2)).clip(0)
    exact = np.sqrt(np.interp(_unrotated(np.meshgrid(*axes, indexing="ij")), y, line).prod(axis=0))
    found = np.sqrt(density.clip(0))
    return float(np.linalg.norm(found / np.linalg.norm(found) - exact / np.linalg.norm(exact)))


def _unrotated(mesh: Sequence[np.ndarray]) -> np.ndarray:
    return np.tensordot(rotation(len(mesh)).T, np.array(mesh), 1)


def _start(*mesh: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-(((_unrotated(mesh) - MEAN) / SIGMA) ** 2).sum(axis=0) / 2))


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = perf_counter()
    return work(), perf_counter() - began


def _by_py_pde(modes: int, points: int) -> Solved:
    import pde

    grid = pde.CartesianGrid([[-HALF_WIDTH, HALF_WIDTH]] * modes, points, periodic=True)
    mesh = np.meshgrid(*grid.axes_coords, indexing="ij")
    backend, edges = "numba" if modes <= 3 else "scipy", "periodic"  # its compiled operators end at three variables
    laplace, divergence = (grid.make_operator(name, edges, backend=backend) for name in ("laplace", "divergence"))
    velocity = drift(*mesh)

    class FokkerPlanck(pde.PDEBase):  # type: ignore[misc]
        """Written as text in ``pde.PDE``, it takes minutes to compile."""

        def evolution_rate(self, state: Any, t: float = 0.0) -> Any:
            rate = NOISE**2 / 2 * laplace(state.data) - divergence(velocity * state.data)
            return pde.ScalarField(grid, rate)

    state = pde.ScalarField(grid, _start(*mesh))
    solver = pde.solvers.RungeKuttaSolver(FokkerPlanck(), backend="numpy", adaptive=True, tolerance=_TOLERANCE)
    stepper = solver.make_stepper(state, 1e-3)
    stepper(state.copy(), 0.0, 1e-3)  # which compiles it
    _, seconds = _timed(lambda: stepper(state, 0.0, END))
    return grid.axes_coords, state.data, seconds


def _by_fplanck(modes: int, points: int) -> Solved:
    vars(np).setdefault("product", np.prod)  # which it needs, and NumPy 2 has dropped
    import fplanck
    from scipy.constants import k

    solver = fplanck.fokker_planck(
        temperature=NOISE**2 / 2 / k,
        drag=1.0,
        extent=[2 * HALF_WIDTH] * modes,
        resolution=2 * HALF_WIDTH / points,
        force=drift,
    )
    density, seconds = _timed(lambda: solver.propagate(_start, END))
    return solver.axes, density, seconds


PEERS = {"py-pde": _by_py_pde, "fplanck": _by_fplanck}

if __name__ == "__main__":
    try:
        (*solution, stepping), total = _timed(lambda: PEERS[sys.argv[1]](*map(int, sys.argv[2:])))
        print(json.dumps({"error": error_of(*solution), "steps": stepping, "total": total}))  # type: ignore[arg-type]
    except (ImportError, NotImplementedError, MemoryError) as failure:
        print(json.dumps({"failure": f"{type(failure).__name__}: {failure}"}))
