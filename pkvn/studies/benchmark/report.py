"""pkvn beside other solvers: timings from ``step_timing``, memory from whole runs, and the ratios that matter."""

import json
import tempfile
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Any

from pkvn.errors import RunError
from pkvn.runtime import subjobs
from pkvn.runtime.messages import logger
from pkvn.studies.benchmark.cases import Size

Row = dict[str, Any]
EQUAL_ACCURACY = 1e-13
_GROWTH = Size(24, 4), Size(43, 4)

# What is compared, the numerator, the denominator, and the target.
_RATIOS = (
    ("untuned MFN / mfn", "untuned MFN", "mfn", ">= 6"),
    ("SciPy / mfn", "SciPy", "mfn", ">= 2"),
    ("QuSpin / mfn", "QuSpin", "mfn", ">= 1"),
    ("mfn / its MatMults", "mfn", "a step's MatMults", "<= 1.15"),
    ("QuSpin / stencil", "QuSpin", "stencil", ">= 12"),
    ("assembly / mfn step", "assembly", "mfn", "<= 5"),
    ("layer and moments / mfn step", "layer and moments", "mfn", "<= 0.15"),
    ("layer and moments / sweep", "layer and moments", "sweep", ""),
    ("stencil by halos / stencil", "stencil by halos", "stencil", ""),
    ("sweep in a frame / sweep", "sweep in a frame", "sweep", "<= 1.25"),
    ("sweep / stream", "sweep", "stream", "<= 2.5"),
)


def time_steps(sizes: Sequence[Size], cores: int, rounds: int, template: str) -> dict[str, Any]:
    launch = subjobs.launch_of(template, cores)
    timings: dict[str, dict[str, float]] = {}
    worst = 0.0
    for size in sizes:
        logger.info(f"timing {size}")
        outcome = json_from(launch, ["pkvn.studies.benchmark.step_timing", *map(str, size), str(rounds)])
        for timing in outcome["timings"]:
            if timing["error"] is not None and not timing["error"] <= EQUAL_ACCURACY:
                raise RunError(f"{timing['name']} is off by {timing['error']:.1e} on {size}.")
            worst = max(worst, timing["error"] or 0.0)
            timings.setdefault(f"{timing['name']}, {timing['cores']}", {})[f"{size}"] = timing["ns_per_point"]
    return {
        "ns_per_point": dict(sorted(timings.items(), key=lambda item: item[0].rpartition(" ")[2])),
        "largest_difference": worst,
        "ratios": list(_ratios(timings, cores)),
    }


def _ratios(timings: dict[str, dict[str, float]], cores: int) -> Iterator[Row]:
    pairs = [
        (f"{title}, {n}", f"{top}, {n}", f"{bottom}, {n}", target)
        for title, top, bottom, target in _RATIOS
        for n in sorted({1, cores})
    ]
    if cores > 1:
        pairs += [(f"{e} speed-up, {cores}", f"{e}, 1", f"{e}, {cores}", "") for e in ("mfn", "stencil")]
    for title, top, bottom, target in pairs:
        above, below = timings.get(top, {}), timings.get(bottom, {})
        if values := {size: time / below[size] for size, time in above.items() if size in below}:
            yield {"ratio, cores": title, **values, "target": target}


def whole_runs(size: Size, cores: int, rounds: int, template: str) -> Iterator[Row]:
    single, launch = (subjobs.launch_of(template, ranks) for ranks in (1, cores))

    def run(launch: subjobs.Launch, size: Size, engine: str, order: int = 4, steps: int = 2) -> Any:
        case = size.case().as_dict()
        settings = {
            "model.wavevectors": case["model"]["wavevectors"],
            "initial.mean": case["initial"]["mean"],
            "grid.points": size.points,
            "grid.order": order,
            "time.end": 0.02 * steps,
        }
        with tempfile.TemporaryDirectory(dir=".", prefix=".benchmark-") as out:
            arguments = ["pkvn", "run", "--json", "--engine", engine, "--out", out]
            return json_from(launch, [*arguments, *(f"--set={key}={value}" for key, value in settings.items())])

    def row(figure: str, value: float, target: str) -> Row:
        return {"figure": figure, "value": value, "target": target}

    name, points = size, size.total
    matrix = points * 4 * size.modes * 12
    yield row(
        f"mfn on {name}: peak memory / matrix",
        run(single, size, "mfn")["peak_memory_bytes"] / matrix,
        "<= 1.6",
    )
    for order in (4, 8):
        large, small = (run(launch, s, "stencil", order)["peak_memory_bytes"] for s in (size, Size(16, 3)))
        yield row(f"stencil on {name}, order {order}: bytes a point", (large - small) / points, "<= 36")
    growth = []
    for _ in range(rounds):
        small, large = (run(launch, s, "stencil", steps=25)["seconds"]["propagate"] / s.total for s in _GROWTH)
        growth.append(large / small)
    yield row("stencil: time a point on 43^4 / on 24^4", median(growth), "<= 1.5")


def json_from(launch: subjobs.Launch, arguments: list[str], accepted: Sequence[int] = (0,), **where: Any) -> Any:
    done = subjobs.run_module(launch, arguments, **where)
    if done.returncode not in accepted or not done.stdout:
        raise RunError(f"a benchmark job ended with status {done.returncode}:\n{done.stderr[-1500:]}")
    return json.loads(done.stdout)
