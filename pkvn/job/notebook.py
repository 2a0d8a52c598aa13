"""What a run started from Python tells its caller: Python's own warnings, and progress if that is wanted."""

import warnings

from pkvn.errors import RunWarning, for_python
from pkvn.job.terminal import Terminal
from pkvn.solver.evolution import Evolution


class Notebook(Terminal):
    def __init__(self, shows_progress: bool) -> None:
        super().__init__()
        self._shows_progress = shows_progress
        self.raised: Warning | None = None
        """The first that a filter turned into an error. It waits for the end, as the other ranks do not see it."""

    def worded(self, message: str) -> str:
        return for_python(message)

    def progress(self, run: Evolution) -> None:
        if self._shows_progress:
            super().progress(run)

    def note(self, message: str) -> None:
        if self._shows_progress:
            super().note(self.worded(message))

    def warn(self, message: str) -> None:
        try:
            # With no registry, a second run of the same case warns again.
            warnings.warn_explicit(message, RunWarning, "pkvn.run", 0, "pkvn")
        except Warning as raised:
            self.raised = self.raised or raised
