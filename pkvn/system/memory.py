"""The memory that this node has, and that this process has used."""

import os
import re
import resource
import sys
from contextlib import suppress
from pathlib import Path


def available_memory(already_held: int) -> int:
    """What this node can give the job, within the limits of a scheduler's or container's cgroup."""
    free = _kilobytes("/proc/meminfo", "MemAvailable")
    limits = [free + already_held if free else os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for level in (Path(group), *Path(group).parents):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path(f"/sys/fs/cgroup/{controllers}/{level}/{name}").read_text()))
    return min(limits)


def peak_memory() -> int:
    """This process's high-water mark. getrusage is second choice: it includes the parent's before exec."""
    unit = 1 if sys.platform == "darwin" else 1024
    return _kilobytes("/proc/self/status", "VmHWM") or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def _kilobytes(path: str, key: str) -> int:
    with suppress(OSError):
        if match := re.search(rf"^{key}:\s*(\d+)", Path(path).read_text(), re.MULTILINE):
            return 1024 * int(match[1])
    return 0
