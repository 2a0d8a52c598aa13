"""Try restart on this file system and MPI: SIGKILL a run at random moments, resuming on other rank counts.

It works in a temporary folder under the current one, and fails unless the run ends like an unbroken one.
"""

import argparse
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

import pkvn

_STEPS_PER_KILL = 10


def start(out: Path, steps: int, ranks: int, engine: str, every: int) -> "subprocess.Popen[bytes]":
    settings = [
        f"time.end={0.02 * steps}",
        f"checkpoint.every={every}",
        "output.every=3",
        "output.state=true",
    ]
    words = [
        "-m",
        "pkvn",
        "run",
        "--resume",
        "--out",
        str(out),
        "--engine",
        engine,
        *(f"--set={s}" for s in settings),
    ]
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    return subprocess.Popen(["mpiexec", "-n", str(ranks), sys.executable, *words], start_new_session=True, **quiet)


def kill(job: "subprocess.Popen[bytes]") -> None:
    """The launcher and every rank: they share a session but not a process group."""
    for entry in os.listdir("/proc"):
        with suppress(ValueError, ProcessLookupError):
            if os.getsid(int(entry)) == job.pid:
                os.kill(int(entry), signal.SIGKILL)
    job.wait()


def newest(out: Path) -> int:
    return max((int(path.stem[-8:]) for path in out.glob("checkpoint-*.h5")), default=0)


def main(folder: Path, kills: int) -> None:
    chance, out, steps = random.Random(0), folder / "broken", _STEPS_PER_KILL * kills
    for attempt in range(kills):
        ranks, engine = (2, 3, 1, 4)[attempt % 4], chance.choice(["mfn", "stencil"])
        goal, job = newest(out) + chance.randint(1, 3), start(out, steps, ranks, engine, every=1)
        while newest(out) < goal or (attempt % 2 and not any(out.glob(".checkpoint*.partial"))):
            if job.poll() is not None:
                sys.exit(f"the run ended with status {job.returncode} before it could be killed")
            time.sleep(0.001)
        time.sleep(chance.uniform(0, 0.01 if attempt % 2 else 0.08))
        kill(job)
        during = ", during a write" if any(out.glob(".*.partial")) else ""
        print(
            f"killed {ranks} ranks of {engine}{during}; results reach t = {pkvn.load(out).time[-1]:g}",
            flush=True,
        )
    for path, ranks in ((out, 2), (folder / "unbroken", 1)):
        if status := start(path, steps, ranks, "mfn", every=0).wait():
            sys.exit(f"the run in {path.name} ended with status {status}")
    results = pkvn.load(out), pkvn.load(folder / "unbroken")
    names = ("time", "frame_time", "p_ret", "p_lost", "mean", "covariance", "psi")
    pairs = [[getattr(result, name) for result in results] for name in names]
    pairs.append([result.marginal("a1", "a2") for result in results])
    worst = max(np.abs(np.asarray(a) - np.asarray(b)).max() for a, b in pairs)
    print(f"largest difference from an unbroken run: {worst:.1e}")
    sys.exit(0 if worst <= 1e-12 else 1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    with tempfile.TemporaryDirectory(dir=".", prefix="kill-test-") as scratch:
        main(Path(scratch), parser.parse_args().kills)
