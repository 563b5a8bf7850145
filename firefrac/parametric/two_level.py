"""A solver for the space one degree up, which needs no matrix of that space."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..meshes import reference
from .backend import ErrorControlledCG
from .multigrid import Multigrid, mass_dominates
from .options import Options
from .pencil import MatrixFreePencil, Pencil


def prolongation(coarse: Pencil, fine: Pencil) -> PETSc.Mat:
    """Return the matrix that writes a function of one Lagrange space in a larger one."""
    V, W = coarse.space, fine.space
    points = reference.lattice(reference.vertices(coarse.operator.dim), W.ufl_element().degree())
    local = np.linalg.solve(*(reference.tabulate(space.ufl_element(), points) for space in (W, V)))
    # Any cell of a node gives the same row.
    places = np.empty(W.node_set.total_size, dtype=np.int64)
    places[W.cell_node_list.ravel()] = np.arange(W.cell_node_list.size)
    cells, nodes = np.divmod(places[: W.node_set.size], len(local))
    kept = (np.abs(local) > 1e-12)[nodes]
    starts = np.append(0, np.cumsum(kept.sum(axis=1))).astype(PETSc.IntType)
    columns = V.dof_dset.lgmap.indices[V.cell_node_list[cells][kept]]
    sizes = (W.node_set.size, W.dim()), (V.node_set.size, V.dim())
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns, local[nodes][kept]), comm=coarse.comm)


class _Product:
    """Lets PETSc multiply by c M + b K."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil, self.c, self.b = pencil, 0.0, 0.0

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.pencil.apply(self.c, self.b, x.array_r)


class TwoLevelCG(ErrorControlledCG):
    """CG with Jacobi, to which a V-cycle of a space of lower degree is added if there is one."""

    def __init__(self, pencil: MatrixFreePencil, multigrid: Multigrid | None = None) -> None:
        super().__init__(pencil, Options(None, "firefrac_enriched_"))
        self.multigrid, self._product = multigrid, _Product(pencil)
        size = (len(pencil.fixed), pencil.space.dim())
        self._matrix = PETSc.Mat().createPython((size, size), self._product, comm=pencil.comm)
        self._owned: list[Any] = [self._matrix]
        if multigrid:
            self._prolongation = prolongation(multigrid.pencil, pencil)
            self._residual, self._correction = multigrid.matrix.createVecs()
            self._owned += [self._prolongation, self._residual, self._correction]

    def prolong(self, x: np.ndarray) -> np.ndarray:
        """Return a vector of the lower space as one of this space."""
        self._correction.array[:] = x
        result = np.empty(len(self.pencil.fixed))
        with self.pencil.vectors(result) as (view,):
            self._prolongation.mult(self._correction, view)
        return result

    def select(self, c: float, b: float) -> PETSc.Mat:
        pencil = self.pencil
        self._product.c, self._product.b = c, b
        self._jacobi = ~pencil.fixed / (c * pencil.mass_diagonal + b * pencil.stiffness_diagonal)
        self._coarse = self.multigrid
        if self._coarse and mass_dominates(self._coarse.pencil, c / 10, b):
            self._coarse = None
        if self._coarse:
            self._coarse.select(c, b)
        return self._matrix

    def precondition(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        np.multiply(self._jacobi, residual.array_r, out=correction.array)
        if self._coarse:
            self._prolongation.multTranspose(residual, self._residual)
            self._coarse.pencil.admit(self._residual.array)
            self._coarse.apply(self._residual, self._correction)
            self._correction.array[self._coarse.pencil.fixed] = 0
            self._prolongation.multAdd(self._correction, correction, correction)

    def destroy(self) -> None:
        super().destroy()
        for item in self._owned:
            item.destroy()
