"""The format version, and writing so that a reader or a crash never meets half a file."""

import csv
import io
import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pkvn.errors import InputError, RunError
from pkvn.runtime.hdf5 import open_hdf5

FORMAT_VERSION = 4
RESULT, SUMMARY, STATE, COMPARISON = "result.h5", "summary.json", "state.h5", "compare.json"
CHOSEN = "chosen.toml"
PSI, COMPANION_PSI = WAVEFUNCTIONS = "psi", "companion_psi"
"""Datasets as large as a grid. Each has an attribute NAME_checksum."""
_LIBRARY_VERSIONS = "v108", "v108"  # the 1.8 format has checksums on its metadata, and every HDF5 in use reads it


class NewerFormat(InputError):
    """Unlike damage, this must never make a resume fall back to an older file."""


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise NewerFormat(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this pkvn reads; upgrade pkvn."
        )


class Damaged(InputError):
    """A file's bytes were read, and are wrong. The message says how."""


class Unreadable(RunError):
    """A file could not be read, which says nothing about what it holds."""


class _WatchedReads(io.FileIO):
    """Tells a failed read from a wrong byte, which HDF5's own errors do not."""

    failure: OSError | None = None

    def readinto(self, buffer: Any) -> int:
        whole = left = memoryview(buffer).cast("B")
        try:
            while left and (count := super().readinto(left)):
                left = left[count:]
        except OSError as failure:
            self.failure = failure.with_traceback(None)
        left[:] = bytes(len(left))
        return len(whole)


@contextmanager
def reading_hdf5(path: Path) -> Iterator[Any]:
    """Raises ``Damaged`` or ``Unreadable`` for whatever goes wrong in the block.

    It reads through Python, so HDF5 takes no locks. Lustre and NFS may refuse them, and none is needed, as
    a file that has its final name never changes.
    """
    import h5py  # noqa: F401  (a broken installation is no fault of the file)

    try:
        with _WatchedReads(path) as raw:
            try:
                with open_hdf5(raw, "r") as file:
                    yield file
            finally:
                if raw.failure:
                    raise raw.failure
    except (InputError, RunError):
        raise
    except Exception as failure:  # damage can surface as almost any error of h5py or json
        if getattr(failure, "errno", None) or isinstance(failure, MemoryError) or not _hdf5_works():
            raise unreadable(path, failure) from None
        raise Damaged("its structure is broken") from failure


def unreadable(path: Path, failure: Exception) -> Unreadable:
    return Unreadable(f"cannot read {path} ({getattr(failure, 'strerror', None) or repr(failure)})")


def _hdf5_works() -> bool:
    """Whether this library reads a file that is known to be whole."""
    try:
        with open_hdf5(memory := io.BytesIO(), "w", libver=_LIBRARY_VERSIONS) as file:
            file["one"] = [1.0]
        with open_hdf5(memory, "r") as file:
            return bool(file["one"][0] == 1)
    except Exception:
        return False


class _DeferredFailure(io.FileIO):
    """Keeps a failed write from HDF5, which can crash while it cleans up after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = left = memoryview(data).cast("B")
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as failure:
            self.failure = failure.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as failure:
            self.failure = failure.with_traceback(None)
            return 0


@contextmanager
def writing_hdf5(path: Path, mode: str) -> Iterator[Any]:
    """From one process, with mode "w" or "r+". A full disk is an OSError when the block ends."""
    with _DeferredFailure(path, "w+" if mode == "w" else mode) as raw:
        try:
            with open_hdf5(raw, mode, libver=_LIBRARY_VERSIONS) as file:
                yield file
        finally:
            if raw.failure:
                raise raw.failure


def aside(path: Path) -> Path:
    return path.with_name(f".{path.name}.partial")


def commit(path: Path) -> None:
    """Give ``aside(path)`` its real name, once its bytes are on the disk."""
    sync(aside(path))
    os.replace(aside(path), path)
    with suppress(OSError):  # some file systems cannot sync a folder
        sync(path.parent)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write to the path that this yields; ``path`` changes only if the block succeeds."""
    try:
        yield aside(path)
        commit(path)
    finally:
        aside(path).unlink(missing_ok=True)


def plain(value: Any) -> Any:
    """Data that strict JSON can hold: arrays as lists, and null for what is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(data: Any) -> str:
    return json.dumps(plain(data), indent=1)


def write_json(path: Path, data: dict[str, Any]) -> None:
    with replacing(path) as temporary:
        temporary.write_text(as_json({**data, "format_version": FORMAT_VERSION}) + "\n")


def stored_case(file: Any) -> dict[str, Any]:
    """With the keys that have been added since it was written, at the values that it ran with."""
    case = json.loads(file.attrs["case"])
    case["grid"].setdefault("frame", "fixed")
    case["grid"].setdefault("basis", "grid")
    case["output"].setdefault("marginals", "auto")
    case["model"].setdefault("calculus", "ito")
    case.setdefault("measurements", [])
    return dict(case)


def stored_method(file: Any) -> str:
    return str(json.loads(file.attrs["method"]) if "method" in file.attrs else stored_case(file)["grid"]["basis"])


def read_json(path: Path) -> dict[str, Any] | None:
    try:
        data = json.loads(path.read_bytes())
        version = int(data["format_version"])
    except FileNotFoundError:
        return None
    except OSError as failure:
        raise InputError(f"{unreadable(path, failure)}; try again when it can be read.") from None
    except (ValueError, KeyError, TypeError) as failure:
        raise InputError(f"{path} is damaged or was not written by pkvn ({failure}); move it away.") from None
    check_version(version, path)
    return dict(data)


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Text cells must be pkvn's own words or validated names, which no spreadsheet reads as a formula."""
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
