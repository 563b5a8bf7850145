"""One GAMG hierarchy for all terms."""

from petsc4py import PETSc

from ..support.parallel import largest
from .jacobi import Jacobi
from .options import Options
from .pencil import AssembledPencil, Pencil, combine

# Unlike Chebyshev, SOR needs no eigenvalue estimate for each term.
DEFAULTS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "pc_gamg_use_sa_esteig": False,
}
#: Without links this weak, aggregates follow the lines. In 3D their levels are too dense to pay.
WEAK = 0.05
#: K_ii M_ii^(2/d - 1) is 4 on squares and 8 on cubes. It grows with anisotropy and with contrast.
SHAPE_REGULAR = 12.0


def _is_shape_regular(pencil: Pencil) -> bool:
    """Return whether the diagonals show linear elements, shape-regular cells and no contrast."""
    operator = pencil.operator
    if pencil.space.ufl_element() != operator.V.ufl_element() or operator.degree > 1:
        return False
    shapes = pencil.stiffness_diagonal * pencil.mass_diagonal ** (2 / operator.dim - 1)
    return largest(pencil.comm, shapes[~pencil.fixed]) < SHAPE_REGULAR * operator.diffusion.least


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


class Multigrid(Jacobi):
    """GAMG's hierarchy for K, with M taken down through its interpolations.

    A term's hierarchy is then c M + b K, level by level. One that is ``lined`` works beside a
    smoother of lines.
    """

    def __init__(self, pencil: AssembledPencil, options: Options, lined: bool = False) -> None:
        super().__init__(pencil)
        self.options = options
        self.matrix = pencil.combination(0, 1)
        self.pc = self.own(PETSc.PC().create(comm=pencil.comm))
        self.pc.setOptionsPrefix(options.prefix)
        self.pc.setOperators(self.matrix)
        self.uniform = not options.given and _is_shape_regular(pencil)
        options.defaults |= DEFAULTS
        options.defaults["pc_gamg_threshold"] = WEAK if lined and pencil.operator.dim == 2 else -1
        with options.inserted():
            self.pc.setFromOptions()
        self._levels: list[tuple[PETSc.Mat, ...]] = []
        self._built = False

    @PETSc.Log.EventDecorator("firefrac.setup")
    def build(self) -> None:
        """Set the hierarchy up, unless that is done."""
        if self._built:
            return
        self._built = True
        self.pencil.combination(0, 1)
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
            mass = (self._levels[-1][1] if self._levels else self.pencil.assembled().mass).ptap(
                interpolation
            )
            self._levels.append(tuple(map(self.own, (matrix, *_in_one_pattern(matrix, mass)))))
            for finished in (smoother, interpolation, mass):
                finished.destroy()

    def select(self, c: float, b: float) -> PETSc.Mat:
        if not self.suffices(c, b):
            self.build()
            for matrix, mass, stiffness in self._levels:
                combine(matrix, c, mass, b, stiffness)
        return super().select(c, b)

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        if self.alone:
            super().apply(residual, correction)
        else:
            self.pc.apply(residual, correction)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.pc.view(viewer)
