"""The memory that this node has, what this process may take of it, and what it has used."""

import os
import re
import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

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
