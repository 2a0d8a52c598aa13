"""``pkvn run``."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

from pkvn.cli.arguments import EXIT_STATUSES, Parser, case_from, duration
from pkvn.cli.sample import command_for
from pkvn.errors import BeyondReach, InputError
from pkvn.runtime import startup
from pkvn.runtime.failures import on_root
from pkvn.runtime.stopping import StopRequest

_EXAMPLES = """\
examples:
  pkvn run                                     the paper's Navier-Stokes triad
  mpiexec -n 4 pkvn run ns-4 --engine stencil  four modes on four ranks, matrix-free
  pkvn run my.toml --accuracy 0.01             choose the grid for an L2 error of 1%
  pkvn run my.toml --set grid.points=64 --set grid.bounds=fit --set grid.order=8
  pkvn run my.toml --out runs/long --resume --walltime 11:30:00

'pkvn cases' lists the bundled cases, and 'pkvn cases NAME' prints one to edit.
PETSc's own options (-mfn_ncv 8, -log_view, -da_processors_x 2) pass through and win.

exit status: 0 done, 1 failed on the way or missed the accuracy, 2 bad input or set-up,
75 stopped with a checkpoint (by SIGUSR1, SIGTERM, Ctrl-C or --walltime)"""


def main(words: Sequence[str]) -> int:
    with StopRequest() as stop:  # first of all: a scheduler's signal can come during the imports
        parser = Parser("pkvn run", "Evolve a case's density to time.end and write the results.", _EXAMPLES)
        parser.add_case()
        parser.add_accuracy()
        parser.add_out()
        parser.add_json()
        parser.add_argument("--resume", action="store_true", help="go on from --out's newest checkpoint, if any")
        parser.add_argument(
            "--walltime",
            type=duration,
            metavar="TIME",
            help="checkpoint and stop before 90s, 30m or HH:MM:SS",
        )
        args, petsc_options = parser.parse_with_petsc(words)
        if args.resume and (args.out is None or args.overwrite):
            raise InputError("--resume needs the --out of the run to go on with, and excludes --overwrite.")
        stop.walltime = args.walltime
        petsc_may_print = petsc_options or os.environ.get("PETSC_OPTIONS")
        stdout = _reserve_stdout() if args.json and petsc_may_print else sys.stdout
        comm = startup.start_command(petsc_options)
        from pkvn.cli.closing import closing_table
        from pkvn.job.destination import Destination
        from pkvn.job.lifecycle import run_job
        from pkvn.job.log import JobLog
        from pkvn.storage.files import as_json

        case = on_root(comm, lambda: case_from(args, _stored_case(args)))
        log = JobLog(speaks=comm.rank == 0)
        try:
            summary = run_job(case, comm, Destination(args.out, args.overwrite, args.resume), stop, log)
        except BeyondReach as refusal:
            raise InputError(f"{refusal} This gives the answer:\n{command_for(args)}") from None
        if comm.rank == 0:
            print(as_json(summary) if args.json else closing_table(summary), file=stdout, flush=True)
            if summary["status"] == "stopped":
                log.note(f"stopped at t = {summary['time']:g}; go on with --resume --out {summary['out']}")
            elif summary["status"] != "complete" or "untrusted" in summary["warning_codes"]:
                advice = f"Trajectories can answer this case to its end, t = {case.time.end:.12g}:\n{command_for(args)}"
                print(f"\n{advice}", file=sys.stderr if args.json else stdout, flush=True)
        return EXIT_STATUSES[summary["status"]]


def _stored_case(args: argparse.Namespace) -> dict[str, Any] | None:
    """So that a resume need not name its case again."""
    from pkvn.storage.resume import survey

    stored = survey(Path(args.out).expanduser()).earlier if args.resume and args.case is None else None
    if stored and stored.fitted:
        stored.case["grid"]["bounds"] = "fit"
    return stored.case if stored else None


def _reserve_stdout() -> TextIO:
    """Send what PETSc prints, such as -log_view, to standard error. Returns the real standard output."""
    kept = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return kept
