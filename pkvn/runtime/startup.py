"""Start MPI, PETSc and SLEPc, and refuse a stack that would give wrong answers."""

import io
import platform
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stderr
from importlib import import_module
from typing import Any

import pkvn
from pkvn.errors import InputError
from pkvn.runtime import exit_guard, launcher
from pkvn.runtime.failures import together
from pkvn.runtime.libraries import cannot_load, find_debian_petsc


def start(petsc_options: Sequence[str] = (), comm: Any = None) -> Any:
    """The mpi4py communicator to run on: ``comm``, which may be PETSc's kind, or else the world."""
    world = join_world()
    if not _has_started():
        # Starting PETSc is collective, so first make sure that every rank can get that far.
        with together(world):
            _load_libraries()
    import slepc4py

    # PETSc's signal handler reports a closed pipe or a scheduler's warning as a crash.
    slepc4py.init(["pkvn", "-no_signal_handler", *petsc_options])
    exit_guard.register_exit_hook()
    from petsc4py import PETSc

    check_scalars(PETSc.ScalarType)
    if not PETSc.Log.isActive():  # -log_view may have begun another kind, which this would displace
        PETSc.Log.begin()  # the mfn engine reports its communication from these timers
    if world.size > 1:
        one_blas_thread()
    if comm is None:
        return world
    return comm.tompi4py() if isinstance(comm, PETSc.Comm) else comm


def start_command(petsc_options: Sequence[str] = ()) -> Any:
    """A communicator for a command, which unlike a user's program never spawns or connects to other processes."""
    with launcher.no_network_if_alone():
        return start(petsc_options).Dup()


def one_blas_thread() -> AbstractContextManager[object]:
    """Unless the user chose a count; as a context, only until its end. Threads cost more than small products do."""
    if launcher.threads_are_chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        limits: AbstractContextManager[object] = threadpool_limits(1, "blas")
    return limits


def join_world() -> Any:
    """Start MPI alone."""
    try:
        import mpi4py

        # The default, MPI_THREAD_MULTIPLE, costs locks, and some networks' fastest path.
        is_open = "mpi4py.MPI" not in sys.modules and "thread_level" not in vars(mpi4py.rc)
        if is_open and threading.current_thread() is threading.main_thread():
            mpi4py.rc.thread_level = "funneled"
        from mpi4py import MPI
    except (ImportError, RuntimeError) as failure:
        raise cannot_load("mpi4py", failure) from None
    processes, _ = launcher.launched()
    if processes > 1 and MPI.COMM_WORLD.size == 1:
        vendor, _ = MPI.get_vendor()
        raise InputError(
            f"the launcher started {processes} processes, but each believes it is rank 0 of 1: the launcher "
            f"belongs to another MPI than mpi4py's ({vendor}). Use that MPI's mpiexec or, with srun, "
            "the --mpi plugin that it supports ('srun --mpi=list')."
        )
    if MPI.COMM_WORLD.size > 1:
        exit_guard.watch()
    return MPI.COMM_WORLD


def load_without_starting(name: str) -> Any:
    """Import a package, with its compiled part if it is petsc4py or slepc4py."""
    if loader := {"petsc4py": "ImportPETSc", "slepc4py": "ImportSLEPc"}.get(name):
        find_debian_petsc()
    with redirect_stderr(io.StringIO()) as said:  # NumPy 2 prints a traceback for a module built for NumPy 1
        package = import_module(name)
        if loader:
            getattr(import_module(f"{name}.lib"), loader)()
    if "NumPy 1.x" not in said.getvalue():
        sys.stderr.write(said.getvalue())
    return package


def _has_started() -> bool:
    return "petsc4py.PETSc" in sys.modules and bool(sys.modules["petsc4py.PETSc"].Sys.isInitialized())


def _load_libraries() -> None:
    for name in ("numpy", "petsc4py", "slepc4py", "h5py", "pydantic", "llvmlite.binding"):
        try:
            load_without_starting(name)
        except Exception as failure:  # a mismatched binary can raise almost anything
            raise cannot_load(name, failure) from None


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
