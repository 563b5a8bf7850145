"""What solves single parametric problems, and the part that the default solvers share."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from .options import Options, require_convergence
from .pencil import Pencil


class System(NamedTuple):
    """(c M + b K) x = load, to be solved in place from the guess in ``x``.

    It is solved once the L2 error is about ``tolerance``, or ``relative`` times the norm of ``x``.
    """

    c: float
    b: float
    load: np.ndarray
    x: np.ndarray
    tolerance: float
    relative: float


class Backend(ABC):
    """A solver of the systems of one pencil."""

    #: How many systems it takes at a time.
    batch_size = 1
    #: The relative accuracy that it gives unasked, so that nothing else should spoil it.
    accuracy = np.inf

    @abstractmethod
    def solve(self, systems: Sequence[System]) -> list[bool]:
        """Solve the systems, and return whether each guess had to be changed."""

    @abstractmethod
    def destroy(self) -> None:
        """Free the PETSc objects."""


class _Preconditioner:
    """Lets PETSc call a backend's preconditioner, and notes the size of the result."""

    def __init__(self, backend: "ErrorControlledCG") -> None:
        # Python cannot collect a cycle that runs through PETSc.
        self.backend, self.error = weakref.proxy(backend), np.inf

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        self.backend.precondition(residual, correction)
        self.error = self.backend.pencil.norm(correction.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self.backend.view(viewer)


class ErrorControlledCG(Backend):
    """CG that stops on the L2 norm of the preconditioned residual.

    With a good preconditioner that is close to the L2 error. PETSc's own norms weigh all nodes
    alike, and on a graded mesh they say little about it.
    """

    def __init__(self, pencil: Pencil, options: Options) -> None:
        self.pencil, self.options = pencil, options
        self.ksp = options.create_ksp(pencil.comm)
        self.ksp.setInitialGuessNonzero(True)
        self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        with options.inserted(without=("pc_type",)):
            self.ksp.setFromOptions()
        self._context = _Preconditioner(self)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self._context)

    @abstractmethod
    def select(self, c: float, b: float) -> PETSc.Mat:
        """Make the preconditioner that of c M + b K, and return that matrix."""

    @abstractmethod
    def precondition(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the selected preconditioner."""

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the preconditioner, for ``ksp_view``."""
        viewer.printfASCII(f"  {type(self).__name__}\n")

    def solve(self, systems: Sequence[System]) -> list[bool]:
        (system,) = systems
        reasons = PETSc.KSP.ConvergedReason

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> Any:
            error = self._context.error
            if not np.isfinite(error):
                return reasons.DIVERGED_NANORINF
            if error <= system.tolerance or error <= system.relative * self.pencil.norm(system.x):
                return reasons.CONVERGED_ATOL
            return reasons.ITERATING

        self.ksp.setConvergenceTest(test)
        self.ksp.setOperators(self.select(system.c, system.b))
        with self.options.inserted(), self.pencil.vectors(system.load, system.x) as (load, x):
            self.ksp.solve(load, x)
        self.ksp.setConvergenceTest(None)
        require_convergence(self.ksp)
        return [self.ksp.getIterationNumber() > 0]

    def destroy(self) -> None:
        self.ksp.destroy()
