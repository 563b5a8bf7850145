"""A preconditioner that needs no matrix of its own space, and can cope with anisotropic cells."""

from petsc4py import PETSc

from .cg import MeasuredCG
from .jacobi import Jacobi, mass_dominates
from .lines import Lines, needs_lines
from .pencil import Pencil
from .prolongation import Prolongation


class TwoLevel(Jacobi):
    """A smoother, plus the preconditioner of a space of no higher degree.

    The smoother is the diagonal, or on anisotropic cells their lines.
    """

    def __init__(self, pencil: Pencil, coarse: MeasuredCG) -> None:
        super().__init__(pencil)
        self.prolongation, self.coarse = self.own(Prolongation(coarse.pencil, pencil)), coarse
        operator = pencil.operator  # the lower space has a probe of its own
        self.uniform = operator.diffusion.cellwise and not operator.geometry.any_anisotropic
        self._lines = None
        if needs_lines(operator, pencil.space.ufl_element().degree()):
            self._lines = self.own(Lines(pencil))
        self._residual = self.own(self.prolongation.matrix.createVecRight())
        self._correction = self.own(self.prolongation.matrix.createVecRight())

    def suffices(self, c: float, b: float) -> bool:
        return mass_dominates(self.pencil, c / 2, b)

    def select(self, c: float, b: float) -> PETSc.Mat:
        if not self.suffices(c, b):
            self.coarse.preconditioner.select(c, b)
            if self._lines is not None:
                self._lines.select(c, b)
        return super().select(c, b)

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        if self.alone or self._lines is None:
            super().apply(residual, correction)
        else:
            self._lines.apply(residual, correction)
        if not self.alone:
            matrix, lower = self.prolongation.matrix, self.prolongation.coarse
            matrix.multTranspose(residual, self._residual)
            lower.constrain(self._residual.array)
            self.coarse.preconditioner.apply(self._residual, self._correction)
            self._correction.array[lower.fixed_nodes] = 0
            matrix.multAdd(self._correction, correction, correction)

    def view(self, viewer: PETSc.Viewer) -> None:
        super().view(viewer)
        self.coarse.preconditioner.view(viewer)
