"""Small random problems beside their own trajectories. ``python tests/random_cases.py COUNT`` prints the tally."""

import sys
import warnings
from collections import Counter

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import ndtri
from scipy.stats import qmc

import pkvn

SAMPLES = 2**14
ABOUT_ALL_NUMBERS = {
    *("start-narrow", "start-rough", "start-jumps", "start-cut-off", "wrong-from-start"),
    *("under-resolved", "step-too-long", "untrusted", "abandoned"),
    *("layer-leaks", "wraps", "undeclared-angle", "box-nearly-empty"),
}
ABOUT = {
    "moments": ABOUT_ALL_NUMBERS | {"probability-lost", "moment-off", "moment-shifted-by-loss"},
    "region": ABOUT_ALL_NUMBERS | {"region-off", "region-shifted-by-loss", "region-empty"},
}
MODELS = [
    (["x' = a x + b"], lambda t, a, b, x: [a * x + b]),
    (["x' = a x - x^3"], lambda t, a, b, x: [a * x - x**3]),
    (["x' = b + a sin(x)"], lambda t, a, b, x: [b + a * np.sin(x)]),
    (["x' = a x cos(3 t) + b"], lambda t, a, b, x: [a * x * np.cos(3 * t) + b]),
    (["x' = a x + y", "y' = b y - x"], lambda t, a, b, x, y: [a * x + y, b * y - x]),
    (["x' = y", "y' = b - sin(x) - a^2 y"], lambda t, a, b, x, y: [y, b - np.sin(x) - a * a * y]),
    (["x' = y", "y' = a^2 (1 - x^2) y - x"], lambda t, a, b, x, y: [y, a * a * (1 - x * x) * y - x]),
    (["x' = y", "y' = -x^3 + b cos(t)"], lambda t, a, b, x, y: [y, -(x**3) + b * np.cos(t)]),
]
REGIONS = [
    ("x > {0}", lambda p, q, r, x, y: x > p),
    ("abs(x - {0}) < {2}", lambda p, q, r, x, y: abs(x - p) < r),
    ("x + y > {0} + {1}", lambda p, q, r, x, y: x + y > p + q),
    ("(x - {0})^2 + (y - {1})^2 < {2}^2", lambda p, q, r, x, y: (x - p) ** 2 + (y - q) ** 2 < r * r),
    ("x < {0} and y > {1}", lambda p, q, r, x, y: (x < p) & (y > q)),
]


def draw_start(random, modes, shares):
    """Its section, and its points for these numbers of the unit cube."""
    mean, sigma = random.uniform(-1.5, 1.5, modes), random.uniform(0.08, 0.6, modes)
    normal, kind = ndtri(shares[:modes]), random.integers(5)
    if kind == 0:
        ends = np.stack([mean - 2 * sigma, mean + 2 * sigma], 1)
        return {"uniform": ends}, ends[:, :1] + np.diff(ends) * shares[:modes]
    if kind == 1:
        weight, other = random.choice([0.5, 0.05, 0.005]), mean + random.uniform(-3, 3, modes)
        parts = [{"weight": w, "mean": m, "sigma": sigma} for w, m in ((1 - weight, mean), (weight, other))]
        return {"mixture": parts}, np.where(shares[2] < weight, other[:, None], mean[:, None]) + sigma[:, None] * normal
    correlation = np.eye(modes) + (1 - np.eye(modes)) * random.uniform(-0.95, 0.95)
    covariance = correlation * np.outer(sigma, sigma)
    return {"mean": mean, "covariance": covariance}, mean[:, None] + np.linalg.cholesky(covariance) @ normal


def draw_grid(random, first, last):
    kind, modes = random.integers(6), len(first)
    grid = {
        "points": int(random.choice([24, 48, 96] if modes == 2 else [32, 128, 400])),
        "order": int(random.choice([4, 8, 12])),
    }
    if kind == 0:
        return {"grid": {**grid, "frame": "moving"}}
    if kind == 1:
        return {"solver": {"accuracy": 0.02}}
    if kind in (2, 3):
        return {"grid": {**grid, "bounds": "fit" if kind == 2 else "cube"}}
    both = np.hstack([first, last])
    spare = np.ptp(both, axis=1)[:, None] * random.uniform(-0.1, 0.3, (modes, 2))
    bounds = np.stack([both.min(axis=1), both.max(axis=1)], 1) + spare * [-1, 1]
    return {"grid": {**grid, "bounds": bounds, "layer": int(random.choice([0, 3, 3, 6]))}}


def verdict(wrong, codes):
    """A wrong answer is flagged only if each of its wrong numbers has a warning that is about that number."""
    if not wrong:
        return "right", "flagged" if codes else "quiet"
    return "wrong", "flagged" if all(ABOUT[kind] & set(codes) for kind in wrong) else "quiet"


def outcome(seed):
    """Whether it is "right" or "wrong", and "quiet" or "flagged"; with the case and the summary."""
    random = np.random.default_rng(seed)
    equations, field = MODELS[random.integers(len(MODELS))]
    (a, b), end, modes = random.uniform(-1, 1, 2), random.choice([0.3, 1.0, 2.0]), len(equations)
    initial, first = draw_start(random, modes, qmc.Sobol(3, seed=seed).random(SAMPLES).T)
    rates = lambda t, state: np.ravel(field(t, a, b, *state.reshape(modes, -1)))  # noqa: E731
    last = solve_ivp(rates, (0, end), first.ravel(), "DOP853", [end], rtol=1e-7, atol=1e-9).y.reshape(modes, -1)
    mean, std = last.mean(axis=1), last.std(axis=1)
    text, inside = REGIONS[random.integers(len(REGIONS) if modes == 2 else 2)]
    numbers = *(mean + std * random.uniform(-2, 2, modes))[[0, -1]], std.min() * random.uniform(0.1, 1)
    chance = inside(*numbers, last[0], last[-1]).mean()
    case = {
        "model": {"equations": equations, "parameters": {"a": a, "b": b}},
        "initial": initial,
        "time": {"end": end},
        "regions": {"r": text.format(*(f"({number})" for number in numbers))},
        **draw_grid(random, first, last),
    }
    try:
        summary = pkvn.run(case)
    except pkvn.InputError as refusal:
        return "refused", "flagged", case, str(refusal)
    found = np.array([summary["mean"], summary["std"]], dtype=float)
    noise = 3 * np.sqrt((chance + 1 / SAMPLES) / SAMPLES)
    is_right = {
        "moments": (np.abs(found - [mean, std]) < 0.05 * std).all(),
        "region": abs(summary["regions"]["r"] - chance) < 0.1 * chance + noise,
    }
    wrong, truth = [kind for kind in ABOUT if not is_right[kind]], {"mean": mean, "std": std, "region": chance}
    return *verdict(wrong, summary["warning_codes"]), case, {**summary, "truth": truth}


if __name__ == "__main__":
    warnings.simplefilter("ignore", pkvn.RunWarning)
    tally = Counter()
    for number in range(int(sys.argv[1])):
        *kind, _, result = outcome(number)
        if kind == ["wrong", "quiet"]:
            print(f"seed {number}: {result['warning_codes']}")
        is_resolved = kind == ["right", "flagged"] and result["l2_error_max"] <= 0.05
        tally[" and ".join(kind) + ", with psi resolved" * is_resolved] += 1
    print(*(f"{count:5} {kind}" for kind, count in tally.most_common()), sep="\n")
