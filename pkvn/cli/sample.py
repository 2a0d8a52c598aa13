"""``pkvn sample``."""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pkvn.cli.arguments import EXIT_STATUSES, Parser, case_from, count, duration, seed, share
from pkvn.runtime import startup
from pkvn.runtime.failures import on_root
from pkvn.runtime.stopping import StopRequest

_EXAMPLES = """\
examples:
  pkvn sample my.toml --out runs/paths             65,536 trajectories
  mpiexec -n 4 pkvn sample my.toml --samples 1e7
  pkvn sample my.toml --accuracy 0.001             standard errors under 0.1% of each deviation

It answers the cases that no grid can hold: thin or chaotic densities, many variables, stiff
equations, and starts with sigma = 0. CASE may also be the folder of a run.

exit status: 0 done, 1 failed on the way or missed the accuracy, 2 bad input or set-up,
75 stopped by a signal or --walltime, with the answer from the paths so far"""


def main(words: Sequence[str]) -> int:
    with StopRequest() as stop:
        parser = Parser("pkvn sample", "Answer a case from trajectories, with standard errors.", _EXAMPLES)
        parser.add_case(with_engine=False)
        parser.add_argument("--samples", type=count, help="trajectories, rounded up to whole batches (default: 65,536)")
        parser.add_argument(
            "--accuracy", type=share, metavar="SHARE", help="of each deviation, that standard errors must stay below"
        )
        parser.add_argument("--seed", type=seed, default=0, help="of the start and the noise (default: 0)")
        parser.add_out()
        parser.add_json()
        parser.add_argument("--walltime", type=duration, metavar="TIME", help="stop before 90s, 30m or HH:MM:SS")
        args = parser.parse_args(words)
        stop.walltime, comm = args.walltime, startup.start_command()
        from pkvn.cli.closing import sampled_table
        from pkvn.job.destination import Destination
        from pkvn.job.log import JobLog
        from pkvn.sampling.batches import Request
        from pkvn.sampling.lifecycle import sample_job
        from pkvn.storage.files import as_json

        case, request = on_root(comm, lambda: _case(args)), Request.checked(args.samples, args.accuracy, args.seed)
        destination = Destination(args.out, args.overwrite, can_resume=False)
        summary = sample_job(case, request, comm, destination, stop, JobLog(comm.rank == 0))
        if comm.rank == 0:
            print(as_json(summary) if args.json else sampled_table(summary), flush=True)
        return EXIT_STATUSES[summary["status"]]


def command_for(args: argparse.Namespace) -> str:
    """That answers what ``pkvn run`` was asked with these arguments, and keeps that run's folder."""
    from pkvn.storage.folder import run_files

    source = args.case if args.case is not None else args.out if args.resume else None
    words = [f"./{source}" if source.startswith("-") else source] if source else []
    words += [word for setting in args.set for word in ("--set", setting)]
    if args.out:
        folder = Path(args.out).expanduser()
        stem, number = str(folder if folder.name not in ("", "..") else folder.resolve()) + "-sampled", 1
        while run_files(Path(out := stem + f"-{number}" * (number > 1))):
            number += 1
        words += ["--out", out]
    return shlex.join(["pkvn", "sample", *words, *["--json"] * args.json])


def _case(args: argparse.Namespace) -> Any:
    from pkvn.result import load
    from pkvn.storage.folder import run_files

    if args.case and Path(args.case).is_dir() and run_files(Path(args.case)):
        stored, args.case = load(args.case).case, None
        return case_from(args, stored)
    return case_from(args)
