"""Which solver a pencil gets."""

from typing import Any

from firedrake import FunctionSpace

from ..data.elliptic import EllipticOperator
from ..meshes.cells import cell_count, cells_per_column, degree_of, is_simplicial
from ..support.ownership import Owner
from .backend import Backend
from .cg import MeasuredCG
from .configured import ConfiguredKSP, ConfiguredVariational
from .factorisations import capacity
from .lines import anisotropy_is_widespread, needs_lines
from .multigrid import Multigrid
from .options import Options
from .pencil import AssembledPencil, Pencil
from .reusing import THOROUGH, Reusing
from .two_level import TwoLevel

#: Up to this many cells, by dimension, factorising is the quickest way to solve.
FEW_CELLS = {1: 1_000_000, 2: 2_000, 3: 400}
#: And up to this many triangles, if they are anisotropic or of this degree: multigrid is slow then.
MANY_TRIANGLES, HIGH_DEGREE = 200_000, 3
#: And up to this many dofs, for a space that is too much richer for two levels to serve well.
FEW_RICHER_DOFS = {1: 50_000, 2: 30_000, 3: 10_000}
#: So many factorisations have to fit in memory, or they would drive each other out.
MOST_RUNGS = 12


def factorising_pays(operator: EllipticOperator, space: Any) -> bool:
    """Return whether a few factorisations should solve a space's terms sooner than iterations.

    A factorisation's cost for each dof grows with the number of cells, and a step's does not.
    """
    mesh, dim, degree = operator.mesh, operator.dim, degree_of(space)
    cells = cell_count(mesh) * cells_per_column(mesh)
    pays = cells <= FEW_CELLS[dim]
    if degree > operator.degree + 1:
        pays |= space.dim() <= FEW_RICHER_DOFS[dim]
    elif degree == operator.degree and dim == 2 and is_simplicial(mesh) and cells <= MANY_TRIANGLES:
        alone = operator.comm.size == 1  # as MUMPS's substitutions are slow
        pays |= degree >= HIGH_DEGREE or (alone and anisotropy_is_widespread(operator))
    return pays and capacity(space) >= MOST_RUNGS


def default_solver(
    pencil: AssembledPencil, options: Options, memory: float | None = None
) -> MeasuredCG:
    """Return CG with factorisations if those pay, or else with multigrid unless that stalls.

    On anisotropic cells, multigrid takes the linear functions, and a smoother of lines the rest.
    With options of the user's, or ``memory`` for factorisations to reuse, multigrid comes first.
    """
    operator, degree = pencil.operator, pencil.space.ufl_element().degree()
    if memory is None and not options.given and factorising_pays(operator, pencil.space):
        return MeasuredCG(pencil, None, options)
    if pencil.space.ufl_element().family() != "Lagrange" or not needs_lines(operator, degree):
        return MeasuredCG(pencil, Multigrid(pencil, options), options, memory)
    linear = pencil
    if degree > 1:
        linear = AssembledPencil(operator, FunctionSpace(operator.mesh, "CG", 1))
    coarse = MeasuredCG(linear, Multigrid(linear, options, lined=True), options, memory)
    solver = MeasuredCG(pencil, TwoLevel(pencil, coarse), options, memory)
    # They outlive a fall back on factorisations, since a richer space's solver may be using them.
    for part in (coarse,) if linear is pencil else (linear, coarse):
        solver.own(part)
    return solver


def richer_solver(pencil: Pencil, lower: MeasuredCG, options: Options) -> MeasuredCG:
    """Return CG for a space of higher degree, which builds on the solver of a lower one."""
    if isinstance(lower.preconditioner, TwoLevel):  # whose lines would only repeat these
        lower = lower.preconditioner.coarse
    return MeasuredCG(pencil, TwoLevel(pencil, lower), options)


class Backends(Owner):
    """A pencil's solvers, each made when it is first needed.

    Parameters
    ----------
    pencil, options
        What to solve, and the user's options.
    memory
        If many right-hand sides will come, the bytes on each rank that factorisations may take.

    Attributes
    ----------
    chosen
        The solver that the options ask for.
    """

    def __init__(self, pencil: AssembledPencil, options: Options, memory: float | None) -> None:
        super().__init__()
        self.pencil = pencil
        self._default: MeasuredCG | None = None
        plain = options["pc_type"] == "gamg" and options["ksp_type"] == "cg"
        self.chosen: Backend
        if not plain or options.sets_accuracy:
            kind = ConfiguredVariational if options.needs_forms else ConfiguredKSP
            self.chosen = self.own(kind(pencil, options, self.default))
        elif memory is None:
            self.chosen = self._default = self.own(default_solver(pencil, options))
            if options.given:
                self._default.preconditioner.select(0, 1)  # which shows at once if one is wrong
        else:
            options.defaults |= THOROUGH if pencil.operator.dim < 3 else {}
            self._default = self.own(default_solver(pencil, options, memory))
            self.chosen = self.own(Reusing(self._default))

    def default(self) -> MeasuredCG:
        """Return the solver that measures its error."""
        if self._default is None:
            self._default = self.own(default_solver(self.pencil, Options(None, "firefrac_check_")))
        return self._default
