"""Sharing terms among the members of an ensemble."""

import os
from typing import TypeVar

import numpy as np
from firedrake import Ensemble, MeshGeometry
from mpi4py import MPI

from ..meshes.cells import nodal_values
from ..support.parallel import anywhere

T = TypeVar("T")

# With threads, PT-Scotch partitions one mesh differently each time, and so on each member.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")


class Members:
    """The members of an ensemble, or one alone.

    Attributes
    ----------
    across
        The communicator of the ranks that hold the same part of the mesh.
    world
        The communicator of all ranks of all members.
    """

    def __init__(self, mesh: MeshGeometry, ensemble: Ensemble | None = None) -> None:
        self.across, self.world = MPI.COMM_SELF, mesh.comm
        if ensemble is None:
            return
        if not isinstance(ensemble, Ensemble):
            raise TypeError(
                f"ensemble must be a firedrake.Ensemble, not {type(ensemble).__name__}."
            )
        self.across, self.world = ensemble.ensemble_comm, ensemble.global_comm
        foreign = MPI.Comm.Compare(mesh.comm, ensemble.comm) not in (MPI.IDENT, MPI.CONGRUENT)
        if anywhere(self.world, foreign):
            raise ValueError("With an ensemble, make the mesh with comm=ensemble.comm.")
        self.require_same("mesh", nodal_values(mesh.coordinates))

    def require_same(self, what: str, values: np.ndarray) -> None:
        """Raise unless all members hold the same values."""
        if self.across.size > 1:
            first = self.across.bcast(values)
            close = 1e-9 * abs(first).max(initial=0)
            if anywhere(self.world, first.shape != values.shape or abs(first - values) > close):
                raise ValueError(
                    f"All members of ensemble must have the same {what}. For meshes to be "
                    "partitioned alike, import firefrac first and make them in the same order."
                )

    def agree(self, value: T) -> T:
        """Return the first member's value, so that rounding cannot set the members apart."""
        return self.across.bcast(value) if self.across.size > 1 else value

    def share(self, costs: np.ndarray) -> np.ndarray:
        """Return a member for each job: dearest first, each goes to the member with least to do."""
        takers, work = np.empty(len(costs), dtype=int), np.zeros(self.across.size)
        for job in np.argsort(-costs, kind="stable"):
            takers[job] = work.argmin()
            work[takers[job]] += costs[job]
        return self.agree(takers)
