"""The operator's inverse as a PETSc preconditioner."""

from typing import Any

import numpy as np
from firedrake import PCBase
from firedrake.dmhooks import get_appctx
from petsc4py import PETSc

from ..support.parallel import anywhere
from .fractional import BilinearForm, FractionalOperator
from .frozen import FrozenPower


class FractionalPC(PCBase):
    """The inverse of :meth:`FractionalOperator.matrix`, as a Python preconditioner.

    In a Firedrake solver, set ``"pc_type": "python"`` and ``"pc_python_type":
    "firefrac.FractionalPC"`` for a block on the operator's space, and pass
    ``appctx={"fractional_operator": operator}``, with ``"fractional_shift"`` if there is one. With
    petsc4py, use ``pc.setPythonContext(FractionalPC(operator, shift))``. If the preconditioner's
    matrix is ``operator.matrix(shift)``, the two options are enough.
    """

    def __init__(self, operator: FractionalOperator | None = None, shift: Any = 0) -> None:
        super().__init__()
        self._given = None if operator is None else (operator, shift)

    def _find(self, pc: PETSc.PC) -> tuple[FrozenPower, Any]:
        dm, matrix = pc.getDM(), pc.getOperators()[1]
        solver = get_appctx(dm) if dm.handle else None
        context = {} if solver is None else solver.appctx
        operator, shift = self._given or (
            context.get("fractional_operator"),
            context.get("fractional_shift", 0),
        )
        if isinstance(operator, FractionalOperator):
            return operator.power, shift
        form = matrix.getPythonContext() if matrix.getType() == "python" else None
        if operator is None and isinstance(form, BilinearForm):
            return form.power, form.shift
        raise TypeError(
            'FractionalPC needs appctx={"fractional_operator": a FractionalOperator}, or outside '
            "Firedrake's solvers pc.setPythonContext(FractionalPC(operator, shift))."
        )

    def initialize(self, pc: PETSc.PC) -> None:
        """Find the operator, and check that it fits the block."""
        power, shift = self._find(pc)
        pencil = power.engine.pencil
        if anywhere(pencil.comm, pc.getOperators()[1].getSizes() != pencil.mass.getSizes()):
            raise ValueError("FractionalPC is set on a block whose space is not the operator's V.")
        self._power, self._shift = power, power.checked_shift(shift)

    def update(self, pc: PETSc.PC) -> None:
        """Follow the shift, which may be a ``Constant``."""
        self.initialize(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the solution for the residual ``x``."""
        with self._power.working():
            solution = self._power.solve(x.array_r.copy(), self._shift)
        y.array[:] = np.where(self._power.engine.pencil.fixed, x.array_r, solution)

    applyTranspose = apply
