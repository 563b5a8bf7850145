"""Which solver a pencil gets."""

from firedrake import FunctionSpace

from ..support.ownership import Owner
from .backend import Backend
from .cg import MeasuredCG
from .configured import ConfiguredKSP, ConfiguredVariational
from .lines import needs_lines
from .multigrid import Multigrid
from .options import Options
from .pencil import AssembledPencil, Pencil
from .reusing import THOROUGH, Reusing
from .two_level import TwoLevel


def default_solver(
    pencil: AssembledPencil, options: Options, memory: float | None = None
) -> MeasuredCG:
    """Return CG with multigrid, which factorises instead if that stalls.

    On anisotropic cells, multigrid takes the linear functions, and a smoother of lines the rest.
    """
    operator, degree = pencil.operator, pencil.space.ufl_element().degree()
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
            self._default.preconditioner.select(0, 1)  # which shows at once if an option is wrong
        else:
            options.defaults |= THOROUGH if pencil.operator.dim < 3 else {}
            self._default = self.own(default_solver(pencil, options, memory))
            self.chosen = self.own(Reusing(self._default))

    def default(self) -> MeasuredCG:
        """Return the solver that measures its error."""
        if self._default is None:
            self._default = self.own(default_solver(self.pencil, Options(None, "firefrac_check_")))
        return self._default
