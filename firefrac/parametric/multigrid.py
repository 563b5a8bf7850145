"""One GAMG hierarchy for all terms."""

from typing import Any

from petsc4py import PETSc

from .backend import ErrorControlledCG
from .options import Options
from .pencil import AssembledPencil, Pencil, combine

# Unlike Chebyshev, SOR needs no eigenvalue estimate for each term.
DEFAULTS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "pc_gamg_use_sa_esteig": False,
}


def mass_dominates(pencil: Pencil, c: Any, b: Any) -> Any:
    """Return whether Jacobi is enough for c M + b K."""
    return b * pencil.ratio < 10 * c


def _in_one_pattern(matrix: PETSc.Mat, mass: PETSc.Mat) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Widen ``matrix``, which holds K, to take M too. Return copies of M and K in that pattern.

    In parallel, PETSc makes a new matrix for every sum whose patterns it is not told are the same.
    """
    stiffness = matrix.duplicate(copy=True)
    matrix.axpy(1, mass, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    copies = matrix.duplicate(), matrix.duplicate()
    for copy, source in zip(copies, (mass, stiffness)):
        copy.axpy(1, source, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    stiffness.destroy()
    return copies


class Multigrid:
    """GAMG's hierarchy for K, with M taken down through its interpolations.

    A term's hierarchy is then c M + b K, level by level.
    """

    def __init__(self, pencil: AssembledPencil, options: Options) -> None:
        self.pencil, self.options = pencil, options
        self.matrix = pencil.stiffness.duplicate(copy=True)
        self.pc = PETSc.PC().create(comm=pencil.comm)
        self.pc.setOptionsPrefix(options.prefix)
        self.pc.setOperators(self.matrix)
        options.defaults |= DEFAULTS
        with options.inserted():
            self.pc.setFromOptions()
        self._levels = [(self.matrix, pencil.mass, pencil.stiffness)]
        self._inverse_diagonal = self.matrix.createVecRight()
        self._jacobi = self._built = False

    @PETSc.Log.EventDecorator("firefrac.setup")
    def build(self) -> None:
        """Set the hierarchy up, unless that is done."""
        if self._built:
            return
        self._built = True
        self.pencil.stiffness.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        with self.options.inserted():
            self.pc.setUp()
        # GAMG must not start again when its matrices change. Its smoothers still notice.
        self.pc.setReusePreconditioner(True)
        for level in reversed(range(self.pc.getMGLevels() - 1)):
            smoother, interpolation = (
                self.pc.getMGSmoother(level),
                self.pc.getMGInterpolation(level + 1),
            )
            matrix = smoother.getOperators()[0]
            mass = self._levels[-1][1].ptap(interpolation)
            self._levels.append((matrix, *_in_one_pattern(matrix, mass)))
            for finished in (smoother, interpolation, mass):
                finished.destroy()

    def select(self, c: float, b: float) -> PETSc.Mat:
        """Become a preconditioner of c M + b K, and return that matrix."""
        self._jacobi = mass_dominates(self.pencil, c, b)
        if not self._jacobi:
            self.build()
        for matrix, mass, stiffness in self._levels[: 1 if self._jacobi else None]:
            combine(matrix, c, mass, b, stiffness)
        if self._jacobi:
            self.matrix.getDiagonal(self._inverse_diagonal)
            self._inverse_diagonal.reciprocal()
        return self.matrix

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the preconditioner."""
        if self._jacobi:
            correction.pointwiseMult(self._inverse_diagonal, residual)
        else:
            self.pc.apply(residual, correction)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        coarse = [matrix for level in self._levels[1:] for matrix in level]
        for item in (self.pc, self.matrix, self._inverse_diagonal, *coarse):
            item.destroy()


class MultigridCG(ErrorControlledCG):
    """The default solver."""

    def __init__(self, pencil: AssembledPencil, options: Options) -> None:
        super().__init__(pencil, options)
        self.multigrid = Multigrid(pencil, options)

    def select(self, c: float, b: float) -> PETSc.Mat:
        return self.multigrid.select(c, b)

    def precondition(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self.multigrid.apply(residual, correction)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.multigrid.pc.view(viewer)

    def destroy(self) -> None:
        super().destroy()
        self.multigrid.destroy()
