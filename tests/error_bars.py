"""Do the regions' error bars hold? ``python tests/error_bars.py FIRST_SEED COUNT`` prints the tally.

Each random problem has three regions, with probabilities from 0.5 to 1e-6. The truth comes from SciPy's trajectories.
Under ``mpiexec``, the ranks share the problems. A third word, ``hermite``, takes those that a series can hold.
"""

import sys
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.integrate import solve_ivp
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import pkvn

WIDENING = 2.0  # of the normal from which the importance sample is drawn
BATCHES, LINE_SPACING, REACH = 8, {2: 0.05, 3: 0.8}, 7.0
BISECTIONS = 20
LINE_ERROR = 1e-5  # relative, of interpolating along a line
ALONG, FINE = np.linspace(-8, 8, 65), np.linspace(-8, 8, 2049)
# The equations; their rates for SciPy; and whether x is an angle. k is a number, or an uncertain parameter.
MODELS = [
    (["x' = -k x + b"], lambda t, a, b, k, x: [b - k * x], False),
    (["x' = a x - k x^3"], lambda t, a, b, k, x: [a * x - k * x**3], False),
    (["x' = k x cos(2 t) + b tanh(x)"], lambda t, a, b, k, x: [k * x * np.cos(2 * t) + b * np.tanh(x)], False),
    (["x' = 2 k + a sin(x)"], lambda t, a, b, k, x: [2 * k + a * np.sin(x)], True),
    (["x' = a x + y", "y' = b y - k x"], lambda t, a, b, k, x, y: [a * x + y, b * y - k * x], False),
    (["x' = y", "y' = b - k sin(x) - a^2 y"], lambda t, a, b, k, x, y: [y, b - k * np.sin(x) - a * a * y], True),
    (["x' = y", "y' = -k sin(x)"], lambda t, a, b, k, x, y: [y, -k * np.sin(x)], False),
    (["x' = y", "y' = a^2 (1 - x^2) y - k x"], lambda t, a, b, k, x, y: [y, a * a * (1 - x * x) * y - k * x], False),
    (
        ["x' = y", "y' = -k x - a^2 x^3 + b cos(t)"],
        lambda t, a, b, k, x, y: [y, b * np.cos(t) - k * x - a * a * x**3],
        False,
    ),
    (["x' = k - exp(y)", "y' = exp(x) - 1"], lambda t, a, b, k, x, y: [k - np.exp(y), np.exp(x) - 1], False),
    (
        ["x' = a y z", "y' = b x z - y/5", "z' = -(a + b) x y"],
        lambda t, a, b, k, x, y, z: [a * y * z, b * x * z - y / 5, -(a + b) * x * y],
        False,
    ),
]
# Each is "level > c", for u and v, which are two variables in their own deviations.
SHAPES = [
    ("{u} > {c}", lambda u, v: u),
    ("{u} < -{c}", lambda u, v: -u),
    ("{v} > {c}", lambda u, v: v),
    ("{u} + 0.6 {v} > {c}", lambda u, v: u + 0.6 * v),
    ("{u}^2 + {v}^2 > {c}", lambda u, v: u * u + v * v),
    ("{u} < -{c} and {v} > {c} - 2", lambda u, v: np.minimum(-u, v + 2)),
    ("abs({u}) > {c}", lambda u, v: np.abs(u)),
    ("{v} + 0.2 {u}^2 < -{c}", lambda u, v: -v - 0.2 * u * u),
]


class Outcome(NamedTuple):
    seed: int
    case: dict
    codes: list
    is_right: bool
    regions: list
    """For each: the truth, its standard error, the run's value and its stated error."""


def draw_start(random, modes, parameter):
    """Its section, and its components: each a weight, and a map from standard normal numbers."""
    mean, sigma = random.uniform(-1, 1, modes), random.uniform(0.04, 0.25, modes)
    kind, width = (
        random.choice(["gaussian", "correlated", "mixture", "flat"], p=[0.4, 0.3, 0.25, 0.05]),
        random.uniform(0.05, 0.3),
    )
    if parameter == "uniform":
        section = {"mean": [*mean, 1], "sigma": [*sigma, 1], "uniform": {"k": [1 - width, 1 + width]}}
        return section, [(1, lambda z: np.vstack([(mean + sigma * z[:-1].T).T, 1 + width * (2 * ndtr(z[-1]) - 1)]))]
    if parameter == "gaussian":
        mean, sigma = np.append(mean, 1), np.append(sigma, width / 3)
    if kind == "flat":
        ends = np.stack([mean - 2 * sigma, mean + 2 * sigma], 1)
        return {"uniform": ends}, [(1, lambda z: ends[:, :1] + np.diff(ends) * ndtr(z))]
    if kind == "mixture":
        weight, other = random.choice([0.5, 0.1, 0.002]), mean + sigma * random.uniform(-4, 4, len(mean))
        pairs = (1 - weight, mean), (weight, other)
        section = {"mixture": [{"weight": w, "mean": m, "sigma": sigma} for w, m in pairs]}
        return section, [(w, lambda z, m=m: (m + sigma * z.T).T) for w, m in pairs]
    correlation = random.uniform(-0.45, 0.85) * (kind == "correlated")
    covariance = (correlation + (1 - correlation) * np.eye(len(mean))) * np.outer(sigma, sigma)
    return {"mean": mean, "covariance": covariance}, [(1, lambda z: mean[:, None] + np.linalg.cholesky(covariance) @ z)]


def draw_method(random, axes, has_angle):
    """Half ask for an accuracy; the others set a grid, which may be too coarse."""
    points = int(random.choice({1: [64, 128, 256], 2: [48, 64, 96], 3: [32, 40, 48]}[axes]))
    grid, kind = {"periodic": ["x"]} if has_angle else {}, random.integers(6)
    if kind < 3:
        frame = {"frame": "fixed"} if kind == 0 and axes < 3 else {}
        return {"solver": {"accuracy": random.choice([0.05, 0.02, 0.01])}, "grid": grid | frame}
    if kind == 3 and not has_angle:
        return {"grid": {"frame": "moving", "points": points // 2, "order": int(random.choice([8, 12]))}}
    grid |= {"bounds": "fit", "points": [points * (1 + has_angle)] + [points] * (axes - 1)}
    return {
        "grid": grid | {"order": int(random.choice([8, 12]))},
        "solver": {"engine": "stencil" if axes > 2 else "mfn"},
    }


def widened_normal(dimensions, count, seed):
    """Points, and weights that make them a sample of the standard normal."""
    z = WIDENING * ndtri(qmc.Sobol(dimensions, seed=seed).random(count).T)
    return z, WIDENING**dimensions * np.exp((z * z).sum(axis=0) * (WIDENING**-2 - 1) / 2) / count


def lines(axes):
    """Where they cross the plane through the origin, their weights and their batches: interleaved even lattices."""
    if axes == 1:
        return np.zeros((0, BATCHES)), np.ones(BATCHES), np.arange(BATCHES)
    step, across = LINE_SPACING[axes], axes - 1
    *cells, batch = np.reshape(np.meshgrid(*[np.arange(-REACH - 1, REACH, step)] * across, range(BATCHES)), (axes, -1))
    places = np.array(cells) + step * (np.outer([1, 3][:across], batch) / BATCHES % 1)
    kept = (squares := (places**2).sum(axis=0)) < REACH**2
    return places[:, kept], np.exp(-squares[kept] / 2) * (step / np.sqrt(2 * np.pi)) ** across, batch[kept].astype(int)


def probability(flow, level, direction):
    """With its standard error. Lines of trajectories are spread evenly and weighted, and integrated along."""
    axes = len(direction)
    frame, (across, weights, batch) = np.linalg.qr(np.column_stack([direction, np.eye(axes)]))[0], lines(axes)
    starts = (frame[:, 1:] @ across)[:, :, None] + frame[:, :1, None] * ALONG
    ends = flow(starts.reshape(axes, -1)).reshape(starts.shape)
    spline = make_interp_spline(ALONG, ends, 5, axis=2)
    levels, places = level(spline(FINE)), np.tile(FINE, (len(weights), 1))

    def level_at(line, place):
        shares = spline.design_matrix(place, spline.t, 5)
        pieces = spline.c[shares.indices.reshape(-1, 6), :, line[:, None]].T * shares.data.reshape(-1, 6).T
        return level(pieces.sum(axis=1))

    # A band that is thinner than the points' spacing lies at a peak, so the nearest point moves there.
    rises = np.diff(levels)
    line, cell = np.nonzero((rises[:, :-1] > 0) & (rises[:, 1:] < 0))
    if len(line):
        up, down = rises[line, cell], rises[line, cell + 1]
        places[line, cell + 1] += (FINE[1] - FINE[0]) * (up + down) / (2 * (up - down))
        levels[line, cell + 1] = level_at(line, places[line, cell + 1])
    line, cell = np.nonzero(np.diff(is_inside := levels > 0))
    left, right, is_exit = places[line, cell], places[line, cell + 1], is_inside[line, cell]
    for _ in range(BISECTIONS if len(line) else 0):
        middle = (left + right) / 2
        left, right = np.where((level_at(line, middle) > 0) == is_exit, [middle, right], [left, middle])
    inside = is_inside[:, 0] + np.bincount(line, np.where(is_exit, -1, 1) * ndtr(-left), len(weights))
    found = np.bincount(batch, inside * weights)
    return found.mean(), max(found.std(ddof=1) / BATCHES**0.5, LINE_ERROR * found.mean())


def draw_region(random, names, has_angle, last, weights):
    """Its text, and a function of the state that is positive inside it."""
    picks = [0, 0] if len(names) == 1 else random.permutation(len(names))[:2]

    def raw(state):
        return [np.sin(state[j]) if has_angle and j == 0 else state[j] for j in picks]

    means = [weights @ row for row in raw(last)]
    stds = [np.sqrt(weights @ (row - mean) ** 2) for row, mean in zip(raw(last), means)]
    text, shape = SHAPES[random.choice([0, 1, 6]) if len(names) == 1 else random.integers(len(SHAPES))]

    def level(state):
        return shape(*((row - mean) / std for row, mean, std in zip(raw(state), means, stds)))

    order = np.argsort(-(levels := level(last)))
    rank = np.searchsorted(np.cumsum(weights[order]), 10 ** random.uniform(-6, -0.3))
    cut, words = levels[order[max(rank, 20)]], [f"sin({names[j]})" if has_angle and j == 0 else names[j] for j in picks]
    u, v = (f"(({word} - ({mean}))/{std})" for word, mean, std in zip(words, means, stds))
    return text.format(u=u, v=v, c=f"({cut})"), lambda state: level(state) - cut


def draw(seed):
    """The case, the true means and deviations, and each region's probability with its standard error."""
    random = np.random.default_rng(seed)
    equations, field, has_angle = MODELS[random.integers(len(MODELS))]
    (a, b), end, modes = random.uniform(-1, 1, 2), random.choice([0.5, 1.0, 2.0]), len(equations)
    parameter = random.choice(["", "uniform", "gaussian"], p=[0.45, 0.35, 0.2]) if modes < 3 else ""
    names = [*"xyz"[:modes], *"k" * bool(parameter)]
    initial, components = draw_start(random, modes, parameter)

    def flow(start):
        k = start[modes] if parameter else 1.0
        rates = lambda t, state: np.ravel(field(t, a, b, k, *state.reshape(modes, -1)))  # noqa: E731
        last = solve_ivp(rates, (0, end), start[:modes].ravel(), "DOP853", [end], rtol=1e-8, atol=1e-10).y
        return np.vstack([last.reshape(modes, -1), start[modes:]])

    z, density = widened_normal(len(names), 2**14, seed)
    lasts = [flow(place(z.clip(-9, 9))) for _, place in components]
    last, weights = np.hstack(lasts), np.hstack([weight * density for weight, _ in components]) / density.sum()
    regions, truths = {}, []
    for name in "pqr":
        regions[name], level = draw_region(random, names, has_angle, last, weights)
        parts = []
        for (weight, place), ends in zip(components, lasts):
            likeliest = np.argmax(np.where(level(ends) > 0, density, level(ends) - level(ends).max()))
            direction = z[:, likeliest] + 0.1 * random.normal(size=len(z))
            parts.append(weight * np.array(probability(lambda z, at=place: flow(at(z)), level, direction)))
        truths.append(np.sum(parts, axis=0))
    numbers = {"a": a, "b": b} | ({} if parameter else {"k": 1.0})
    used = {name: value for name, value in numbers.items() if name in " ".join(equations).replace("tanh", "")}
    model = {"equations": equations + ["k' = 0"] * bool(parameter), "parameters": used}
    case = {"model": model, "initial": initial, "time": {"end": end}, "regions": regions}
    mean = last @ weights
    moments = np.array([mean, np.sqrt((last - mean[:, None]) ** 2 @ weights)])[:, int(has_angle) :]
    return case | draw_method(random, len(names), has_angle), moments, truths


def as_a_series(case, seed):
    """Half ask for an accuracy; the others set a degree, which may be too low."""
    if "accuracy" in case.get("solver", {}):
        return case | {"grid": {"basis": "hermite"}}
    return case | {"grid": {"degree": [6, 10, 16][seed % 3]}}


def is_polynomial(seed):
    equations, *_ = MODELS[np.random.default_rng(seed).integers(len(MODELS))]
    return not any(name in " ".join(equations) for name in ("sin", "tanh", "exp"))


def outcome(seed, is_series=False):
    """A run is right if its moments are within 5% of a deviation, and each region within 10%."""
    case, moments, truths = draw(seed)
    case = as_a_series(case, seed) if is_series else case
    try:
        summary = pkvn.run(case, comm=MPI.COMM_SELF)
    except pkvn.InputError as refusal:
        return Outcome(seed, case, [f"refused: {refusal}"], False, [])
    found = np.array([summary["mean"], summary["std"]], dtype=float)[:, len(case["grid"].get("periodic", [])) :]
    stated = [(summary["regions"][name], summary["region_errors"][name]) for name in case["regions"]]
    regions = [(*truth, *pair) for truth, pair in zip(truths, stated)]
    is_right = summary["status"] == "complete" and (np.abs(found - moments) < 0.05 * moments[1]).all()
    is_right &= all(abs(value - truth) < 0.1 * truth + 3 * noise for truth, noise, value, _ in regions)
    return Outcome(seed, case, summary["warning_codes"], bool(is_right), regions)


def stated_errors_off(truth, noise, value, error):
    """Beyond three of the truth's own standard errors."""
    return max(abs(value - truth) - 3 * noise, 0) / max(error, 1e-300)


def report(outcomes):
    quiet, right = [each for each in outcomes if not each.codes], [each for each in outcomes if each.is_right]
    regions = np.array([region for each in quiet for region in each.regions])
    off, (truth, noise, _, error) = np.array([stated_errors_off(*region) for region in regions]), regions.T
    warned = [each for each in right if each.codes]
    print(f"{len(outcomes)} problems: {len(quiet)} unwarned, of which {sum(not q.is_right for q in quiet)} are wrong")
    print(f"{len(off)} regions of unwarned runs, {(truth < 1e-4).sum()} of them rarer than 1e-4")
    print(f"within three stated errors: {(off <= 3).mean():.1%}; the worst is off by {off.max():.1f}")
    print(f"the median stated error is {np.median(error / truth):.2%} of the truth")
    print(f"the truth's own standard error is the smaller in {(noise < error).mean():.0%}")
    print(f"{len(warned)} of {len(right)} right runs warn: {len(warned) / len(right):.1%}")
    print(dict(Counter(code for each in warned for code in set(each.codes))))
    print("beyond three:", [each.seed for each in quiet if max(stated_errors_off(*r) for r in each.regions) > 3])


if __name__ == "__main__":
    warnings.simplefilter("ignore", pkvn.RunWarning)
    first, count, world, is_series = *map(int, sys.argv[1:3]), MPI.COMM_WORLD, sys.argv[3:] == ["hermite"]
    seeds = [seed for seed in range(first, first + count) if not is_series or is_polynomial(seed)]
    shares = world.gather([outcome(seed, is_series) for seed in seeds[world.rank :: world.size]])
    if shares:
        report([each for share in shares for each in share if each.regions or not is_series])
