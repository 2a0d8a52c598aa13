"""``pkvn benchmark``."""

import argparse
import re
from collections.abc import Sequence

from pkvn import text
from pkvn.benchmark.report import time_steps, whole_runs
from pkvn.cli.arguments import Parser, add_list, count, say
from pkvn.errors import InputError
from pkvn.storage.files import as_json
from pkvn.system import launcher
from pkvn.system.memory import available_memory

_SIZES = ("40^3", "32^4", "24^5")


def _size(word: str) -> str:
    match = re.fullmatch(r"(\d+)\^([1-7])", word)
    if not match or int(match[1]) < 9:
        raise argparse.ArgumentTypeError(
            f"needs POINTS^MODES, such as 40^3, from 9 points and up to 7 modes; not '{word}'"
        )
    return word


def main(words: Sequence[str]) -> None:
    parser = Parser(
        "pkvn benchmark",
        "Time one step of both engines beside untuned MFN, SciPy and (if installed) QuSpin: on the same matrix,\n"
        "taking turns, with the answers checked to be equal. Start it without mpiexec, on an idle machine.",
        "The default sizes take about ten minutes and 18 GB. A quick look:\n  pkvn benchmark --sizes 40^3 --steps-only",
    )
    add_list(parser, "--sizes", _size, "grids, as POINTS^MODES", _SIZES)
    parser.add_argument("--cores", type=count, default=2, help="ranks or threads to set beside one core (default: 2)")
    parser.add_argument("--rounds", type=count, default=5, help="turns that each contender takes (default: 5)")
    parser.add_argument("--steps-only", action="store_true", help="skip the whole runs that measure memory and growth")
    parser.add_launcher()
    parser.add_json()
    args = parser.parse_args(words)
    sizes = [(int(points), int(modes)) for points, modes in (size.split("^") for size in args.sizes)]
    for points, modes in sizes:
        # Six copies of the matrix, counting SciPy's, and two bases of 31 vectors.
        needed, room = points**modes * (6 * 48 * modes + 8 * 90), available_memory(0)
        if needed > room:
            raise InputError(
                f"{points}^{modes} needs {text.size(needed)} here, of {text.size(room)} available; "
                "choose smaller --sizes."
            )
    if args.cores > len(launcher.usable_processors()):
        say("warning: there are more ranks than cores, so the parallel figures mean little.")
    found = time_steps(sizes, args.cores, args.rounds, args.launcher, say)
    if not args.steps_only:
        say("measuring memory and growth")
        largest = max(sizes, key=lambda size: size[0] ** size[1])
        found["whole_runs"] = list(whole_runs(largest, args.cores, args.rounds, args.launcher))
    if args.json:
        print(as_json(found))
        return
    timings = [{"ns a point, cores": name, **times} for name, times in found["ns_per_point"].items()]
    for rows in filter(None, (timings, found["ratios"], found.get("whole_runs"))):
        print(text.records(rows, digits=3), end="\n\n")
    print(f"Every answer is within {found['largest_difference']:.1e} of SciPy's (relative L2).")
    if "QuSpin, 1" not in found["ns_per_point"]:
        print("QuSpin was left out; add it with 'pip install parallel-sparse-tools'.")
