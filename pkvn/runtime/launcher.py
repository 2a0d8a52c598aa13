"""How this process was started. Safe to import before NumPy and MPI."""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

# Slurm comes last: mpiexec inside a job starts its daemons through srun, and its ranks inherit that.
_SIZE_AND_RANK = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_BATCH_JOB = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID")
_LAUNCHER_PREFIXES = ("OMPI_COMM_", "PMIX_RANK", "PMI_", "SLURM_", "ALPS_", "FLUX_")  # all that Open MPI can join by
_NO_NETWORK = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self", "OMPI_MCA_ess_singleton_isolated": "1"}
_INTERACTIVE_STEP = str(0xFFFFFFFA)  # the shell that salloc starts


def launched() -> tuple[int, int]:
    """The number of processes that a launcher started, and this one's place among them."""
    for size, rank in _SIZE_AND_RANK:
        if size.startswith("SLURM") and _is_in_a_pty_shell():
            break  # a shell from `srun --pty`, in which a command is one process
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "0").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def _is_in_a_pty_shell() -> bool:
    """The variable alone does not tell: the tasks of an srun that is typed in such a shell inherit it.

    But they have no terminal, whereas the task that is the shell has one.
    """
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    if os.environ.get("SLURM_STEP_ID") == _INTERACTIVE_STEP:
        return True
    for task in (os.environ.get("SLURM_TASK_PID", "self"), "self"):
        with suppress(OSError):
            return Path(f"/proc/{task}/stat").read_text().rpartition(")")[2].split()[4] != "0"
    return True


@contextmanager
def no_network_if_alone() -> Iterator[None]:
    """For starting MPI. Without a launcher, Open MPI would spend up to a second on a daemon and on probing networks."""
    is_alone = not any(name.startswith((*_LAUNCHER_PREFIXES, *_NO_NETWORK)) for name in os.environ)
    os.environ.update(added := _NO_NETWORK if is_alone else {})
    try:
        yield
    finally:  # or the jobs that this process launches would inherit them
        for name in added:
            del os.environ[name]


def whereabouts(rank: int) -> str:
    return f"rank {rank} (host {socket.gethostname()})"


def threads_are_chosen() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def threads() -> int:
    """That each rank's BLAS takes."""
    counts = (os.environ.get(name, "").partition(",")[0] for name in (*THREAD_VARIABLES[1:], THREAD_VARIABLES[0]))
    return next((int(count) for count in counts if count.isdigit() and int(count)), 1)


def is_in_a_batch_job() -> bool:
    return any(os.environ.get(name) for name in _BATCH_JOB)


def default_to_one_thread() -> None:
    if not threads_are_chosen():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def stderr_is_terminal() -> bool:
    """mpiexec gives its ranks pipes, so under it, ask where its own standard error goes."""
    if os.environ.get("TERM") == "dumb":
        return False
    if os.isatty(2):
        return True
    try:
        with open(f"/proc/{os.getppid()}/comm") as file:
            parent = file.read().strip()
        forwards = parent.startswith(("mpiexec", "mpirun", "orterun", "prterun", "prte"))
        return forwards and os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False


def usable_processors() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """Counting a core's threads once, as Open MPI does."""
    try:
        topology = "/sys/devices/system/cpu/cpu{}/topology/thread_siblings_list"
        return len({Path(topology.format(number)).read_text() for number in usable_processors()})
    except OSError:
        return len(usable_processors())
