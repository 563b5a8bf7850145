"""Messages, warnings and progress, shown by one rank."""

import io
import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, redirect_stderr
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI
from tqdm import tqdm

T = TypeVar("T")

#: Seconds before work counts as long enough to report on, on a terminal and in a file.
TERMINAL_DELAY, FILE_DELAY = 2.0, 30.0


class AccuracyWarning(UserWarning):
    """The result is less accurate than was asked for."""


class _UnlessConfigured(logging.Handler):
    """Prints to standard output, until the user gives the messages another place to go."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers and logger.handlers == [self]:
            print(record.getMessage(), flush=True)


logger = logging.getLogger("firefrac")
logger.addHandler(_UnlessConfigured())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def warn(comm: MPI.Comm, message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn on all ranks, so that warning filters act alike, but show the warning once."""
    frame, level = sys._getframe(), 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parents[1]):
        frame, level = frame.f_back, level + 1
    with redirect_stderr(io.StringIO()) if comm.rank else nullcontext():
        warnings.warn(message, category, stacklevel=level)


class Reporter:
    """Where one call's messages go: nowhere, except on the first rank of ``comm``."""

    def __init__(self, comm: MPI.Comm, verbose: bool = True) -> None:
        self.active = bool(verbose) and comm.rank == 0 and logger.isEnabledFor(logging.INFO)

    def line(self, message: str) -> None:
        """Log a line."""
        if self.active:
            logger.info(message)

    def progress(self, items: Sequence[T], title: str) -> Iterator[T]:
        """Yield the items. If that takes long, show a bar on a terminal, or else log lines."""
        if self.active and sys.stderr.isatty():
            yield from tqdm(items, desc=title, leave=False, delay=TERMINAL_DELAY)
            return
        last = time.monotonic()
        for done, item in enumerate(items, 1):
            yield item
            if time.monotonic() - last > FILE_DELAY:
                self.line(f"{title}: {done} of {len(items)}")
                last = time.monotonic()
