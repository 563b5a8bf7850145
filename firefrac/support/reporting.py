"""Messages, warnings and progress, shown by one rank."""

import contextlib
import inspect
import io
import logging
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, redirect_stderr
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI
from tqdm import tqdm

from . import internals

T = TypeVar("T")

#: Seconds before work counts as long enough to report on, on a terminal and in a file.
TERMINAL_DELAY, FILE_DELAY = 2.0, 30.0
#: Seconds in the C compiler before a call says so. Generating the code takes as long again.
COMPILER_DELAY = 1.0

logger = logging.getLogger("firefrac")


class AccuracyWarning(UserWarning):
    """The result is less accurate than was asked for."""


def _wants_lines() -> bool:
    """Return whether the user's configuration of logging, if there is any, lets lines through."""
    if logger.disabled or logger.manager.disable >= logging.INFO:
        return False
    if logger.level != logging.NOTSET:
        return logger.level <= logging.INFO
    if logger.handlers:  # which can be there for nothing but these lines
        return True
    # The root logger's level is WARNING from the start, so alone that is no wish for silence.
    return logger.getEffectiveLevel() <= (logging.INFO if logger.hasHandlers() else logging.WARNING)


def _say(message: str, level: int) -> None:
    """Give a message to the user's handlers, or print it if there are none."""
    record = logger.makeRecord(logger.name, level, __file__, 0, message, (), None)
    if not logger.hasHandlers():
        if logger.filter(record):
            print(record.getMessage(), flush=True)
    elif level >= logging.INFO or logger.isEnabledFor(level):
        logger.handle(record)


def warn(comm: MPI.Comm, message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Warn on all ranks, so that warning filters act alike, but show the warning once."""
    frame, level = inspect.currentframe(), 1
    # The user's line is the first outside the package and its decorators.
    inside = Path(__file__).parents[1], Path(contextlib.__file__)
    while (
        frame and frame.f_back and any(map(Path(frame.f_code.co_filename).is_relative_to, inside))
    ):
        frame, level = frame.f_back, level + 1
    with redirect_stderr(io.StringIO()) if comm.rank else nullcontext():
        warnings.warn(message, category, stacklevel=level)


class Reporter:
    """Where one call's messages go: nowhere, except on the first rank of ``comm``."""

    def __init__(self, comm: MPI.Comm, verbose: bool = True) -> None:
        self.active = bool(verbose) and comm.rank == 0 and _wants_lines()

    def line(self, message: str) -> None:
        """Log a line."""
        if self.active:
            _say(message, logging.INFO)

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


class CompilerWatch(logging.Filter):
    """Times the compiler by PyOP2's messages, and hides those below the level ``shown``."""

    #: Whether this process has said that it compiles.
    announced = False

    def __init__(self, shown: int) -> None:
        super().__init__()
        self.shown, self.start, self.seconds = shown, time.monotonic(), 0.0

    def filter(self, record: logging.LogRecord) -> bool:
        message = str(record.msg).strip()
        if message == internals.COMPILER_STARTS:
            self.start = time.monotonic()
        elif message == internals.COMPILER_ENDS:
            self.seconds += time.monotonic() - self.start
            if self.seconds >= COMPILER_DELAY and not CompilerWatch.announced:
                CompilerWatch.announced = True
                # A log at the level INFO is the same whatever the caches hold.
                _say("Compiling kernels. Later runs will find them cached.", logging.DEBUG)
        return record.levelno >= self.shown


@contextmanager
def announcing_compilation(comm: MPI.Comm, verbose: bool = True) -> Iterator[None]:
    """Say that kernels are being compiled, if the body spends long on that.

    The first rank of ``comm`` says it, once in a process. Uses can be nested.
    """
    source = logging.getLogger(internals.COMPILER_LOGGER)
    watched = any(isinstance(item, CompilerWatch) for item in source.filters)
    if watched or CompilerWatch.announced or not Reporter(comm, verbose).active:
        yield
        return
    level, watch = source.level, CompilerWatch(source.getEffectiveLevel())
    lowered = min(watch.shown, logging.INFO)
    source.addFilter(watch)
    source.setLevel(lowered)
    try:
        yield
    finally:
        source.removeFilter(watch)
        if source.level == lowered:  # or else a callback has set its own
            source.setLevel(level)
