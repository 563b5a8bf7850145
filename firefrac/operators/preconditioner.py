"""The operator's inverse as a PETSc preconditioner."""

from typing import Any

from firedrake import PCBase
from firedrake.dmhooks import get_appctx
from petsc4py import PETSc

from ..powers.functions import InversePower, non_negative_shift
from ..support.parallel import anywhere
from .external import nodes_in
from .fractional import BilinearForm, FractionalOperator


class FractionalPC(PCBase):
    """The inverse of :meth:`FractionalOperator.matrix`, as a Python preconditioner.

    In a Firedrake solver, set ``"pc_type": "python"`` and ``"pc_python_type":
    "firefrac.FractionalPC"`` for a block on the operator's space, and pass
    ``appctx={"fractional_operator": operator}``, with ``"fractional_shift"`` if there is one. With
    petsc4py, use ``pc.setPythonContext(FractionalPC(operator, shift))``. The operator need not be
    named if the preconditioner's matrix is ``operator.matrix(shift)``, or a form that holds it
    alone.
    """

    def __init__(self, operator: FractionalOperator | None = None, shift: Any = 0) -> None:
        super().__init__()
        self._given = None if operator is None else (operator, shift)

    def _find(self, pc: PETSc.PC) -> tuple[Any, Any, float]:
        """Return a family, values of its parameters, and a shift."""
        dm, matrix = pc.getDM(), pc.getOperators()[1]
        solver = get_appctx(dm) if dm.handle else None
        options = {} if solver is None else solver.appctx
        operator, shift = self._given or (
            options.get("fractional_operator"),
            options.get("fractional_shift"),
        )
        source = matrix.getPythonContext() if matrix.getType() == "python" else None
        if operator is None and isinstance(source, BilinearForm):
            operator, shift = source.operator, source.shift
        nodes = {node.context.family: node for node in nodes_in(getattr(source, "a", None))}
        # Firedrake gives the solver of an adjoint no appctx, so the forward one leaves a note.
        contexts = [node.context for node in nodes.values()]
        notes = [context.preconditioner for context in contexts if context.preconditioner]
        if isinstance(operator, FractionalOperator):
            family, noted = operator.family, 0.0
        elif operator is None and len(nodes) == 1:
            family, noted = next(iter(nodes)), notes[0][1] if notes else 0.0
        elif operator is None and notes:
            family, noted = max(notes, key=lambda note: note[0] in nodes)
        else:
            raise TypeError(
                'FractionalPC needs appctx={"fractional_operator": a FractionalOperator}, or '
                "outside Firedrake's solvers pc.setPythonContext(FractionalPC(operator, shift))."
            )
        shift = noted if shift is None else non_negative_shift(shift)
        for context in contexts:
            context.preconditioner = family, shift
        return family, nodes[family].parameters if family in nodes else family.parameters, shift

    def initialize(self, pc: PETSc.PC) -> None:
        """Find the operator, and check that it fits the block."""
        self._family, self._parameters, shift = self._find(pc)
        with self._family.working(self._parameters) as (s, (power, _)):
            if anywhere(power.V.comm, pc.getOperators()[1].getSizes() != power.sizes):
                raise ValueError(
                    "FractionalPC is set on a block whose space is not the operator's V."
                )
            self._shift = InversePower(s, shift).shift

    def update(self, pc: PETSc.PC) -> None:
        """Follow the shift, which may be a ``Constant``."""
        self.initialize(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the solution for the residual ``x``."""
        with self._family.working(self._parameters) as (s, (power, _)):
            g = InversePower(s, self._shift)
            y.array[:] = power.on_free_nodes(lambda load: power.evaluate(g, load), x.array_r)

    applyTranspose = apply
