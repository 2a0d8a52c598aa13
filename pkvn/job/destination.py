"""Where a job's results go, and its claim on that folder."""

from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from pkvn.runtime.failures import on_root, together
from pkvn.storage import resume
from pkvn.storage.folder import Place, RunFolder


@dataclass(frozen=True)
class Destination:
    out: Place | None
    """None for a new folder under runs/."""
    overwrite: bool = False
    resume: bool = False
    can_resume: bool = True


class ClaimedFolder(NamedTuple):
    folder: RunFolder | None
    """On rank 0."""
    out: Path | None
    """As it was given."""
    path: Path | None
    """In full, as the ranks' working folders can differ."""
    resumes: bool
    found: resume.FolderSurvey


NO_FOLDER = ClaimedFolder(None, None, None, False, resume.FolderSurvey([], {}, None))


def claim(wanted: Destination | None, name: str, comm: Any, cleanup: ExitStack) -> ClaimedFolder:
    if wanted is None:
        return NO_FOLDER
    folder = None
    with together(comm):
        if comm.rank == 0:
            folder = RunFolder(wanted.out, name, wanted.overwrite or wanted.resume, wanted.can_resume)
            cleanup.callback(folder.release)
    given, full = comm.bcast(folder and (folder.path, folder.path.absolute()))
    found = on_root(comm, lambda: resume.survey(full)) if wanted.resume else NO_FOLDER.found
    return ClaimedFolder(folder, given, full, wanted.resume, found)
