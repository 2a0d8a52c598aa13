"""Random problems with noise and readings, against their true densities. It shares no code with pkvn.

``python tests/random_noise.py FIRST COUNT`` prints how the error estimate and the warnings did. Half of the problems
are linear in two variables, for the Kalman filter. The others are nonlinear in one, for finite differences.
Half ask for an accuracy, and the others have a random grid, which is often poor.
"""

import sys
import tempfile
import warnings
from collections import Counter

import numpy as np
from closed_forms import gaussian, kalman, reading
from scipy.sparse import diags, identity
from scipy.sparse.linalg import splu

import pkvn

_LINE = np.linspace(-12, 12, 6001)
_MEASURABLE = 2e-4  # a true error; a smaller one may be the truth's own


def _surprise(random):
    """In deviations. One reading in six is far out."""
    return random.standard_normal() * (4 if random.random() < 1 / 6 else 1)


def linear(random, end, times):
    drift = (random.normal(0, 0.8, (2, 2)) - 0.4 * np.eye(2)).round(2)
    noise = (random.normal(0, 0.4, (2, 2)) * (random.random((2, 2)) < 0.5)).round(2)
    mean, sigma, rows = random.normal(0, 1, 2).round(2), random.uniform(0.1, 0.6, 2).round(2), []
    for time in times:
        centre, covariance, _ = kalman(drift, noise, mean, np.diag(sigma**2), time, rows)
        row = np.array([(1, 0), (0, 1), (1, 1)][random.integers(3)])
        spread = np.sqrt(row @ covariance @ row)
        error = spread * 10 ** random.uniform(-1, 0.4)
        rows.append((time, row, row @ centre + np.hypot(spread, error) * _surprise(random), error))
    equations = [f"d{n} = ({a} x + {b} y) dt + {c} dW1 + {d} dW2" for n, (a, b), (c, d) in zip("xy", drift, noise)]
    readings = [reading(time, f"{row[0]} x + {row[1]} y", value, error) for time, row, value, error in rows]
    centre, covariance, evidence = kalman(drift, noise, mean, np.diag(sigma**2), end, rows)
    normal = np.reshape(np.meshgrid(*[np.linspace(-9, 9, 121)] * 2), (2, -1))
    points = centre[:, None] + np.linalg.cholesky(covariance) @ normal
    volume = 0.15**2 * np.sqrt(np.linalg.det(covariance))
    return (equations, mean, sigma, readings), (points, gaussian(centre, covariance)(points), volume, evidence)


def nonlinear(random, end, times):
    a, b, c, d = random.uniform([-1, 0.2, -1, 0.25], [1.5, 1, 1, 0.9]).round(2)
    e, mean, sigma = (
        round(x, 2) for x in (random.uniform(0.1, 0.6) * random.integers(2), random.normal(), random.uniform(0.1, 0.6))
    )
    x, h = _LINE, _LINE[1] - _LINE[0]
    f, spread = (a * x - b * x**3 + c * np.sin(2 * x)) / (2 * h), d * d * (1 + e * x * x) / (2 * h * h)
    operator = diags([(spread + f)[:-1], -2 * spread, (spread - f)[1:]], [-1, 0, 1], format="csc")
    density, now, evidence, readings = np.exp(-(((x - mean) / sigma) ** 2) / 2), 0.0, 0.0, []
    for time in [*times, None]:
        half = operator * ((end if time is None else time) - now) / 4000
        implicit = splu(identity(len(x), format="csc") - half)
        for _ in range(2000):  # Crank and Nicolson's steps
            density = implicit.solve(density + half @ density)
        density, now = density.clip(0) / density.sum(), time
        if time is not None:
            of, values = [("x", x), ("x^2", x * x)][random.integers(2)]
            width = np.sqrt(density @ (values - density @ values) ** 2)
            error = width * 10 ** random.uniform(-0.8, 0.4)
            value = random.choice(values, p=density / density.sum()) + error * _surprise(random)
            density = density * np.exp(-(((values - value) / error) ** 2) / 2) / (error * np.sqrt(2 * np.pi))
            evidence += np.log(density.sum())
            density /= density.sum()
            readings.append(reading(time, of, value, error))
    equation = f"dx = ({a} x - {b} x^3 + {c} sin(2 x)) dt + {d} sqrt(1 + {e} x^2) dW"
    return ([equation], np.array([mean]), np.array([sigma]), readings), (x[None], density, h, evidence)


def trial(seed):
    """The summary, the true L2 error at the end, and the error of the log evidence."""
    random = np.random.default_rng(seed)
    end = round(random.uniform(0.5, 3), 1)
    times = np.sort(random.uniform(0, end, random.integers(4)).round(2)).tolist()
    (equations, mean, sigma, readings), (points, density, volume, evidence) = (linear, nonlinear)[seed % 2](
        random, end, times
    )
    case = {"model": {"equations": equations}, "initial": {"mean": mean.tolist(), "sigma": sigma.tolist()}}
    case |= {"time": {"end": end}, "measurements": readings, "output": {"state": True}}
    if seed // 2 % 2:
        case["solver"] = {"accuracy": [0.003, 0.01, 0.05][random.integers(3)]}
    else:
        frame, order = ["fixed", "moving"][random.integers(2)], [4, 8, "spectral"][random.integers(3)]
        case["grid"] = {"frame": frame, "points": int(random.integers(16, 64)), "order": order, "bounds": "fit"}
        case["time"]["step"] = [0.02, 0.05, 0.1][random.integers(3)]
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings():
        warnings.simplefilter("ignore", pkvn.RunWarning)
        summary = pkvn.run(case, out=out)
        if summary["time"] < end:
            return summary, None, None
        overlap = np.sqrt(pkvn.load(out).density(points) * density / density.sum() * volume).sum()
    return summary, np.sqrt(max(0, 1 + summary["p_ret"] - 2 * overlap)), (summary["log_evidence"] or 0) - evidence


def outcome(summary, error):
    is_trusted, allowed = summary["trusted_until"] == summary["time"] and error is not None, summary["accuracy"] or 0.1
    if not is_trusted:
        return "not trusted, " + ("though right at the end" if error is not None and error < allowed / 4 else "rightly")
    return "trusted and right" if error <= allowed else "TRUSTED AND WRONG"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    outcomes, ratios, evidences = Counter(), [], []
    for seed in range(first, first + count):
        summary, error, evidence = trial(seed)
        outcomes[
            "with an accuracy" if summary["accuracy"] else "on a random grid", found := outcome(summary, error)
        ] += 1
        stated = summary["l2_error"] or np.nan
        ratios += [stated / error] if error and max(_MEASURABLE, summary["p_lost"] ** 0.5) < error < 0.3 else []
        evidences += [abs(evidence)] if found == "trusted and right" else []
        numbers = f"true {error or np.nan:.1e}, stated {stated:.1e}, {summary['seconds']['total']:.0f} s"
        print(
            seed,
            summary["frame"],
            summary["shape"],
            summary["accuracy"],
            found,
            numbers,
            *summary["warning_codes"],
            flush=True,
        )
    print(*sorted(outcomes.items()), sep="\n")
    print(
        f"of {len(ratios)} estimates, {np.mean(np.abs(np.log2(ratios)) < 1):.0%} are within a factor of two;", end=" "
    )
    print(f"they range from {min(ratios):.2f} to {max(ratios):.2f} times the truth")
    print(f"the largest error of a trusted log evidence is {max(evidences):.2g}")
