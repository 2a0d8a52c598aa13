"""The Hermite basis: a product's share of the machine's dense rate, and its time beside a grid's at equal error."""

import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

from pkvn.case.schema import MOST_DEGREE
from pkvn.errors import RunError
from pkvn.hermite.cost import flops
from pkvn.runtime import subjobs
from pkvn.runtime.messages import logger
from pkvn.studies.benchmark.report import EQUAL_ACCURACY, Row, json_from

_FIRST_DEGREE = 3
_MOST_SLOWER = 2.0  # times the grid's seconds, at which the search for a degree is given up


def products(sizes: Sequence[tuple[int, int]], cores: int, rounds: int, template: str) -> Iterator[Row]:
    for modes, degree in sizes:
        logger.info(f"timing {modes} modes at degree {degree}")
        for ranks in sorted({1, cores}):
            arguments = ["pkvn.studies.benchmark.series_timing", *map(str, (modes, degree, rounds))]
            rates = json_from(subjobs.launch_of(template, ranks), arguments)
            if not rates["difference"] <= EQUAL_ACCURACY:
                raise RunError(f"the engines' products differ by {rates['difference']:.1e} at {modes}:{degree}.")
            row = {"modes": modes, "degree": degree, "cores": ranks, "dense, Gflop/s": rates["dense"] / 1e9}
            for engine in ("mfn", "stencil"):
                row[f"{engine}, ms"] = 1e3 * flops(modes, degree, 2) / rates[engine]
                row[f"{engine} / dense"] = rates[engine] / rates["dense"]
            yield row


def at_equal_error(cases: Sequence[str], cores: int, template: str) -> Iterator[Row]:
    """A case as it is, and then at the lowest degree that has no more error. Both take the stencil engine."""

    def run(case: str, *settings: str) -> Any:
        with tempfile.TemporaryDirectory(dir=".", prefix=".benchmark-") as out:
            arguments = ["pkvn", "run", case, "--json", "--engine", "stencil", "--out", out, *settings]
            return json_from(subjobs.launch_of(template, cores), arguments, accepted=(0, 1))

    for case in cases:
        logger.info(f"running {case} in both bases")
        grid = run(case)
        if grid["basis"] != "grid" or grid["status"] != "complete" or not grid["l2_error"]:
            raise RunError(f"{case} does not reach its end on a grid, with an error to compare; choose another case.")
        moving = ["--set=grid.frame=moving", "--set=grid.basis=hermite"]
        runs = (run(case, *moving, f"--set=grid.degree={degree}") for degree in range(_FIRST_DEGREE, MOST_DEGREE + 1))
        for series in runs:
            if series["status"] == "complete" and series["l2_error"] <= grid["l2_error"]:
                break
            if series["degree"] == MOST_DEGREE or series["seconds"]["total"] > _MOST_SLOWER * grid["seconds"]["total"]:
                raise RunError(f"no cheap degree holds {case} as well as its grid does; choose another case.")
        yield {
            "case": case,
            "grid's error": grid["l2_error"],
            "degree": series["degree"],
            "series' error": series["l2_error"],
            **{
                f"grid / series, {key}": grid["seconds"][key] / series["seconds"][key] for key in ("propagate", "total")
            },
        }
