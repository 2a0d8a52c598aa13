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

from pkvn.errors import InputError

FORMAT_VERSION = 1
RESULT, SUMMARY, STATE, COMPARISON = "result.h5", "summary.json", "state.h5", "compare.json"


class NewerFormat(InputError):
    """Unlike damage, this must never make a resume fall back to an older file."""


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise NewerFormat(
            f"{path} has format version {version}, newer than the {FORMAT_VERSION} that this pkvn reads; upgrade pkvn."
        )


def open_hdf5(path: Path, mode: str = "r", **options: Any) -> Any:
    """Without HDF5's locks, which Lustre and NFS may refuse: a file that has its final name never changes."""
    import h5py

    return h5py.File(path, mode, locking=False, **options)


class _DeferredFailure(io.FileIO):
    """Keeps a failed write from HDF5, which can crash while it cleans up after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = left = memoryview(data).cast("B")
        try:
            while left:
                left = left[super().write(left) :]
        except OSError as failure:
            self.failure = failure
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as failure:
            self.failure = failure
            return 0


@contextmanager
def writing_hdf5(path: Path, mode: str) -> Iterator[Any]:
    """From one process, with mode "w" or "r+". A full disk is an OSError when the block ends."""
    import h5py

    with _DeferredFailure(path, "w+" if mode == "w" else mode) as raw:
        try:
            # The 1.8 format has checksums on its metadata, and every HDF5 in use reads it.
            with h5py.File(raw, mode, libver=("v108", "v108")) as file:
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


def read_json(path: Path) -> dict[str, Any] | None:
    try:
        data = json.loads(path.read_bytes())
        version = int(data["format_version"])
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError) as failure:
        raise InputError(f"{path} is damaged or was not written by pkvn ({failure}); move it away.") from None
    check_version(version, path)
    return dict(data)


def write_csv(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Text cells must be pkvn's own words or validated names, which no spreadsheet reads as a formula."""
    with replacing(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
