"""What a job tells whoever started it. Every rank keeps the warnings, for the summary, and rank 0 logs them."""

import warnings

from pkvn.errors import RunWarning, for_python
from pkvn.runtime.messages import logger


class JobLog:
    def __init__(self, speaks: bool = False) -> None:
        """``speaks`` is for rank 0 alone, and not for a run that is only a part of some other work."""
        self.speaks, self.warnings, self._said = speaks, list[RunWarning](), set[str]()

    def note(self, message: str) -> None:
        if self.speaks:
            logger.info(self._worded(message))

    def warn(self, *found: RunWarning) -> None:
        for each in found:
            self.warnings.append(warning := RunWarning(message := self._worded(str(each)), code=each.code))
            if self.speaks and message not in self._said:  # an earlier attempt may have said it
                self._said.add(message)
                self._issue(warning)

    def _worded(self, message: str) -> str:
        return message

    def _issue(self, warning: RunWarning) -> None:
        logger.warning(str(warning), extra={"code": warning.code})


class PythonLog(JobLog):
    """It names arguments in place of flags, and also issues the warnings as Python's own."""

    raised: Warning | None = None
    """The first that a filter turned into an error. It waits for the end, as the other ranks do not see it."""

    def _worded(self, message: str) -> str:
        return for_python(message)

    def _issue(self, warning: RunWarning) -> None:
        super()._issue(warning)
        try:
            # With no registry, a second run of the same case warns again.
            warnings.warn_explicit(warning, RunWarning, "pkvn.run", 0, "pkvn")
        except Warning as raised:
            self.raised = self.raised or raised
