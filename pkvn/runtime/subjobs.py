"""Starting other jobs under a launcher. Safe to import before NumPy and MPI."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from pkvn.errors import InputError
from pkvn.runtime.launcher import is_in_a_batch_job, launched, usable_cores

DEFAULT_LAUNCHER = "mpiexec -n {ranks}"
_MAPPING = "PRTE_MCA_rmaps_default_mapping_policy"


class Launch(NamedTuple):
    words: list[str]
    ranks: int


NO_LAUNCHER = Launch([], 1)


def launch_of(template: str, ranks: int) -> Launch:
    """A launcher's command line. It is split into words here and never given to a shell."""
    if launched()[0] > 1:
        raise InputError("this command starts its own ranks; run it without mpiexec or srun.")
    try:
        words = shlex.split(template)
    except ValueError as failure:
        raise InputError(f"--launcher: {failure}.") from None
    if not words or not shutil.which(words[0]):
        raise InputError(f"the launcher '{template}' was not found; load your MPI, or name it with --launcher.")
    if "{ranks}" not in template:
        words += ["{ranks}"] if words[-1] in ("-n", "-np") else ["-n", "{ranks}"]
    return Launch([word.replace("{ranks}", str(ranks)) for word in words], ranks)


def run_module(
    launch: Launch,
    arguments: Sequence[str],
    quiet: bool = True,
    timeout: float | None = None,
    checkout: Path | None = None,
    cwd: str | None = None,
) -> "subprocess.CompletedProcess[str]":
    """``python -m`` in a folder, under a launcher that is allowed more ranks than cores.

    It has this very pkvn, or else the one in ``checkout``.
    """
    environment = {"OMPI_MCA_rmaps_base_oversubscribe": "1", **os.environ}
    # Merely allowing that stops Open MPI 5 from binding ranks to cores.
    if launch.ranks > usable_cores() and not is_in_a_batch_job():
        environment.setdefault(_MAPPING, ":oversubscribe")
    elif environment.get(_MAPPING) == ":oversubscribe":
        del environment[_MAPPING]
    home = checkout or Path(__file__).resolve().parents[2]
    if (home / "setup.cfg").exists():  # a checkout, which need not be installed
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, [str(home), os.environ.get("PYTHONPATH")]))
    return subprocess.run(
        [*launch.words, sys.executable, "-m", *arguments],
        env=environment,
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE if quiet else None,
        text=True,
        timeout=timeout,
    )
