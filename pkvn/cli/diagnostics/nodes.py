"""The findings of ``pkvn doctor`` under a launcher: every rank checks its own node, and then all work together."""

import os
import socket
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from pkvn.case.engines import ENGINES
from pkvn.cli.diagnostics import probe
from pkvn.cli.diagnostics.findings import Finding, about_packages, about_stack, judge_self_test, problem
from pkvn.errors import InputError, RunError
from pkvn.runtime import startup

_MOST_NAMED = 6
_LARGEST_TEAM = 256  # the self-test's grid is small


def examine_nodes(world: Any) -> Iterator[Finding]:
    """Collective; every rank gets the same findings."""
    hosts = world.allgather(socket.gethostname())
    yield Finding("nodes", f"{world.size} ranks on {_named(hosts)}")
    python = Finding("Python", f"{sys.version.split()[0]} at {sys.executable}")
    found = list(_merged(world, hosts, [python, *about_packages(dict(probe.imports()))]))
    yield from found
    if any(finding.is_problem for finding in found):
        yield problem("self-test", "not run", "mend the imports above first; mpiexec -x NAME passes a variable on.")
        return
    stack = probe.describe_stack()
    yield from _merged(world, hosts, about_stack(stack))
    if len(set(world.allgather(tuple(stack[key] for key in ("pkvn", "petsc", "mpi", "index_bits"))))) > 1:
        yield problem("stacks", "pkvn, PETSc or MPI differs between ranks", "load the same ones on every node.")
        return
    yield from _working_together(world)


def _working_together(world: Any) -> Iterator[Finding]:
    from pkvn.api import run
    from pkvn.case.reader import read_case
    from pkvn.storage.access import shared_access_fault

    try:
        startup.start()
        if fault := shared_access_fault(world, Path(world.bcast(os.getcwd()))):
            yield Finding("this folder", fault, "results need rank 0 alone, and psi is then saved through it.")
        else:
            yield Finding("this folder", "every rank can write to it, with locks")
        teams = -(-world.size // _LARGEST_TEAM)
        team = world.Split(world.rank % teams)
        for engine in ENGINES:
            verdicts = world.allgather(judge_self_test(run(read_case(overrides={"solver.engine": engine}), comm=team)))
            yield max(verdicts, key=lambda verdict: verdict.is_problem)
    except (InputError, RunError) as failure:
        yield problem("self-test", "failed", str(failure))


def _merged(world: Any, hosts: list[str], mine: Iterable[Finding]) -> Iterator[Finding]:
    """Each finding once. One that does not hold on every rank says where it does."""
    ranks = defaultdict(list)
    for rank, findings in enumerate(world.allgather(list(dict.fromkeys(mine)))):
        for finding in findings:
            ranks[finding].append(rank)
    for finding, where in ranks.items():
        place = f"on {_named(hosts[rank] for rank in where)} (rank {_named(map(str, where))}): "
        yield finding if len(where) == world.size else replace(finding, found=place + finding.found)


def _named(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _MOST_NAMED} more" if len(distinct) > _MOST_NAMED else ""
    return ", ".join(distinct[:_MOST_NAMED]) + more
