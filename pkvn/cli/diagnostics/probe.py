"""What one process can load. As ``python -m pkvn.cli.diagnostics.probe``, it prints what it finds as lines of JSON."""

import json
import sys
from collections.abc import Iterator
from importlib import import_module
from typing import Any

from pkvn.errors import InputError
from pkvn.runtime import launcher, startup
from pkvn.runtime.libraries import MPI_PACKAGES

PACKAGES = ("numpy", "scipy", "pydantic", "llvmlite", "threadpoolctl", "tqdm", "matplotlib", "h5py")


def imports() -> Iterator[tuple[str, dict[str, str]]]:
    """Each package's version or error. PETSc is not started, as that would wait for every rank."""
    for name in (*PACKAGES, *MPI_PACKAGES):
        try:
            package = startup.load_without_starting(name)
            if name == "mpi4py":
                import_module("mpi4py.MPI")
            yield name, {"version": package.__version__}
        except Exception as error:
            yield name, {"error": f"{type(error).__name__}: {error}".splitlines()[0]}


def _report_from_child() -> None:
    def report(name: str, value: Any) -> None:
        if launcher.launched()[1] == 0:
            sys.stdout.write(json.dumps({name: value}) + "\n")
            sys.stdout.flush()

    usable = True
    for name, found in imports():
        usable = usable and "version" in found
        report(name, found)
    if usable:
        report("stack", describe_stack())


def describe_stack() -> dict[str, Any]:
    import h5py
    import numpy as np
    from mpi4py import MPI
    from petsc4py import PETSc
    from threadpoolctl import threadpool_info

    scalar_problem = None
    try:
        startup.check_scalars(PETSc.ScalarType)
    except InputError as error:
        scalar_problem = str(error)
    return {
        **startup.versions(),
        "ranks": MPI.COMM_WORLD.size,
        "scalar": np.dtype(PETSc.ScalarType).name,
        "scalar_problem": scalar_problem,
        "index_bits": 8 * np.dtype(PETSc.IntType).itemsize,
        "blas": [pool for pool in threadpool_info() if pool["user_api"] == "blas"],
        "parallel_hdf5": bool(h5py.get_config().mpi),
    }


if __name__ == "__main__":
    _report_from_child()
