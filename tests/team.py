"""Standing MPI jobs, one for each rank count, which run the tests' functions: a launch costs more than most checks.

Each is a real ``mpiexec``. Its ranks sleep on a socket between calls, and a call that fails or hangs ends it.
"""

import contextlib
import faulthandler
import io
import os
import socket
import sys
import tempfile
import traceback
from importlib import import_module
from multiprocessing.connection import Client, Connection, wait
from unittest import mock

_SECONDS = 720  # three times what the longest run takes beside another test
_teams = {}


class Team:
    def __init__(self, start, ranks):
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as door:
            door.bind(f"{folder}/door")
            door.listen(ranks)
            self.process = start("-m", "team", f"{folder}/door", ranks=ranks, stdout=self.log, stderr=self.log, cwd="/")
            self.lines = []
            while len(self.lines) < ranks and door in wait([door], _SECONDS):
                self.lines.append(Connection(door.accept()[0].detach()))
        assert len(self.lines) == ranks, self.dismiss(kill=True)

    def call(self, request):
        for line in self.lines:
            line.send(request)
        results = {}
        while len(results) < len(self.lines):
            ready = wait(self.lines, _SECONDS)
            assert ready, f"no answer in {_SECONDS} seconds"
            rank, failure, results[rank] = ready[0].recv()
            assert not failure, f"rank {rank}: {failure}"
        return [results[rank] for rank in sorted(results)]

    def dismiss(self, kill=False):
        """Returns what the job printed."""
        for line in self.lines:
            line.close()
        if kill:
            self.process.terminate()
        self.process.wait(_SECONDS)
        with self.log:
            self.log.seek(0)
            return self.log.read()


def call(start, ranks, function, arguments, env):
    if ranks not in _teams:
        _teams[ranks] = Team(start, ranks)
    try:
        return _teams[ranks].call((os.getcwd(), env, function, arguments))
    except BaseException:
        print(_teams.pop(ranks).dismiss(kill=True))
        raise


def dismiss(ranks):
    _teams.pop(ranks).dismiss()


def dismiss_all():
    for ranks in list(_teams):
        dismiss(ranks)


def command(*words):
    from pkvn.cli import main

    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        return main(words), out.getvalue(), err.getvalue()


def has_parallel_hdf5():
    import h5py

    return h5py.get_config().mpi


def serve(address):
    from pkvn.runtime import startup

    rank = startup.start().rank
    with Client(address) as line, contextlib.suppress(EOFError):
        while True:
            folder, env, function, arguments = line.recv()
            module, _, name = function.rpartition(".")
            faulthandler.dump_traceback_later(_SECONDS - 5)  # which says where a call hangs
            try:
                os.chdir(folder)
                with mock.patch.dict(os.environ, env):
                    line.send((rank, None, getattr(import_module(module), name)(*arguments)))
            except Exception:
                line.send((rank, traceback.format_exc(), None))
            faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    serve(sys.argv[1])
