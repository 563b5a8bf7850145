"""Replacing a file so that a kill or a full disk leaves the old one whole.

A sealed file ends with a mark and the SHA-256 of all before it. HDF5 ignores those bytes.
"""

import errno
import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from mpi4py import MPI

from .parallel import raising_together

MARK = b"firefrac-sha256:"
SEAL_SIZE = len(MARK) + 32
#: With less free space than this after writing, some write may have failed without a word.
SPARE_BYTES = 1 << 16


def _seal(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    while size > 0 and (block := file.read(min(size, 1 << 24))):
        digest.update(block)
        size -= len(block)
    return MARK + digest.digest()


def is_whole(path: Path) -> bool:
    """Return whether a file is sealed, and unchanged since."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END) - SEAL_SIZE
        return size >= 0 and _seal(file, size) == file.read()


def draft_of(path: Path) -> Path:
    """Return the name under which a file's replacement is written."""
    return path.with_name(path.name + ".part")


def try_writing(path: Path, size: int) -> None:
    """Raise ``OSError`` unless a draft of a size can be written."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_of(path)
    try:
        with draft.open("wb") as file:
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            elif shutil.disk_usage(path.parent).free < size:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(draft))
    finally:
        draft.unlink(missing_ok=True)


def _commit(draft: Path, path: Path) -> None:
    with draft.open("r+b") as file:
        file.write(_seal(file, file.seek(0, os.SEEK_END)))
        file.flush()
        os.fsync(file.fileno())
    if shutil.disk_usage(path.parent).free < SPARE_BYTES:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(draft))
    os.replace(draft, path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


@contextmanager
def replacing(path: Path, size: int, comm: MPI.Comm) -> Iterator[Path]:
    """Yield a draft for all ranks to write, of at most ``size`` bytes. Then seal and rename it.

    The space is tried first, since parallel HDF5 does not recover from a failed write.
    """
    draft = draft_of(path)
    try:
        with raising_together(comm):
            if comm.rank == 0:
                try_writing(path, size + SPARE_BYTES)
        yield draft
        comm.barrier()
        with raising_together(comm):
            if comm.rank == 0:
                _commit(draft, path)
    finally:
        if comm.rank == 0 and draft.is_file():
            draft.unlink()
