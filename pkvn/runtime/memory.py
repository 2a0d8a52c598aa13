"""The memory that this node has, what this process may take of it, and what it has used."""

import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pkvn import text

PROCESS_BYTES = 182_000_000
"""Python, MPI, PETSc and LLVM, before psi."""
SHARED_BYTES = 130_000_000
"""The part of that which is libraries, held once on a node."""
_LATER_MAPPINGS = 150_000_000  # address space that BLAS's buffers and the like take during a run
_PLANNED_SHARE = 0.75  # of a node's memory; the rest is for the system and for other programs
_PROCESS_LIMITS = ((resource.RLIMIT_AS, "VmSize", "ulimit -v"), (resource.RLIMIT_DATA, "VmData", "ulimit -d"))


def available_memory(already_held: int) -> int:
    """What this node can give the job, within the limits of a scheduler's or container's cgroup."""
    free = _kilobytes("/proc/meminfo", "MemAvailable")
    return min(free + already_held, installed_memory()) if free else installed_memory()


def installed_memory() -> int:
    """The same on an idle node."""
    return min([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), *cgroup_limits()])


def room_for_one_process() -> int:
    return min([available_memory(0), *(room for room, _ in process_allowances())])


def beyond_process_limit(needed: int, size_key: str) -> str | None:
    """What is wrong, if ``ulimit`` keeps a process that has loaded its libraries from growing to this size."""
    growth = needed - PROCESS_BYTES + _LATER_MAPPINGS
    for room, command in process_allowances():
        if growth > room:
            return (
                f"needs {text.size(growth)} more on each rank, where '{command}' leaves {text.size(room)} "
                f"(raise that limit, lower {size_key} or use more ranks)"
            )
    return None


def on_node(ranks: int, each: int) -> int:
    return int(ranks * (each - SHARED_BYTES) + SHARED_BYTES)


def room_per_rank(ranks_on_node: int) -> int:
    """What one of this node's ranks may be planned to take. It does not depend on what else is running."""
    shared = SHARED_BYTES + (installed_memory() - SHARED_BYTES) // ranks_on_node
    limits = (PROCESS_BYTES + room - _LATER_MAPPINGS for room, _ in process_allowances())
    return int(PROCESS_BYTES + _PLANNED_SHARE * (min([shared, *limits]) - PROCESS_BYTES))


def process_allowances() -> list[tuple[int, str]]:
    """For each limit on this process alone, how much more it may map, and the command that sets the limit."""
    limits = ((resource.getrlimit(kind)[0], key, command) for kind, key, command in _PROCESS_LIMITS)
    return [
        (max(0, limit - _kilobytes("/proc/self/status", key)), command)
        for limit, key, command in limits
        if limit != resource.RLIM_INFINITY
    ]


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """Those of this process's group and of each group above it, in either version of cgroups."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):  # no limit is written as "max"
                        yield int((root / f"sys/fs/cgroup/{controllers}/{level}/{name}").read_text())


def peak_memory() -> int:
    """This process's high-water mark. getrusage is second choice: it includes the parent's before exec."""
    unit = 1 if sys.platform == "darwin" else 1024
    return _kilobytes("/proc/self/status", "VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _kilobytes(path: str, key: str) -> int:
    with suppress(OSError):
        if match := re.search(rf"^{key}:\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return 1024 * int(match[1])
    return 0
