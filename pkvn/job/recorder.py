"""Hands a run's records, marginals and psi to the writer, and times that. Every method is collective."""

from pathlib import Path
from time import perf_counter
from typing import Any

from pkvn.accuracy.reference import Reference
from pkvn.job.singles import Singles
from pkvn.storage import files
from pkvn.storage.folder import RunFolder
from pkvn.storage.layout import marginal_name, nodes_name
from pkvn.storage.resume import StoredRun
from pkvn.storage.writer import Marginals, Writer

_SLOW_DISK_BYTES_PER_SECOND = 100e6


class Recorder:
    def __init__(
        self, reference: Reference, errors: list[tuple[float, float]], path: Path, folder: RunFolder | None
    ) -> None:
        """``errors`` are times and L2 errors. Whatever has joined that list is in the next file."""
        self._reference, run = reference, reference.run
        self._run, self._errors, self._errors_kept = run, errors, 0
        self._outcomes_kept = 0
        self.singles: Singles | None = None
        """Of the last marginals that were computed."""
        self._saved_step: int | None = None
        self.history_is_long = False
        self.snapshot_seconds = 0.0
        self.saving_seconds: float | None = None
        """What the last checkpoint took, if this job has written one."""
        with self._timed():
            self.writer = Writer(run.basis, path, folder)

    @property
    def is_saved(self) -> bool:
        return self._saved_step == self._run.steps

    @property
    def likely_saving_seconds(self) -> float:
        """Until a checkpoint has been timed, that of a slow disk."""
        return self.saving_seconds or 8 * self._run.basis.psi.getSize() / _SLOW_DISK_BYTES_PER_SECOND

    def begin(self, checkpoint: StoredRun | None) -> None:
        """Start the history from a checkpoint's, or else with the present."""
        if checkpoint:
            with self._timed():
                self.writer.restore(checkpoint.path, checkpoint.snapshot_time)
            self._saved_step, self._errors_kept = self._run.steps, len(checkpoint.errors)
            self._outcomes_kept = len(self._run.outcomes)
        else:
            self.keep_step(with_snapshot=True)
        self.publish()

    def keep_step(self, with_snapshot: bool) -> None:
        with self._timed():
            self.writer.add_record(self._run.record, self._run.ledger.sink_losses)
            self.writer.add_outcomes(self._run.outcomes[self._outcomes_kept :])
            self._outcomes_kept = len(self._run.outcomes)
            if with_snapshot:
                self.writer.add_snapshot(self._run.record.time, self._marginals())

    def publish(self) -> None:
        with self._timed():
            self._keep_errors()
            self.writer.write_result(self._run.record.time, self._marginals())

    def save_checkpoint(self) -> None:
        """Unless this step has one."""
        if not self.is_saved:
            self._reference.keep_up()
            began = perf_counter()
            with self._timed():
                self._keep_errors()
                self.history_is_long = self.writer.write_checkpoint(self._run.steps, self._reference.basis)
            self._saved_step, self.saving_seconds = self._run.steps, perf_counter() - began

    def save_state(self) -> None:
        with self._timed():
            self.writer.write_state(files.STATE)

    def close(self) -> None:
        """Local."""
        self.writer.close()

    def _keep_errors(self) -> None:
        self.writer.add_errors(self._errors[self._errors_kept :])
        self._errors_kept = len(self._errors)

    def _marginals(self) -> Marginals:
        run, began = self._run, perf_counter()
        self.singles = Singles(run)
        for modes, axis, density in self.singles.noting(run.basis.marginals(run.coordinates, run.problem.marginals)):
            variables = [run.problem.field.names[j] for j in modes]
            if len(modes) == 1:
                yield nodes_name(variables[0]), axis
            yield marginal_name(variables), density
        self.snapshot_seconds = perf_counter() - began

    def _timed(self) -> Any:
        return self._run.watch("output")
