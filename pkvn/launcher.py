"""What the environment says about how this process was started. Safe to import before NumPy and MPI."""

import os

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")

# Slurm comes last: mpiexec inside a job starts its daemons through srun, and its ranks inherit that.
_SIZE_AND_RANK = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """The number of processes that a launcher started, and this one's place among them."""
    for size, rank in _SIZE_AND_RANK:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "0").isdigit():
            return int(os.environ[size]), int(os.environ.get(rank, "0"))
    return 1, 0


def threads_are_chosen() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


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
