"""Writing the functions of one Lagrange space in another on the same mesh."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..meshes import reference
from ..support.ownership import Owner
from .pencil import Pencil


def embedding_matrix(V: Any, W: Any) -> PETSc.Mat:
    """Return the matrix that writes a function of one Lagrange space in one that holds it.

    Firedrake's ``interpolate`` of a trial function gives the same. But it stores the zeros too, so
    from P1 to P2 on triangles it has 2.7 times the entries, and takes 3 to 5 times as long to make.
    """
    dim = V.mesh().topological_dimension
    points = reference.lattice(reference.vertices(dim), W.ufl_element().degree())
    local = np.linalg.solve(*(reference.tabulate(space.ufl_element(), points) for space in (W, V)))
    # Any cell of a node gives the same row.
    places = np.empty(W.node_set.total_size, dtype=np.int64)
    places[W.cell_node_list.ravel()] = np.arange(W.cell_node_list.size)
    cells, nodes = np.divmod(places[: W.node_set.size], len(local))
    # Rows are filled from a table of each local node's entries, which are few.
    kept = np.abs(local) > 1e-12
    counts, (_, sources) = kept.sum(axis=1), np.nonzero(kept)
    starts = np.append(0, np.cumsum(counts[nodes])).astype(PETSc.IntType)
    firsts = (np.cumsum(counts) - counts)[nodes] - starts[:-1]
    entries = np.repeat(firsts, counts[nodes]) + np.arange(starts[-1])
    places = np.repeat(cells * local.shape[1], counts[nodes]) + sources[entries]
    columns = V.dof_dset.lgmap.indices[V.cell_node_list.ravel()[places]]
    sizes = (W.node_set.size, W.dim()), (V.node_set.size, V.dim())
    return PETSc.Mat().createAIJ(
        sizes, csr=(starts, columns, local[kept][entries]), comm=V.mesh().comm
    )


class Prolongation(Owner):
    """Writes the vectors of one pencil as those of another, of the same or a higher degree."""

    def __init__(self, coarse: Pencil, fine: Pencil) -> None:
        super().__init__()
        self.coarse, self.fine = coarse, fine
        self.matrix = self.own(embedding_matrix(coarse.space, fine.space))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        result = np.empty(len(self.fine.fixed))
        with self.coarse.vectors(x) as (source,), self.fine.vectors(result) as (target,):
            self.matrix.mult(source, target)
        return result

    def transposed(self, load: np.ndarray) -> np.ndarray:
        """Return the coarse pencil's part of a load for the fine one."""
        result = np.empty(len(self.coarse.fixed))
        with self.fine.vectors(load) as (source,), self.coarse.vectors(result) as (target,):
            self.matrix.multTranspose(source, target)
        return result
