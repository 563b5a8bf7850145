"""Collective decisions, so that all ranks take the same branch."""

import os
import pickle
import sys
import time
import traceback
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import TracebackType

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

#: Seconds for which a rank whose user code has failed waits for the others to come back from it.
PATIENCE = 20.0


def total(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the sum of all ranks' values."""
    return comm.allreduce(float(np.add.reduce(values, axis=None)))


def largest(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the largest of all ranks' values, or minus infinity if there are none."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), op=MPI.MAX)


def smallest(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the smallest of all ranks' values, or infinity if there are none."""
    return comm.allreduce(float(np.min(values, initial=np.inf)), op=MPI.MIN)


def anywhere(comm: MPI.Comm, flags: np.ndarray | np.bool_ | bool) -> bool:
    """Return whether any flag is set on any rank."""
    return comm.allreduce(bool(np.any(flags)), op=MPI.LOR)


def before(comm: MPI.Comm, count: int) -> int:
    """Return the sum of the lower ranks' counts."""
    return sum(comm.allgather(count)[: comm.rank])


def summed(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Return the entrywise sum of all ranks' arrays."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def require_same(comm: MPI.Comm, name: str, array: np.ndarray) -> None:
    """Raise unless an argument, as an array, is the same on all ranks."""
    if len(set(comm.allgather((array.shape, zlib.crc32((array + 0.0).tobytes()))))) > 1:
        raise ValueError(f"{name} differs between the ranks: give each the whole of it.")


@contextmanager
def raising_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the body raises on any. It must not raise between collectives."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if (first := _first_failure(comm, failure)) is not None:
        raise first if failure is None else failure


def running_user_code(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Return a context that raises on all ranks whatever its body raises on any.

    Unlike in :func:`raising_together`, the body may fail between collectives of its own. That
    leaves other ranks inside one for ever, where no error can reach them. So a rank that has
    failed waits for :data:`PATIENCE` seconds, then prints its traceback and aborts the job. Ranks
    that have not failed wait without limit.
    """
    return _UserCode(comm)


class _UserCode(AbstractContextManager[None]):
    """No generator, since that would turn another rank's ``StopIteration`` into another error."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm

    def __enter__(self) -> None:
        # On the user's communicator, our collectives could pair up with those of the body.
        self.own = self.comm.Dup()

    def __exit__(
        self, kind: type | None, failure: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            all_back = self.own.Ibarrier()
            if failure is None:
                all_back.Wait()
            else:
                self._wait_or_abort(all_back, failure)
            first = _first_failure(self.own, failure)
        finally:
            self.own.Free()
        if failure is None and first is not None:
            raise first

    def _wait_or_abort(self, all_back: MPI.Request, failure: BaseException) -> None:
        # Higher ranks wait a little longer, so that of several tracebacks only one is printed.
        deadline = time.monotonic() + PATIENCE + min(self.own.rank, 5)
        while not all_back.Test():
            if time.monotonic() > deadline:
                try:
                    traceback.print_exception(failure)
                    print(
                        f"firefrac aborts the job: rank {self.own.rank} raised the error above, "
                        f"and {PATIENCE:g} s later others have not come back from the same code. "
                        "They probably wait for it in a collective call.",
                        file=sys.stderr,
                        flush=True,
                    )
                    sys.stdout.flush()
                finally:
                    MPI.COMM_WORLD.Abort(1)
            time.sleep(0.005)


def _first_failure(comm: MPI.Comm, failure: BaseException | None) -> BaseException | None:
    """Return a copy of the lowest failed rank's error, or a stand-in if it cannot be sent."""
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return None
    pickled, text = b"", ""
    if comm.rank == first:
        text = "".join(traceback.format_exception_only(failure)).strip()
        with suppress(Exception):
            pickled = pickle.dumps(failure)
    pickled, text = comm.bcast((pickled, text), root=first)
    try:
        return pickle.loads(pickled)
    except Exception:
        return RuntimeError(f"Another rank raised {text}")


def ensure_clean_exit(comm: MPI.Comm) -> None:
    """Keep PETSc's copy of the world communicator until the end, if ``comm`` has all its ranks.

    ``PetscFinalize`` reduces over that copy on the ranks that still have it. Ranks collect garbage
    at different times, so some could have lost it with their last object, and the rest would hang.
    """
    if comm.size == PETSc.COMM_WORLD.size > 1:
        _lasting_object()


@cache
def _lasting_object() -> PETSc.Vec:
    return PETSc.Vec().create(comm=PETSc.COMM_WORLD)


#: Keys this close are a tie. Those of symmetric cells differ only by what the solvers left.
TIE = 1e-4


def highest_threshold(comm: MPI.Comm, keys: np.ndarray, weights: np.ndarray, goal: float) -> float:
    """Return the highest key such that the weights of all keys at or above it reach ``goal``.

    Keys and weights are not negative. Ranks exchange only sums, in about ten reductions.
    """
    order = np.argsort(keys)
    # Such doubles are ordered as their bits are.
    bits = (keys[order] + 0.0).view(np.int64)
    tails = np.append(np.cumsum(weights[order][::-1])[::-1], 0)
    low, high = 0, int(np.array(np.inf).view(np.int64))
    while high - low > 1:
        trials = sorted({low + (high - low) * i // 64 for i in range(64)})
        reached = int(np.sum(summed(comm, tails[np.searchsorted(bits, trials[1:])]) >= goal))
        low, high = trials[reached], (*trials, high)[reached + 1]
    return float(np.array(low).view(float))


@cache
def _node_memory() -> float:
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    # Containers and batch jobs are given less, by the control group or one of its parents.
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        memory = min(memory, float(("/sys/fs/cgroup" / file).read_text()))
    return memory


def memory_per_rank(comm: MPI.Comm) -> float:
    """Return the least number of bytes that any rank has, if a node's ranks share its memory."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharing = node.size
    node.Free()
    return smallest(comm, _node_memory() / sharing)
