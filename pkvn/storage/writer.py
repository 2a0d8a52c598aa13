"""Everything that a running job puts in its folder. Every method is collective."""

import errno
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np

from pkvn import text
from pkvn.errors import RunError
from pkvn.problem.outcome import Outcome
from pkvn.problem.record import Record
from pkvn.runtime.failures import on_root
from pkvn.runtime.startup import versions
from pkvn.solver.basis import Basis
from pkvn.storage import access, files, psi_file
from pkvn.storage.folder import RunFolder, retired_checkpoints
from pkvn.storage.history import History, attach_scales
from pkvn.storage.layout import psi_axes

_SHORT_HISTORY_BYTES = 2**20
Marginals = Iterable[tuple[str, np.ndarray]]
"""Pieces of datasets in C order, with their names. Going through them may be collective."""


class Writer:
    def __init__(self, basis: Basis, path: Path, folder: RunFolder | None) -> None:
        """``folder`` is rank 0's; the others pass None."""
        self.basis, self.path, self._folder = basis, path, folder
        self._history: History | None = None
        self._snapshot_time: float | None = None
        self._growable: set[str] = set()
        self._spare = files.aside(path / "retired")
        self._collectively, self.access_fault = access.writes_collectively(basis.comm, path)

        def begin() -> None:
            self._history = History(basis.problem, path, versions())

        on_root(basis.comm, begin)

    @property
    def has_failed(self) -> bool:
        """Local: whether something could not be kept, which the next write will report."""
        return bool(self._history and self._history.failure)

    def restore(self, checkpoint: Path, snapshot_time: float) -> None:
        self._on_root(lambda history: history.restore(checkpoint))
        self._snapshot_time = snapshot_time

    def add_record(self, record: Record, sink_losses: dict[str, float]) -> None:
        if self._history:
            self._history.append_row({**vars(record), **sink_losses, **self.basis.row(record.time)})

    def add_outcomes(self, outcomes: Iterable[Outcome]) -> None:
        if self._history:
            for outcome in outcomes:
                self._history.append_row(outcome.row())

    def add_errors(self, errors: Iterable[tuple[float, float]]) -> None:
        if self._history:
            for time, error in errors:
                self._history.append("error_time", time)
                self._history.append("l2_error", error)

    def add_snapshot(self, time: float, marginals: Marginals) -> None:
        """Keep the marginals of this time, unless they are kept already."""
        if self._snapshot_time == time:
            return
        self._snapshot_time = time
        keep = self._history.append if self._history else lambda name, values: None
        keep("frame_time", time)
        for name, band in marginals:
            keep(name, band)

    def write_result(self, time: float, marginals: Marginals) -> None:
        """result.h5, with these marginals as its last snapshot whether or not they are to be kept."""
        snapshot_time = self._snapshot_time
        with self._history.provisionally() if self._history else nullcontext():
            self.add_snapshot(time, marginals)
            with self._writing(files.RESULT, 0) as temporary:
                self._on_root(lambda history: self._write_history(history, temporary, {}))
        self._snapshot_time = snapshot_time

    def write_state(self, name: str, growable: bool = False, companion: Basis | None = None) -> None:
        """The history with psi: all that a resume needs. A companion's psi saves running that again."""
        bases = {files.PSI: self.basis, **({files.COMPANION_PSI: companion} if companion else {})}
        contents = {dataset: (basis.shape, basis.checksum()) for dataset, basis in bases.items()}
        with self._writing(name, sum(8 * each.psi.getSize() for each in bases.values()), reuses=growable) as temporary:
            self._on_root(lambda history: self._write_history(history, temporary, contents, growable))
            for dataset, basis in bases.items():
                psi_file.write_psi(temporary, dataset, basis, self._collectively)

    def write_checkpoint(self, steps: int, companion: Basis | None = None) -> bool:
        """Returns whether the history is long: large enough to matter beside psi.

        It is then not copied again. A checkpoint that has been retired is taken out of sight, and brought up to date.
        """
        name, long = f"checkpoint-{steps:08d}.h5", max(_SHORT_HISTORY_BYTES, 4 * self.basis.psi.getSize())
        is_long = bool(self._on_root(lambda history: history.size() > long))
        self.write_state(name, is_long, companion)
        if is_long:
            self._growable.add(name)
        self._on_root(lambda _: self._retire())
        return is_long

    def write_summary(self, summary: dict[str, Any]) -> None:
        self._on_root(lambda _: files.write_json(self.path / files.SUMMARY, summary))

    def write_case(self, toml: str) -> None:
        def write(_: History) -> None:
            with files.replacing(self.path / files.CHOSEN) as temporary:
                temporary.write_text(toml, encoding="utf-8")

        self._on_root(write)

    def close(self) -> None:
        if self._history:
            self._history.close()
            with suppress(OSError):
                self._spare.unlink()

    def _retire(self) -> None:
        for old in retired_checkpoints(self.path):
            if old.name in self._growable and old.stat().st_nlink == 1:  # another link is someone's backup
                old.replace(self._spare)
            else:
                old.unlink()
            self._growable.discard(old.name)

    def _on_root(self, action: Callable[[History], object]) -> object:
        return on_root(self.basis.comm, lambda: self._history and action(self._history))

    def _write_history(
        self, history: History, path: Path, contents: dict[str, tuple[tuple[int, ...], int]], growable: bool = False
    ) -> None:
        """``contents`` has the shape and the checksum of each psi that will follow."""
        with files.writing_hdf5(path, "r+" if growable and path.exists() else "w") as file:
            history.write(file, growable)
            for name, (shape, checksum) in contents.items():
                if name in file and file[name].shape != shape:
                    del file[name]
                if name not in file:
                    psi = psi_file.create_psi(file, name, shape)
                    attach_scales(psi, psi_axes(self.basis.problem) if name == files.PSI else ())
                file.attrs[f"{name}_checksum"] = np.bytes_(f"{checksum:016x}")

    @contextmanager
    def _writing(self, name: str, extra_bytes: int, reuses: bool = False) -> Iterator[Path]:
        path = self.path / name

        def make_room(history: History) -> None:
            needed = history.size() + extra_bytes
            if reuses and self._spare.exists():
                needed -= self._spare.replace(files.aside(path)).stat().st_size
            elif extra_bytes:
                self._spare.unlink(missing_ok=True)
            # Look first, rather than fill a disk that other jobs share.
            free = shutil.disk_usage(self.path)
            if free.total and needed > free.free:
                raise OSError(errno.ENOSPC, f"the disk has {text.size(free.free)} free of {text.size(needed)} needed")

        self._on_root(lambda _: self._folder.claim.confirm() if self._folder else None)
        try:
            self._on_root(make_room)
            yield files.aside(path)
            self._on_root(lambda _: files.commit(path))
        except (RunError, files.Damaged) as failure:
            if self._folder:
                files.aside(path).unlink(missing_ok=True)
            raise RunError(
                f"cannot write {path}: {failure}. The earlier files are intact; make room and add --resume."
            ) from None
