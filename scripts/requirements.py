"""Print what pip should install for setup.cfg and a list of extras, on top of this Python's MPI stack."""

import configparser
import re
import sys
from importlib.util import find_spec
from pathlib import Path

# Built against one MPI. pip does not always recognise them, and its own h5py would hide a parallel one.
KEEP_IF_PRESENT = ("petsc4py", "slepc4py", "mpi4py", "h5py")


def requirements(extras: list[str]) -> list[str]:
    config = configparser.ConfigParser()
    config.read(Path(__file__).resolve().parents[1] / "setup.cfg")
    known = config["options.extras_require"]
    if unknown := set(extras) - set(known):
        sys.exit(f"pkvn: error: there is no extra '{unknown.pop()}'; choose from {', '.join(known)}.")
    lines = "\n".join([config["options"]["install_requires"], *(known[extra] for extra in extras)]).splitlines()
    present = [name for name in KEEP_IF_PRESENT if find_spec(name)]
    wanted = [line for line in lines if line and re.split(r"[<>=; ]", line)[0] not in present]
    import numpy

    # Modules compiled for NumPy 1 do not load under NumPy 2.
    return [*wanted, "numpy<2"] if numpy.__version__.startswith("1.") else wanted


if __name__ == "__main__":
    print(*requirements([extra for extra in sys.argv[1].split(",") if extra]), sep="\n")
