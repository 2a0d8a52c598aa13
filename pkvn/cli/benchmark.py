"""``pkvn benchmark``."""

import argparse
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from pkvn import text
from pkvn.case.schema import MOST_DEGREE, ORDERS
from pkvn.case.schema import MOST_MODES as MOST_SERIES_MODES
from pkvn.cli.arguments import Parser, add_list, count
from pkvn.errors import InputError
from pkvn.hermite.cost import bytes_per_rank
from pkvn.problem.expansion import Expansion
from pkvn.runtime import launcher
from pkvn.runtime.memory import room_for_one_process
from pkvn.runtime.messages import logger
from pkvn.storage.files import as_json
from pkvn.studies.benchmark.cases import MOST_MODES, Size
from pkvn.studies.benchmark.commands import COMMANDS, whole_commands
from pkvn.studies.benchmark.noise_report import beside_peers
from pkvn.studies.benchmark.report import time_steps, whole_runs
from pkvn.studies.benchmark.sampling_timing import MODELS, beside_scipy
from pkvn.studies.benchmark.series_report import at_equal_error, products

_SIZES = ("40^3", "32^4", "24^5")
_SWEEPS = ("16^6:10", "7^8:6")
_SERIES = ("10:11", "20:7", "30:6")
_NOISY = (2, 3, 4)
_SAMPLED = tuple(MODELS)
_COMMANDS = tuple(COMMANDS)
_CASES = ("ns-6", "ns-8")


def _size(word: str) -> str:
    match = re.fullmatch(r"(\d+)\^([1-7])", word)
    if not match or int(match[1]) < 9:
        raise argparse.ArgumentTypeError(
            f"needs POINTS^MODES, such as 40^3, from 9 points and up to 7 modes; not '{word}'"
        )
    return word


def _sweep_size(word: str) -> str:
    match = re.fullmatch(r"(\d+)\^(\d+):(\d+)", word)
    points, modes, order = map(int, match.groups()) if match else (0, 0, 0)
    if not (1 <= modes <= MOST_MODES and order in ORDERS and points > order):
        raise argparse.ArgumentTypeError(
            f"needs POINTS^MODES:ORDER, such as 7^8:6, with more points than the order and up to {MOST_MODES} modes; "
            f"not '{word}'"
        )
    return word


def _series_size(word: str) -> str:
    match = re.fullmatch(r"(\d+):(\d+)", word)
    if not (match and 1 <= int(match[1]) <= MOST_SERIES_MODES and 1 <= int(match[2]) <= MOST_DEGREE):
        raise argparse.ArgumentTypeError(f"needs MODES:DEGREE, such as 10:11, up to degree {MOST_DEGREE}; not '{word}'")
    return word


def _noisy_size(word: str) -> int:
    if word not in ("1", "2", "3", "4", "5"):
        raise argparse.ArgumentTypeError(f"needs a number of variables from 1 to 5, not '{word}'")
    return int(word)


def _one_of(names: Collection[str]) -> Callable[[str], str]:
    def checked(word: str) -> str:
        if word not in names:
            raise argparse.ArgumentTypeError(f"needs one of {', '.join(names)}, not '{word}'")
        return word

    return checked


def _checkout(word: str) -> Path:
    if not all((Path(word).expanduser() / name).exists() for name in ("setup.cfg", "pkvn/__main__.py")):
        raise argparse.ArgumentTypeError(f"needs a checkout of pkvn, such as 'git worktree add' makes; not '{word}'")
    return Path(word).expanduser().resolve()


def main(words: Sequence[str]) -> None:
    parser = Parser(
        "pkvn benchmark",
        "Time one step of both engines beside untuned MFN, SciPy and (if installed) QuSpin: on the same matrix,\n"
        "taking turns, with the answers checked to be equal. Start it without mpiexec, on an idle machine.",
        "The defaults take about an hour and 18 GB. Giving any of the lists leaves the others out.\n"
        "A quick look:\n  pkvn benchmark --sizes 40^3 --steps-only",
    )
    add_list(parser, "--sizes", _size, "grids, as POINTS^MODES", _SIZES)
    add_list(parser, "--sweeps", _sweep_size, "grids for the stencil engine alone, as POINTS^MODES:ORDER", _SWEEPS)
    add_list(parser, "--series", _series_size, "Hermite bases, as MODES:DEGREE, beside a dense product", _SERIES)
    add_list(parser, "--equal-error", str, "cases to run on their grids, and in Hermite functions", _CASES)
    add_list(
        parser, "--noise", _noisy_size, "numbers of variables, to solve with noise beside py-pde and fplanck", _NOISY
    )
    add_list(parser, "--sampling", _one_of(MODELS), "models whose trajectories to time beside SciPy's", _SAMPLED)
    parser.add_argument(
        "--peer-python", metavar="PATH", help="the Python that has py-pde and fplanck (default: this one)"
    )
    add_list(parser, "--commands", _one_of(COMMANDS), "whole runs, on one core", _COMMANDS)
    parser.add_argument("--against", type=_checkout, metavar="FOLDER", help="another release, to run those in turn")
    parser.add_argument("--cores", type=count, default=2, help="ranks or threads to set beside one core (default: 2)")
    parser.add_argument("--rounds", type=count, default=5, help="turns that each contender takes (default: 5)")
    parser.add_argument("--steps-only", action="store_true", help="skip the whole runs that measure memory and growth")
    parser.add_launcher()
    parser.add_json()
    args = parser.parse_args(words)
    lists = (args.sizes, _SIZES), (args.sweeps, _SWEEPS), (args.series, _SERIES), (args.equal_error, _CASES)
    peers = (args.noise, _NOISY), (args.sampling, _SAMPLED), (args.commands, _COMMANDS)
    is_all = all(given is default for given, default in (*lists, *peers))
    noisy, sampled, commands = (
        given if given is not default or (is_all and not args.steps_only) else () for given, default in peers
    )
    grids, sweeps, bases, cases = (given if is_all or given is not default else () for given, default in lists)
    if args.against and not commands:
        raise InputError("--against times whole commands; name some with --commands.")
    sizes = [Size(*map(int, re.split("[:^]", word))) for word in (*grids, *sweeps)]
    series = [(int(modes), int(degree)) for modes, degree in (word.split(":") for word in bases)]
    cases = () if is_all and args.steps_only else cases
    for size in sizes:
        # Six copies of the matrix, counting SciPy's, and two bases of 31 vectors; or else 32 vectors in all.
        needed, room = size.total * (8 * 32 if size.order else 6 * 48 * size.modes + 8 * 90), room_for_one_process()
        if needed > room:
            raise InputError(
                f"{size} needs {text.size(needed)} here, of {text.size(room)} available; choose smaller grids."
            )
    for modes, degree in series:
        needed = sum(
            bytes_per_rank(Expansion(modes, degree, 2, 1, None), args.cores, each) for each in ("mfn", "stencil")
        )
        if args.cores * needed > (room := room_for_one_process()):
            raise InputError(
                f"{modes}:{degree} needs {text.size(args.cores * needed)} here, of {text.size(room)} available; "
                "choose a lower degree."
            )
    if args.cores > len(launcher.usable_processors()):
        logger.warning("there are more ranks than cores, so the parallel figures mean little.")
    found = time_steps(sizes, args.cores, args.rounds, args.launcher)
    with_matrices = [size for size in sizes if not size.order]
    if with_matrices and not args.steps_only:
        logger.info("measuring memory and growth")
        largest = max(with_matrices, key=lambda size: size.total)
        found["whole_runs"] = list(whole_runs(largest, args.cores, args.rounds, args.launcher))
    found["hermite_products"] = list(products(series, args.cores, args.rounds, args.launcher))
    found["equal_error"] = list(at_equal_error(cases, args.cores, args.launcher))
    found["noise"] = list(beside_peers(noisy, args.peer_python, args.rounds, args.launcher))
    found["sampling"] = list(beside_scipy(sampled, args.rounds))
    found["commands"] = list(whole_commands(commands, args.against, args.rounds))
    if args.json:
        print(as_json(found))
        return
    blank = dict.fromkeys(map(str, sizes))
    timings = [{"ns a point, cores": name, **blank, **times} for name, times in found["ns_per_point"].items()]
    ratios = [{"ratio, cores": None, **blank, **row} for row in found["ratios"]]
    tables = map(found.get, ("whole_runs", "hermite_products", "equal_error", "noise", "sampling", "commands"))
    for rows in filter(None, (timings, ratios, *tables)):
        print(text.records(rows, digits=3), end="\n\n")
    if sizes:
        print(f"Every answer is within {found['largest_difference']:.1e} of SciPy's, or of the halos' (relative L2).")
    if with_matrices and "QuSpin, 1" not in found["ns_per_point"]:
        print("QuSpin was left out; add it with 'scripts/setup.sh --extras benchmark'.")
