import errno
import fcntl
import socket
from pathlib import Path

import pytest

from pkvn import InputError, RunError
from pkvn.storage import claim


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
    monkeypatch.setattr(claim.Claim, "_beat", lambda _: None)
    monkeypatch.setattr(claim, "SILENCE_SECONDS", 0.3)
    frozen = claim.Claim(Path())
    monkeypatch.setattr(socket, "gethostname", lambda: "another-node")
    successor = claim.Claim(Path())
    with pytest.raises(RunError, match="taken over"):
        frozen.confirm()
    frozen.release()
    successor.confirm()
    successor.release()
