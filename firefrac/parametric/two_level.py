"""A preconditioner for a space of higher degree, which needs no matrix of that space."""

import numpy as np
from petsc4py import PETSc

from ..meshes import reference
from ..support.ownership import Owner
from .backend import Preconditioner
from .cg import MeasuredCG
from .multigrid import jacobi_understatement, mass_dominates
from .pencil import Pencil


def _prolongation(coarse: Pencil, fine: Pencil) -> PETSc.Mat:
    """Return the matrix that writes a function of one Lagrange space in a larger one."""
    V, W = coarse.space, fine.space
    points = reference.lattice(reference.vertices(coarse.operator.dim), W.ufl_element().degree())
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
        sizes, csr=(starts, columns, local[kept][entries]), comm=coarse.comm
    )


class Prolongation(Owner):
    """Writes the vectors of one pencil as those of another, of the same or a higher degree."""

    def __init__(self, coarse: Pencil, fine: Pencil) -> None:
        super().__init__()
        self.coarse, self.fine = coarse, fine
        self.matrix = self.own(_prolongation(coarse, fine))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        result = np.empty(len(self.fine.fixed))
        with self.coarse.vectors(x) as (source,), self.fine.vectors(result) as (target,):
            self.matrix.mult(source, target)
        return result


class Jacobi(Preconditioner):
    """The inverse of the diagonal."""

    def __init__(self, pencil: Pencil) -> None:
        super().__init__()
        self.pencil = pencil

    def select(self, c: float, b: float) -> PETSc.Mat:
        pencil = self.pencil
        self._jacobi = ~pencil.fixed / (c * pencil.mass_diagonal + b * pencil.stiffness_diagonal)
        return pencil.combination(c, b)

    def understatement(self, c: float, b: float) -> float | None:
        return (
            jacobi_understatement(self.pencil, c, b) if mass_dominates(self.pencil, c, b) else None
        )

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        np.multiply(self._jacobi, residual.array_r, out=correction.array)


class TwoLevel(Jacobi):
    """Jacobi, plus the preconditioner of a space of lower degree where the mass leaves it work."""

    def __init__(self, prolongation: Prolongation, coarse: MeasuredCG) -> None:
        super().__init__(prolongation.fine)
        self.prolongation, self.coarse = prolongation, coarse
        operator = self.pencil.operator  # the lower space has a probe of its own
        self.uniform = operator.diffusion.cellwise and not operator.geometry.any_flat
        self._residual = self.own(prolongation.matrix.createVecRight())
        self._correction = self.own(prolongation.matrix.createVecRight())

    def select(self, c: float, b: float) -> PETSc.Mat:
        self._alone = mass_dominates(self.pencil, c / 2, b)
        if not self._alone:
            self.coarse.preconditioner.select(c, b)
        return super().select(c, b)

    def understatement(self, c: float, b: float) -> float | None:
        return super().understatement(c, b) if mass_dominates(self.pencil, c / 2, b) else None

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        super().apply(residual, correction)
        if not self._alone:
            matrix, lower = self.prolongation.matrix, self.prolongation.coarse
            matrix.multTranspose(residual, self._residual)
            lower.admit(self._residual.array)
            self.coarse.preconditioner.apply(self._residual, self._correction)
            self._correction.array[lower.fixed] = 0
            matrix.multAdd(self._correction, correction, correction)
