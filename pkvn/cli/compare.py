"""``pkvn compare``."""

from collections.abc import Sequence
from typing import Any

from pkvn import text
from pkvn.accuracy.statistics import shown
from pkvn.cli.arguments import Parser, count, seed
from pkvn.result import Result, load
from pkvn.runtime import startup
from pkvn.runtime.failures import on_root
from pkvn.runtime.messages import logger
from pkvn.storage import files
from pkvn.storage.reader import is_shown, of_a_wavefunction
from pkvn.studies.compare import compare_with, store


def main(words: Sequence[str]) -> int:
    parser = Parser(
        "pkvn compare",
        "Follow an ensemble of trajectories and set its statistics beside a run's.\n"
        "The answer goes to RUN/compare.json, where 'pkvn plot' finds it.",
        "example:\n  mpiexec -n 2 pkvn compare runs/first --samples 1e6",
    )
    parser.add_argument("run", metavar="RUN", help="the folder of a run")
    parser.add_argument("--samples", type=count, default=100_000, help="trajectories (default: 100,000)")
    parser.add_argument("--seed", type=seed, default=0, help="of the random start (default: 0)")
    parser.add_argument("--check", action="store_true", help="exit with status 1 if they disagree")
    parser.add_json()
    args = parser.parse_args(words)
    comm = startup.start_command()
    result = on_root(comm, lambda: of_a_wavefunction(load(args.run)))
    found = compare_with(result, result.case, args.samples, args.seed, comm)
    if comm.rank == 0:
        _report(result, found, args.json)
    return int(args.check and not found["agrees"])


def _report(result: Result, found: dict[str, Any], as_json: bool) -> None:
    if failure := store(result, found):
        logger.warning(str(failure))
    if as_json:
        print(files.as_json(found))
        return
    print(f"at t = {found['time'][-1]:g}, against {found['samples']:,} trajectories\n")
    header = ("", result.method, "ensemble", "standard error", "difference in errors")
    rows = (_row(shown(label), **row) for label, row in found["final"].items() if is_shown(label, result))
    print(text.table([header, *rows]))
    print(f"\nverdict: {found['verdict']}")


def _row(label: str, grid: float | None, ensemble: float | None, standard_error: float | None) -> tuple[Any, ...]:
    if grid is None or ensemble is None or not standard_error:
        return label, grid, ensemble, None, None
    return label, grid, ensemble, f"{standard_error:.1e}", f"{(grid - ensemble) / standard_error:+.1f}"
