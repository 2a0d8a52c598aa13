"""Random problems for ``pkvn.sample``, against exact answers. It shares no code with pkvn.

``python tests/random_sampling.py FIRST COUNT`` prints how often the truth lies within two and three standard errors.
"""

import sys
import warnings
from collections import defaultdict

import numpy as np
from closed_forms import kalman, reading
from scipy import stats
from scipy.special import ndtr

import pkvn


def linear(random, is_noisy, readings):
    modes = int(random.integers(2, 4 if is_noisy else 9))
    drift = (random.normal(0, 1, (modes, modes)) / modes**0.5 - 0.3 * np.eye(modes)).round(2)
    drift[-1, -1] -= 0 if is_noisy else 10 ** random.uniform(-1, 6)  # often stiff
    noise = random.normal(0, 0.4, (modes, 2)).round(2) * is_noisy
    mean, end, rows = random.normal(0, 1, modes).round(2), round(random.uniform(0.5, 3), 1), []
    sigma = random.uniform(0.05, 0.5, modes).round(2) * np.append(1, random.random(modes - 1) < 0.7)
    for time in np.sort(random.uniform(0.1, end, readings).round(2)).tolist():
        centre, covariance, _ = kalman(drift, noise, mean, np.diag(sigma**2), time, rows)
        error = covariance[0, 0] ** 0.5 * 10 ** random.uniform(-1, 0.3)
        rows.append((time, np.eye(modes)[0], random.normal(centre[0], np.hypot(covariance[0, 0] ** 0.5, error)), error))
    if is_noisy:
        centre, covariance, evidence = kalman(drift, noise, mean, np.diag(sigma**2), end, rows)
    else:
        from scipy.linalg import expm

        flow = expm(drift * end)
        centre, covariance, evidence = flow @ mean, (flow * sigma**2) @ flow.T, 0
    sums = (" + ".join(f"{a} x{j}" for j, a in enumerate(row)) for row in drift)
    equations = [f"dx{i} = ({f}) dt + {b} dW1 + {c} dW2" for i, (f, (b, c)) in enumerate(zip(sums, noise))]
    std, score = covariance.diagonal() ** 0.5, random.uniform(0, 3)
    case = {
        "model": {"equations": equations},
        "initial": {"mean": mean, "sigma": sigma},
        "time": {"end": end},
        "regions": {"tail": f"x0 > {centre[0] + score * std[0]}"},
        "measurements": [reading(time, "x0", value, error) for time, _, value, error in rows],
    }
    return case, {"mean": centre, "std": std, "regions": ndtr(-score), **({"log_evidence": evidence} if rows else {})}


def logistic(random):
    """From a known start, with an uncertain rate."""
    a, b = random.uniform(1.5, 5, 2).round(1)
    given, law = [
        ({"kind": "lognormal", "median": 1, "sigma": a / 8}, stats.lognorm(a / 8)),
        ({"kind": "gamma", "shape": a, "scale": 1 / b}, stats.gamma(a, scale=1 / b)),
        ({"kind": "beta", "a": a, "b": b}, stats.beta(a, b)),
        ({"kind": "triangular", "low": 0, "mode": a / 5, "high": 2}, stats.triang(a / 10, 0, 2)),
    ][random.integers(4)]
    first, end, share = round(random.uniform(0.01, 0.3), 2), round(random.uniform(1, 5), 1), random.uniform(0.002, 0.5)

    def last(rate):
        return 1 / (1 + (1 / first - 1) * np.exp(-rate * end))

    precisely = {"epsabs": 1e-12, "epsrel": 1e-12, "limit": 400}
    mean = law.expect(last, **precisely)
    std = law.expect(lambda rate: (last(rate) - mean) ** 2, **precisely) ** 0.5
    case = {
        "model": {"equations": ["x' = r x (1 - x)", "r' = 0"]},
        "initial": {"mean": [first], "sigma": 0, "distributions": {"r": given}},
        "time": {"end": end},
        "regions": {"tail": f"x < {last(law.ppf(share))}"},
    }
    return case, {"mean": [mean, law.mean()], "std": [std, law.std()], "regions": share}


def geometric(random):
    rate, size, end, score = random.uniform([-1, 0.1, 0.5, 0], [0.5, 0.5, 2, 3]).round(2)
    edge, mean = np.exp((rate - size**2 / 2) * end + score * size * end**0.5), np.exp(rate * end)
    case = {
        "model": {"equations": [f"dx = {rate} x dt + {size} x dW"]},
        "initial": {"mean": [1], "sigma": 0},
        "time": {"end": end},
        "regions": {"tail": f"x > {edge}"},
    }
    return case, {"mean": [mean], "std": [mean * np.expm1(size**2 * end) ** 0.5], "regions": ndtr(-score)}


KINDS = {
    "linear, often stiff": lambda random: linear(random, False, 0),
    "an uncertain rate": logistic,
    "additive noise": lambda random: linear(random, True, 0),
    "noise and readings": lambda random: linear(random, True, int(random.integers(1, 4))),
    "multiplicative noise": geometric,
}


def trial(seed):
    """Its kind, its summary, and by quantity the distances of the truth in standard errors."""
    kind = list(KINDS)[seed % len(KINDS)]
    case, truth = KINDS[kind](np.random.default_rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pkvn.RunWarning)
        summary = pkvn.sample(case, seed=seed)

    def values(numbers, key):
        return np.atleast_1d(numbers[key]["tail"] if key == "regions" else numbers[key])

    distances = {
        key: abs(values(summary, key) - x) / values(summary["standard_errors"], key) for key, x in truth.items()
    }
    return kind, summary, distances


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    found, warned = defaultdict(list), 0
    for seed in range(first, first + count):
        kind, summary, distances = trial(seed)
        print(
            seed,
            kind,
            {key: round(each.max(), 1) for key, each in distances.items()},
            *summary["warning_codes"],
            flush=True,
        )
        warned += bool(summary["warnings"])
        for key, each in () if summary["warnings"] else distances.items():
            for group in (kind, key, "all"):
                found[group] += each.tolist()
    for group, each in found.items():
        within = ", ".join(f"{np.mean(np.array(each) < n):.1%} within {n}" for n in (2, 3))
        print(f"{group}: of {len(each)} numbers, {within}; the farthest at {max(each):.1f}")
    print(f"{warned} of {count} answers had a warning, and are left out")
