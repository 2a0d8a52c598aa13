"""Finding Debian's PETSc, and saying what to do about a library that does not load. Standard library only."""

import glob
import os
import sys
import sysconfig
import traceback
from importlib.util import find_spec

from pkvn.errors import ASK_THE_DOCTOR, InputError

MPI_PACKAGES = ("mpi4py", "petsc4py", "slepc4py")
_DEBIAN_MODULES = "lib/python3/dist-packages"


def find_debian_petsc(libraries: str = "/usr/lib") -> None:
    """Without their -dev packages, Debian's petsc4py and slepc4py are found only through two variables.

    They are set only where nothing else is: no PETSc is visible or named, and this is the Python of that build.
    """
    is_named = any(os.environ.get(name) for name in ("PETSC_DIR", "SLEPC_DIR", "PETSC_ARCH"))
    if is_named or sys.base_prefix != "/usr" or find_spec("petsc4py") or find_spec("slepc4py"):
        return
    compiled = f"*{sysconfig.get_config_var('EXT_SUFFIX')}"
    pairs = [
        {"PETSC_DIR": petsc, "SLEPC_DIR": slepc}
        for petsc in glob.glob(f"{libraries}/petscdir/petsc[0-9].*/*-real")
        for slepc in [libraries + petsc.removeprefix(libraries).replace("petsc", "slepc")]
        if glob.glob(f"{petsc}/{_DEBIAN_MODULES}/petsc4py/lib/{compiled}")
        and glob.glob(f"{slepc}/{_DEBIAN_MODULES}/slepc4py/lib/{compiled}")
    ]
    if len(pairs) == 1:
        os.environ.update(pairs[0])
        sys.path += [f"{folder}/{_DEBIAN_MODULES}" for folder in pairs[0].values()]


def import_fix(name: str, error: str) -> str:
    if ("numpy" in error.lower() or "_ARRAY_API" in error) and name != "numpy":
        return f"{name} was built for another NumPy; run: {sys.executable} -m pip install 'numpy<2', or rebuild it."
    if name not in MPI_PACKAGES:
        return f"run: {sys.executable} -m pip install {name}"
    if "cannot open shared object" in error or "libmpi" in error or "MPI library" in error:
        return "a library that it was built with is not on the path; load the MPI and PETSc modules of that build."
    if name == "mpi4py" or not os.path.exists("/etc/debian_version"):
        return f"load a module or conda environment that has {name}, or run 'source scripts/env.sh' in a checkout."
    if not os.path.isdir("/usr/lib/slepcdir"):
        return "run: apt install python3-petsc4py-real python3-slepc4py-real python3-mpi4py openmpi-bin"
    return (
        "Debian's build needs a Python made from /usr/bin/python3, with PETSC_DIR and SLEPC_DIR unset or set to "
        "the '-real' folders under /usr/lib/petscdir and /usr/lib/slepcdir; 'source scripts/env.sh' sees to both."
    )


def cannot_load(name: str, failure: BaseException) -> InputError:
    why = (str(failure).strip() or repr(failure)).splitlines()[0]
    return InputError(f"cannot load {name} ({why}): {import_fix(name, why)}\n{ASK_THE_DOCTOR}")


def import_failure(failure: BaseException) -> InputError | None:
    """The advice, if this came from importing another package. A mismatched binary can raise almost anything."""
    importing = [frame for frame, _ in traceback.walk_tb(failure.__traceback__) if frame.f_code.co_name == "<module>"]
    names = [frame.f_globals.get("__name__", "") for frame in importing]
    names += [failure.name or ""] if isinstance(failure, ImportError) else []
    foreign = [name.partition(".")[0] for name in names if name.partition(".")[0] not in ("", "pkvn", "__main__")]
    return cannot_load(foreign[0].lstrip("_"), failure) if foreign else None
