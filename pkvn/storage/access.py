"""Finding out, before a run, whether every rank can write to its folder in the way that MPI-IO does."""

import fcntl
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py

from pkvn.errors import RunError
from pkvn.runtime.failures import on_root, together


def shared_access_fault(comm: Any, folder: Path, locks: bool = True) -> str | None:
    """Why some rank cannot change a file of rank 0's there, with a lock on it; None if all can. Collective."""

    def make() -> Path:
        (path := folder / f".{uuid.uuid4().hex}.partial").touch()
        return path

    path = None
    try:
        path = on_root(comm, make)
        with together(comm):
            _try(path, comm.rank, locks)
    except RunError as failure:
        return str(failure)
    finally:
        if path and comm.rank == 0:
            with suppress(OSError):
                path.unlink()
    return None


def writes_collectively(comm: Any, folder: Path) -> tuple[bool, str | None]:
    """Whether all ranks are to write psi; if not, why not, where that may come as a surprise. Collective."""
    wanted = comm.bcast(os.environ.get("PKVN_IO"))
    if comm.size == 1 or wanted == "serial" or not comm.allreduce(h5py.get_config().mpi, op=min):
        return False, None
    fault = shared_access_fault(comm, folder, locks=wanted != "collective")
    return not fault, fault


def _try(path: Path, rank: int, locks: bool) -> None:
    try:
        file = path.open("r+b")
    except OSError as failure:
        raise RunError(f"{path.parent} is not shared ({failure.strerror})") from None
    with file:
        try:
            if locks:  # ROMIO takes these, and aborts the job if it cannot
                fcntl.lockf(file, fcntl.LOCK_EX, 1, rank)
        except OSError as failure:
            raise RunError(f"{path.parent} has no file locks ({failure.strerror})") from None
