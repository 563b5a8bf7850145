"""Short names for the files that MPI-IO opens.

Open MPI copies a file's name and a suffix into 256 bytes, and aborts the process if they overflow.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from firedrake import CheckpointFile
from mpi4py import MPI

from .parallel import raising_together

#: The most bytes in a path that MPI-IO is given.
LONGEST = 200


def _fits(path: str | Path, spare: int = 0) -> bool:
    return len(os.fsencode(path)) + spare <= LONGEST


@contextmanager
def _short_path(path: Path) -> Iterator[Path]:
    """Yield ``path`` if it is short, or else a way to it through a link that is this rank's own.

    A relative path would need a change of the working folder, which all threads share.
    """
    if _fits(path):
        yield path
        return
    parent = tempfile.gettempdir()
    with tempfile.TemporaryDirectory(dir=parent if _fits(parent, 100) else "/tmp") as folder:
        link = Path(folder) / "link"
        # Ranks on several nodes share a lock file beside the name that they are given.
        through_folder = _fits(link / path.name)
        link.symlink_to(path.absolute().parent if through_folder else path.absolute())
        yield link / path.name if through_folder else link


@contextmanager
def checkpoint_file(path: Path, mode: str, comm: MPI.Comm) -> Iterator[CheckpointFile]:
    """Open a Firedrake ``CheckpointFile``, however long its path is."""
    with ExitStack() as stack:
        with raising_together(comm):
            name = stack.enter_context(_short_path(path))
        yield stack.enter_context(CheckpointFile(str(name), mode, comm=comm))
