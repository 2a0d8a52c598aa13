"""Start MPI, PETSc and SLEPc, and refuse a stack that would give wrong answers."""

import platform
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import TracebackType
from typing import Any

import pkvn
from pkvn.errors import InputError
from pkvn.system import launcher


def start(petsc_options: Sequence[str] = (), comm: Any = None) -> Any:
    """The mpi4py communicator to run on: ``comm``, which may be PETSc's kind, or else the world."""
    try:
        import slepc4py
        from mpi4py import MPI

        # PETSc's signal handler reports a closed pipe or a scheduler's warning as a crash.
        slepc4py.init(["pkvn", "-no_signal_handler", *petsc_options])
        from petsc4py import PETSc
    except (ImportError, RuntimeError) as failure:
        raise InputError(f"cannot load MPI, PETSc and SLEPc ({failure}); 'pkvn doctor' says what to install.") from None
    check_scalars(PETSc.ScalarType)
    PETSc.Log.begin()  # the mfn engine reports its communication from these timers
    processes, _ = launcher.launched()
    if processes > 1 and MPI.COMM_WORLD.size == 1:
        vendor, _ = MPI.get_vendor()
        raise InputError(
            f"the launcher started {processes} processes, but each believes it is rank 0 of 1: the launcher "
            f"belongs to another MPI than mpi4py's ({vendor}). Use that MPI's mpiexec or, with srun, "
            "the --mpi plugin that it supports ('srun --mpi=list')."
        )
    if MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_errors(MPI.COMM_WORLD)
        if not launcher.threads_are_chosen():
            from threadpoolctl import threadpool_limits

            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                threadpool_limits(1, "blas")
    if comm is None:
        return MPI.COMM_WORLD
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


def versions() -> dict[str, str]:
    import h5py
    import numpy as np
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc

    vendor, release = MPI.get_vendor()
    return {
        "pkvn": pkvn.__version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "hdf5": h5py.version.hdf5_version,
    }


@contextmanager
def checking_options(family: str) -> Iterator[None]:
    """Report a value that PETSc rejects as bad input."""
    from petsc4py import PETSc

    try:
        yield
    except (PETSc.Error, SystemError) as failure:  # some slepc4py releases wrap the one in the other
        reason = str(failure.__cause__ or failure).strip().splitlines()[-1].partition("] ")[2] or str(failure)
        raise InputError(f"PETSc rejects one of the {family} options: {reason}; correct or drop it.") from None


def check_scalars(scalar_type: Any) -> None:
    import numpy as np

    if np.dtype(scalar_type) != np.float64:
        raise InputError(
            f"this PETSc uses {np.dtype(scalar_type).name} numbers, but pkvn needs real double precision; "
            "point PETSC_DIR and SLEPC_DIR at a build with --with-scalar-type=real --with-precision=double."
        )


def _abort_on_uncaught_errors(world: Any) -> None:
    """Otherwise a rank that dies of an exception waits in MPI_Finalize while the others wait for it."""
    report = sys.excepthook
    if report.__module__ == __name__:
        return

    def report_and_abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        sys.stderr.flush()
        world.Abort(1)

    sys.excepthook = report_and_abort
