"""The ``pkvn`` command. Only the chosen subcommand's module is imported."""

import atexit
import gc
import os
import sys
import time
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import pkvn
from pkvn.errors import InputError, RunError, suggest
from pkvn.runtime import exit_guard, launcher, messages
from pkvn.runtime.libraries import import_failure

COMMANDS = {
    "run": "evolve a case, on one rank or under mpiexec",
    "sample": "answer a case from trajectories, where no grid can hold it",
    "cases": "list the bundled cases, or print one to start from",
    "plan": "show the equations as read, the grid and the memory, without running",
    "plot": "draw a run, finished or not",
    "compare": "check a run against an ensemble of trajectories",
    "study": "convergence, domain size, scaling, or the whole paper",
    "quantum": "resources, exports and circuits for a quantum computer",
    "benchmark": "time pkvn beside other solvers",
    "doctor": "check the installation and name the fix for each problem",
}
_USAGE = """\
usage: pkvn COMMAND [arguments]

Carries a whole probability density through nonlinear dynamics, on any number of MPI ranks.

{commands}

A first run:
  pkvn cases ns-triad > my.toml
  mpiexec -n 2 pkvn run my.toml --out runs/first
  pkvn plot runs/first

'pkvn COMMAND --help' explains each."""
_FIRST_SPEAKS_SECONDS = 5.0
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # with the default of 700, collecting takes a fifth of the imports


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 1 failed on the way, 2 bad input or set-up, 75 stopped early."""
    launcher.default_to_one_thread()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # or Python searches every module for cycles as it ends, which takes 0.2 s
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    try:
        if command in ("-h", "--help", "help"):
            print(_USAGE.format(commands="\n".join(f"  {name:10} {does}" for name, does in COMMANDS.items())))
        elif command == "--version":
            print(f"pkvn {pkvn.__version__}")
        elif command not in COMMANDS:
            raise InputError(f"there is no command '{command}'; {suggest(command, COMMANDS)}")
        else:
            with messages.on_console():
                status = import_module(f"pkvn.cli.{command}").main(rest)
            sys.stdout.flush()
            return int(status or 0)
    except InputError as error:
        return _report(error, 2)
    except RunError as error:
        return _report(error, 1)
    except BrokenPipeError:  # as in `pkvn cases | head -1`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        if world := _world():
            world.Abort(130)
        return 130
    except Exception as error:
        if advice := import_failure(error):
            return _report(advice, 2)
        raise
    return 0


def _world() -> Any:
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1 else None


def _report(error: Exception, status: int) -> int:
    """Print an error once, however many processes met it."""
    world, rank = _world(), launcher.launched()[1]
    if world and exit_guard.all_ranks_arrive(world):
        if world.rank == 0:
            print(f"pkvn: error: {error}", file=sys.stderr, flush=True)
        return status
    if not world and rank:
        time.sleep(_FIRST_SPEAKS_SECONDS)  # if the first process fails too, the launcher ends this one meanwhile
    where = f"on {launcher.whereabouts(world.rank if world else rank)}: " if world or rank else ""
    print(f"pkvn: error: {where}{error}", file=sys.stderr, flush=True)
    if world:  # the others did not fail, and would wait for ever
        world.Abort(status)
    return status
