"""One job to a folder, without a dead job's claim blocking its successor.

A kernel lock settles it on one node, and dies with its holder. Shared file systems may lack such locks
or keep them per node, so the claim file also names its holder, who touches it as a heartbeat. A lock
without a heartbeat counts for nothing.
"""

import errno
import fcntl
import json
import os
import socket
import subprocess
import sys
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from pkvn.errors import InputError, RunError

HEARTBEAT_SECONDS = 2.0
SILENCE_SECONDS = 30.0
_DYING_SECONDS = 3.0  # the ranks of a killed mpiexec outlive it by a moment
# It ends when its input closes, as that does however the job dies, and ignores the signals meant for the job.
_HEART = """
import os, select, signal, sys
for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2):
    signal.signal(number, signal.SIG_IGN)
claim = os.open(sys.argv[1], os.O_RDWR)
while not select.select([0], [], [], float(sys.argv[2]))[0]:
    try:
        os.utime(claim)
    except OSError:
        pass
"""


class Claim:
    def __init__(self, folder: Path) -> None:
        self.path = folder / ".claim"
        self._me = {"host": socket.gethostname(), "pid": os.getpid(), "token": uuid.uuid4().hex}
        self._descriptor, locked = self._open()
        try:
            holder = self._holder()
            if holder and self._is_alive(holder, locked):
                raise self._busy(holder)
            record = json.dumps(self._me).encode()
            os.pwrite(self._descriptor, record, 0)
            os.ftruncate(self._descriptor, len(record))
            os.fsync(self._descriptor)
            self._heart = self._beat()
        except BaseException:
            os.close(self._descriptor)
            raise

    def confirm(self) -> None:
        """Call before writing: a job that was frozen for long may have been taken for dead."""
        if self._holder() != self._me:
            raise RunError(f"another job has taken over {self.path.parent}; this one stops without writing.")

    def release(self) -> None:
        self._heart.kill()
        self._heart.communicate()
        if self._holder() == self._me:
            self.path.unlink(missing_ok=True)
        os.close(self._descriptor)

    def _open(self) -> tuple[int, bool]:
        deadline = time.monotonic() + _DYING_SECONDS
        while True:
            descriptor = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                # A holder that has just finished unlinks the file that it had locked.
                if os.path.samestat(os.fstat(descriptor), self.path.stat()):
                    return descriptor, True
            except OSError as failure:
                if failure.errno not in (errno.EAGAIN, errno.EACCES, errno.ENOENT):
                    return descriptor, False
            os.close(descriptor)
            if time.monotonic() > deadline:
                # A file server can keep the lock of a node that crashed. It goes with the file.
                if self._runs_here(holder := self._holder()) or self._is_beating():
                    raise self._busy(holder)
                if self._holder() == holder:
                    self.path.unlink(missing_ok=True)
                deadline = time.monotonic() + _DYING_SECONDS
            time.sleep(0.1)

    def _holder(self) -> dict[str, Any]:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads(self.path.read_bytes()))
        return {}

    def _is_alive(self, holder: dict[str, Any], locked: bool) -> bool:
        if holder.get("host") == self._me["host"] and (locked or not self._runs_here(holder)):
            return False
        return self._is_beating()

    def _runs_here(self, holder: dict[str, Any]) -> bool:
        return holder.get("host") == self._me["host"] and Path(f"/proc/{holder.get('pid')}").exists()

    def _is_beating(self) -> bool:
        first = self._last_beat()
        # Clocks differ between nodes, so only a very old heartbeat is believed without watching it.
        deadline = time.monotonic() + (SILENCE_SECONDS if time.time() - first < 20 * SILENCE_SECONDS else 0)
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if self._last_beat() != first:
                return True
        return False

    def _last_beat(self) -> float:
        with suppress(FileNotFoundError), self.path.open() as file:  # opening makes NFS look again
            return os.fstat(file.fileno()).st_mtime
        return 0.0

    def _beat(self) -> "subprocess.Popen[bytes]":
        """From a process of its own: a thread would stop whenever PETSc holds Python's lock, as MFN does."""
        return subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _HEART, str(self.path.absolute()), str(HEARTBEAT_SECONDS)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )

    def _busy(self, holder: dict[str, Any]) -> InputError:
        who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
        return InputError(f"another job is writing to {self.path.parent}{who}; wait for it, or choose another --out.")
