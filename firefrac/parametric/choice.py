"""Which solver a pencil gets."""

from ..support.ownership import Owner
from .backend import Backend
from .cg import MeasuredCG
from .configured import ConfiguredKSP, ConfiguredVariational
from .multigrid import Multigrid
from .options import Options
from .pencil import AssembledPencil
from .reusing import THOROUGH, Reusing


def default_solver(
    pencil: AssembledPencil, options: Options, memory: float | None = None
) -> MeasuredCG:
    """Return CG with multigrid, which factorises instead if that stalls."""
    return MeasuredCG(pencil, Multigrid(pencil, options), options, memory)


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
            multigrid = Multigrid(pencil, options)
            self.chosen = self._default = self.own(MeasuredCG(pencil, multigrid, options))
            multigrid.build()
        else:
            options.defaults |= THOROUGH if pencil.operator.dim < 3 else {}
            self._default = self.own(default_solver(pencil, options, memory))
            self.chosen = self.own(Reusing(self._default))

    def default(self) -> MeasuredCG:
        """Return the solver that measures its error."""
        if self._default is None:
            self._default = self.own(default_solver(self.pencil, Options(None, "firefrac_check_")))
        return self._default
