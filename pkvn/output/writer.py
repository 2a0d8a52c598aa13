"""Everything that a running job puts in its folder. Every method is collective."""

import errno
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from pkvn import text
from pkvn.distribution.grid import Grid
from pkvn.errors import RunError
from pkvn.output import psi_file
from pkvn.parallel.failures import on_root
from pkvn.parallel.runtime import versions
from pkvn.problem.definition import Problem
from pkvn.problem.record import Record
from pkvn.storage import files
from pkvn.storage.folder import RunFolder, prune_checkpoints
from pkvn.storage.history import History, attach_scales
from pkvn.storage.layout import axis_name, marginal_name

Marginals = Iterable[tuple[tuple[int, ...], np.ndarray]]
"""Flat pieces of each marginal in C order, with its modes. Going through them may be collective."""


class Writer:
    def __init__(self, problem: Problem, grid: Grid, path: Path, folder: RunFolder | None) -> None:
        """``folder`` is rank 0's; the others pass None."""
        self.problem, self.grid, self.path, self._folder = problem, grid, path, folder
        self._history: History | None = None
        self._framed_at: float | None = None

        def begin() -> None:
            self._history = History(problem, path, versions())

        on_root(grid.comm, begin)

    @property
    def has_failed(self) -> bool:
        """Local: whether something could not be kept, which the next write will report."""
        return bool(self._history and self._history.failure)

    def restore(self, checkpoint: Path, framed_at: float) -> None:
        self._on_root(lambda history: history.restore(checkpoint))
        self._framed_at = framed_at

    def add_record(self, record: Record) -> None:
        if self._history:
            self._history.append_record(record)

    def add_frame(self, time: float, marginals: Marginals) -> None:
        """Keep the marginals of this time, unless they are kept already."""
        if self._framed_at == time:
            return
        self._framed_at = time
        keep = self._history.append if self._history else lambda name, values: None
        keep("frame_time", time)
        for modes, band in marginals:
            keep(marginal_name([self.problem.field.names[j] for j in modes]), band)

    def write_result(self, time: float, marginals: Marginals) -> None:
        """result.h5, with these marginals as its last frame whether or not they are to be kept."""
        framed_at = self._framed_at
        with self._history.provisionally() if self._history else nullcontext():
            self.add_frame(time, marginals)
            with self._writing(files.RESULT, 0) as temporary:
                self._on_root(lambda history: self._write_history(history, temporary))
        self._framed_at = framed_at

    def write_state(self, name: str, psi: np.ndarray) -> None:
        """The history with this rank's flat psi: all that a resume needs."""
        checksum = psi_file.checksum(self.grid, psi)
        with self._writing(name, 8 * self.grid.box.points) as temporary:
            self._on_root(lambda history: self._write_history(history, temporary, checksum))
            psi_file.write_psi(temporary, self.grid, psi)

    def write_checkpoint(self, steps: int, psi: np.ndarray) -> None:
        self.write_state(f"checkpoint-{steps:08d}.h5", psi)
        self._on_root(lambda _: prune_checkpoints(self.path))

    def write_summary(self, summary: dict[str, Any]) -> None:
        self._on_root(lambda _: files.write_json(self.path / files.SUMMARY, summary))

    def close(self) -> None:
        if self._history:
            self._history.close()

    def _on_root(self, action: Callable[[History], object]) -> None:
        on_root(self.grid.comm, lambda: self._history and action(self._history))

    def _write_history(self, history: History, path: Path, checksum: int | None = None) -> None:
        with files.writing_hdf5(path, "w") as file:
            history.write(file)
            if checksum is not None:
                psi = psi_file.create_psi(file, self.grid.box.shape)
                attach_scales(psi, tuple(map(axis_name, self.problem.field.names)))
                file.attrs["psi_checksum"] = np.bytes_(f"{checksum:016x}")

    @contextmanager
    def _writing(self, name: str, extra_bytes: int) -> Iterator[Path]:
        path = self.path / name

        def check_room(history: History) -> None:
            # Look first, rather than fill a disk that other jobs share.
            needed, free = history.size() + extra_bytes, shutil.disk_usage(self.path)
            if free.total and needed > free.free:
                raise OSError(errno.ENOSPC, f"the disk has {text.size(free.free)} free of {text.size(needed)} needed")

        self._on_root(lambda _: self._folder.claim.confirm() if self._folder else None)
        try:
            self._on_root(check_room)
            yield files.aside(path)
            self._on_root(lambda _: files.commit(path))
        except RunError as failure:
            if self._folder:
                files.aside(path).unlink(missing_ok=True)
            raise RunError(
                f"cannot write {path}: {failure}. The earlier files are intact; make room and add --resume."
            ) from None
