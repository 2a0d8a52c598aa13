"""The command line, with one rank's view of the files spoilt."""

import errno
import fcntl
import os
import tempfile
from contextlib import ExitStack, contextmanager
from unittest import mock

import h5py
import team
from mpi4py import MPI

from pkvn.storage import files, psi_file


def failing_reads(self, buffer):
    self.failure = OSError(errno.EIO, os.strerror(errno.EIO))
    memoryview(buffer).cast("B")[:] = bytes(len(buffer))  # as the real one does
    return len(buffer)


def old_hdf5(*arguments, real=h5py.File, **options):
    if "locking" in options:
        raise ValueError("HDF5 version >= 1.12.1 or 1.10.x >= 1.10.7 required for file locking options.")
    return real(*arguments, **options)


@contextmanager
def elsewhere():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        yield
        os.chdir("/")


FAULTS = {
    "read error": lambda: mock.patch.object(files._WatchedReads, "readinto", failing_reads),
    "broken library": lambda: mock.patch.object(h5py, "File", side_effect=ValueError("this HDF5 opens nothing")),
    "stale cache": lambda: mock.patch.object(psi_file, "_read_slab", lambda _, __, values: values.fill(1.0)),
    "old hdf5": lambda: mock.patch.object(h5py, "File", old_hdf5),
    "no locks": lambda: mock.patch.object(fcntl, "lockf", side_effect=OSError(errno.ENOLCK, "No locks available")),
    "another folder": elsewhere,
}


def command(fault, rank, *words):
    with ExitStack() as spoilt:
        if MPI.COMM_WORLD.rank == rank:
            spoilt.enter_context(FAULTS[fault]())
        return team.command(*words)


def writes_of_psi(*words):
    """The sizes of rank 0's writes, if it writes psi alone."""
    sizes, real = [], files._DeferredFailure.write

    def write(self, data):
        sizes.append(memoryview(data).nbytes)
        return real(self, data)

    with mock.patch.object(files._DeferredFailure, "write", write):
        assert team.command(*words)[0] == 0
    return sizes
