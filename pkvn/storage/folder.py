"""A run's folder: making it, claiming it, and knowing what in it belongs to a run."""

import os
import re
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from itertools import count
from pathlib import Path

from pkvn.errors import InputError
from pkvn.storage.claim import Claim
from pkvn.storage.files import CHOSEN, COMPARISON, RESULT, STATE, SUMMARY

Place = str | os.PathLike[str]


def fresh_folder(name: str) -> Path:
    """A new, empty folder under runs/, even when many jobs start in the same second."""
    stem = re.sub(r"[^\w-]+", "-", name)[:60] + time.strftime("-%Y%m%d-%H%M%S")
    Path("runs").mkdir(exist_ok=True)
    for attempt in count(1):
        path = Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with suppress(FileExistsError):
            path.mkdir()
            break
    return path


def writable_folder(out: Place | None, name: str) -> Path:
    try:
        path = fresh_folder(name) if out is None else Path(out).expanduser()
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as failure:
        raise _unwritable(out or "runs", failure) from None
    return path


def refuse_to_replace(folder: Path, found: Iterable[Path], ways: str = "--overwrite to replace them") -> None:
    if first := next(iter(found), None):
        raise InputError(f"{folder} already holds results ({first.name}); choose another --out, or add {ways}.")


def study_folder(out: Place | None, name: str, overwrite: bool) -> Path:
    path = writable_folder(out, name)
    if not overwrite:
        refuse_to_replace(path, sorted(path.glob("[!.]*")))
    return path


def checkpoints(folder: Path) -> list[Path]:
    """Newest first."""
    numbered = [path for path in folder.glob("checkpoint-*.h5") if path.stem.partition("-")[2].isdigit()]
    return sorted(numbered, key=lambda path: -int(path.stem.partition("-")[2]))


def retired_checkpoints(folder: Path) -> list[Path]:
    """All but the newest, and one to fall back on."""
    return checkpoints(folder)[2:]


def run_files(folder: Path) -> list[Path]:
    named = [folder / name for name in (RESULT, SUMMARY, STATE, COMPARISON)]
    return [*(path for path in named if path.exists()), *checkpoints(folder)]


class RunFolder:
    """Lives on rank 0."""

    def __init__(self, out: Place | None, name: str, may_hold_results: bool, can_resume: bool = True) -> None:
        self._made = out is None or not os.path.exists(os.path.expanduser(out))
        self.path = writable_folder(out, name)
        try:
            self.claim = Claim(self.path)
        except OSError as failure:
            raise _unwritable(self.path, failure) from None
        try:
            if not may_hold_results:
                ways = "--resume to go on or " * can_resume + "--overwrite to replace them"
                refuse_to_replace(self.path, run_files(self.path), ways)
        except InputError:
            self.claim.release()
            raise

    def clear(self, everything: bool, but: str = "") -> None:
        """Remove what would be stale once the run goes on, or all of an earlier run."""
        stale = [*run_files(self.path), self.path / CHOSEN] if everything else [self.path / SUMMARY]
        for path in [*stale, *self.path.glob(".*.partial")]:
            if path.name != but:
                path.unlink(missing_ok=True)

    def release(self) -> None:
        self.claim.release()
        if self._made:
            with suppress(OSError):  # only succeeds if the run was refused before it wrote anything
                self.path.rmdir()


def _unwritable(path: Place, failure: OSError) -> InputError:
    return InputError(f"cannot write to the folder {path}: {failure.strerror}; choose another --out.")
