import ctypes
import errno
import fcntl
import json
import os
import socket
import time
from pathlib import Path

import pytest

from pkvn import InputError, RunError
from pkvn.storage import claim

FLOCK = fcntl.flock


@pytest.fixture(autouse=True)
def a_file_system_without_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "no locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(claim, "HEARTBEAT_SECONDS", 0.05)


def test_a_live_job_on_another_node_is_known_by_its_heartbeat(monkeypatch):
    holder = claim.Claim(Path())
    monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
    with pytest.raises(InputError, match="another job"):
        claim.Claim(Path())
    holder.confirm()
    holder.release()
    assert not holder.path.exists()


def test_a_silent_job_is_replaced_and_may_not_write_if_it_wakes(monkeypatch):
    monkeypatch.setattr(claim, "_HEART", "")
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 0.3)
    frozen = claim.Claim(Path())
    monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
    successor = claim.Claim(Path())
    with pytest.raises(RunError, match="taken over"):
        frozen.confirm()
    frozen.release()
    successor.confirm()
    successor.release()


def test_the_heartbeat_goes_on_while_a_library_holds_the_interpreter():
    holder = claim.Claim(Path())
    os.utime(holder.path, (0, 0))
    while not holder.path.stat().st_mtime:
        time.sleep(0.01)
    library = ctypes.PyDLL(None)  # PyDLL keeps Python's lock, as PETSc does
    began = time.time()
    library.usleep(1_000_000)
    assert holder.path.stat().st_mtime > began + 0.3
    holder.release()


@pytest.mark.parametrize("is_beating", [False, True])
def test_a_lock_that_a_crashed_node_left_does_not_outrank_its_silence(monkeypatch, is_beating):
    monkeypatch.setattr(fcntl, "flock", FLOCK)
    monkeypatch.setattr(claim, "_DYING_SECONDS", 0.1)
    if is_beating:
        alive = claim.Claim(Path())
        monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
        with pytest.raises(InputError, match="another job"):
            claim.Claim(Path())
        return alive.release()
    with open(".claim", "w") as stale:
        json.dump({"host": "crashed-node", "pid": 1}, stale)
        stale.flush()
        FLOCK(stale, fcntl.LOCK_EX)
        os.utime(".claim", (time.time() - 86400,) * 2)
        successor = claim.Claim(Path())
        assert json.loads(Path(".claim").read_text())["pid"] == os.getpid()
        successor.release()
