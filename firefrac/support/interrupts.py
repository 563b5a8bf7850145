"""Ctrl-C, held back until all ranks can stop together.

Raised at once, it could come inside one of PETSc's callbacks, which leaves the solver locked, or on
one rank while the others wait for it.
"""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from mpi4py import MPI

from .parallel import anywhere


class _Deferral:
    """A signal handler that notes the first interrupt, and passes a second one on at once."""

    def __init__(self, handler: Callable[..., Any]) -> None:
        self.handler, self.pending = handler, False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.pending = not self.pending
        if not self.pending:
            self.handler(number, frame)


def poll(comm: MPI.Comm) -> None:
    """Deliver on all ranks an interrupt that any has held back."""
    deferral = signal.getsignal(signal.SIGINT)
    if not anywhere(comm, isinstance(deferral, _Deferral) and deferral.pending):
        return
    if not isinstance(deferral, _Deferral):  # this rank ignores them, but cannot go on alone
        raise KeyboardInterrupt
    deferral.pending = False
    deferral.handler(signal.SIGINT, None)


@contextmanager
def deferred(comm: MPI.Comm) -> Iterator[None]:
    """Hold interrupts back until the next :func:`poll`, or the end of the block."""
    handler = signal.getsignal(signal.SIGINT)
    main = threading.current_thread() is threading.main_thread()
    if not (main and callable(handler)) or isinstance(handler, _Deferral):
        yield
        poll(comm)
        return
    deferral = _Deferral(handler)
    signal.signal(signal.SIGINT, deferral)
    try:
        yield
        poll(comm)
    finally:
        signal.signal(signal.SIGINT, handler)
        if deferral.pending and comm.size == 1:
            handler(signal.SIGINT, None)
