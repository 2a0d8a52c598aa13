"""Hands a run's records, marginals and psi to the writer, and times that. Every method is collective."""

from pathlib import Path
from time import perf_counter
from typing import Any

from pkvn.output.writer import Marginals, Writer
from pkvn.solver import projection
from pkvn.solver.evolution import Evolution
from pkvn.solver.marginals import marginal_bands
from pkvn.storage import files
from pkvn.storage.folder import RunFolder
from pkvn.storage.layout import marginal_name, nodes_name
from pkvn.storage.resume import StoredRun

_SLOW_DISK_BYTES_PER_SECOND = 100e6


class Recorder:
    def __init__(self, run: Evolution, errors: list[tuple[float, float]], path: Path, folder: RunFolder | None) -> None:
        """``errors`` are times and L2 errors. Whatever has joined that list is in the next file."""
        self._run, self._errors, self._errors_kept = run, errors, 0
        self._saved_step: int | None = None
        self.history_is_long = False
        self.frame_seconds = 0.0
        self.saving_seconds: float | None = None
        """What the last checkpoint took, if this leg has written one."""
        with self._timed():
            self.writer = Writer(run.problem, run.grid, path, folder)

    @property
    def is_saved(self) -> bool:
        return self._saved_step == self._run.steps

    @property
    def likely_saving_seconds(self) -> float:
        """Until a checkpoint has been timed, that of a slow disk."""
        return self.saving_seconds or 8 * self._run.grid.box.points / _SLOW_DISK_BYTES_PER_SECOND

    def begin(self, checkpoint: StoredRun | None) -> None:
        """Start the history from a checkpoint's, or else with the present."""
        if checkpoint:
            with self._timed():
                self.writer.restore(checkpoint.path, checkpoint.framed_at)
            self._saved_step, self._errors_kept = self._run.steps, len(checkpoint.errors)
        else:
            self.keep_step(with_frame=True)
        self.publish()

    def keep_step(self, with_frame: bool) -> None:
        with self._timed():
            self.writer.add_record(self._run.record)
            if with_frame:
                self.writer.add_frame(self._run.record.time, self._marginals())

    def publish(self) -> None:
        with self._timed():
            self._keep_errors()
            self.writer.write_result(self._run.record.time, self._marginals())

    def save_checkpoint(self) -> None:
        """Unless this step has one."""
        if not self.is_saved:
            began = perf_counter()
            with self._timed():
                self._keep_errors()
                self.history_is_long = self.writer.write_checkpoint(self._run.steps, self._run.psi.array_r)
            self._saved_step, self.saving_seconds = self._run.steps, perf_counter() - began

    def save_state(self) -> None:
        with self._timed():
            self.writer.write_state(files.STATE, self._run.psi.array_r)

    def close(self) -> None:
        """Local."""
        self.writer.close()

    def _keep_errors(self) -> None:
        self.writer.add_errors(self._errors[self._errors_kept :])
        self._errors_kept = len(self._errors)

    def _marginals(self) -> Marginals:
        run, began = self._run, perf_counter()
        grid, psi, names, wanted = run.grid, run.psi.array_r, run.problem.field.names, run.problem.marginals
        if pose := run.frames.now:
            for modes, nodes, density in projection.marginals(grid, psi, pose, wanted):
                if len(modes) == 1:
                    yield nodes_name(names[modes[0]]), nodes[0]
                yield marginal_name([names[j] for j in modes]), density
        else:
            for modes, band in marginal_bands(grid, psi, wanted):
                yield marginal_name([names[j] for j in modes]), band
        self.frame_seconds = perf_counter() - began

    def _timed(self) -> Any:
        return self._run.watch("output", self._run.stages["Output"])
