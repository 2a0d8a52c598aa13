"""What the library says as it works. It all goes to the logger "pkvn", which is silent unless someone listens."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

logger = logging.getLogger("pkvn")
logger.addHandler(logging.NullHandler())


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm  # which keeps a progress bar below the lines

        with suppress(OSError):  # a closed pipe or a full log must not end the run
            tqdm.write("warning: " * (record.levelno >= logging.WARNING) + record.getMessage(), file=sys.stderr)
            sys.stderr.flush()


@contextmanager
def on_console(with_warnings: bool = True) -> Iterator[None]:
    """Show the messages on standard error, and nowhere else, within this block."""
    console, before = _Console(), (logger.level, logger.propagate)
    console.addFilter(lambda record: with_warnings or record.levelno < logging.WARNING)
    logger.addHandler(console)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(console)
        logger.setLevel(before[0])
        logger.propagate = before[1]


def is_on_console() -> bool:
    return any(isinstance(handler, _Console) for handler in logger.handlers)


def note(comm: Any, message: str) -> None:
    """Say something once for all the ranks."""
    if comm.rank == 0:
        logger.info(message)
