"""Collective decisions, so that all ranks take the same branch."""

import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc


def total(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the sum of all ranks' values."""
    return comm.allreduce(float(np.sum(values)))


def largest(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the largest of all ranks' values, or minus infinity if there are none."""
    return comm.allreduce(float(np.max(values, initial=-np.inf)), op=MPI.MAX)


def smallest(comm: MPI.Comm, values: np.ndarray | float) -> float:
    """Return the smallest of all ranks' values, or infinity if there are none."""
    return comm.allreduce(float(np.min(values, initial=np.inf)), op=MPI.MIN)


def anywhere(comm: MPI.Comm, flags: np.ndarray | np.bool_ | bool) -> bool:
    """Return whether any flag is set on any rank."""
    return comm.allreduce(bool(np.any(flags)), op=MPI.LOR)


def summed(comm: MPI.Comm, values: np.ndarray) -> np.ndarray:
    """Return the entrywise sum of all ranks' arrays."""
    result = np.array(values, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


@contextmanager
def raising_together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks what the body raises on any. It must not raise between collectives."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    failures = [error for error in comm.allgather(_portable(failure)) if error is not None]
    if failures:
        raise failure or failures[0]


def _portable(error: Exception | None) -> Exception | None:
    """Return an error, or a stand-in if it cannot be sent to other ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {error!r}")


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


def memory_per_rank(comm: MPI.Comm) -> float:
    """Return the least number of bytes that any rank has, if a node's ranks share its memory."""
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    # Containers and batch jobs are given less, by the control group or one of its parents.
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (folder / "memory.max", "memory" / folder / "memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        memory = min(memory, float(("/sys/fs/cgroup" / file).read_text()))
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    sharing = node.size
    node.Free()
    return smallest(comm, memory / sharing)
