"""The default solver: CG that stops on the L2 error, whatever its preconditioner is worth.

The preconditioned residual is the error only if the preconditioner is good. On anisotropic cells
multigrid's is not, and may understate the error a million times. So CG first solves a *probe*: the
system with no load, from a start that holds every mode. Its error is the iterate itself, so each
step shows by how much the residual understates it. That factor corrects all later stopping tests.
A preconditioner whose probe stalls is exchanged for factorisations.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from ..data.elliptic import EPSILON
from .backend import Backend, Preconditioner, System
from .factorisations import Factorisations, ShiftedFactorisations
from .options import Options, require_convergence
from .pencil import Pencil, RoundingError
from .skeleton import LEAST_SHIFT

#: The tolerances that callers give leave room for errors this many times as large.
SLACK = 3.0
#: By what factor a probe lowers its error: where all cells are alike, and where a few could differ.
SHORT_PROBE, DEEP_PROBE = 0.1, 1e-3
#: A preconditioner has stalled if it understates an error more than this many times.
MAX_UNDERSTATEMENT = 100.0
#: It may take this many steps for each digit, or more where factorising would be dearer still.
STEPS_PER_DIGIT = 20
#: What a stalled preconditioner is allowed if there is nothing to exchange it for.
MAX_STEPS = 10_000

_REASONS = PETSc.KSP.ConvergedReason


class _Shell:
    """Lets PETSc call a solver's preconditioner, and notes the size of the result."""

    def __init__(self, solver: "MeasuredCG") -> None:
        # Python cannot collect a cycle that runs through PETSc.
        self.solver, self.size = weakref.proxy(solver), np.inf

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        pencil = self.solver.pencil
        self.solver.preconditioner.apply(residual, correction)
        correction.array[pencil.fixed_nodes] = 0
        self.size = pencil.norm(pencil.remove_nullspace(correction.array))

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        self.solver.preconditioner.view(viewer)


class MeasuredCG(Backend):
    """CG with a measured preconditioner.

    PETSc's own norms weigh all nodes alike, and on a graded mesh they say little of the L2 error.

    Parameters
    ----------
    pencil, options
        What to solve, and PETSc's options.
    preconditioner
        The one to try first, which the solver owns, or ``None`` to factorise at once.
    memory
        The bytes on each rank that factorisations may take, by default a share of the machine's.

    Attributes
    ----------
    factorisations
        What it falls back on.
    """

    def __init__(
        self,
        pencil: Pencil,
        preconditioner: Preconditioner | None,
        options: Options,
        memory: float | None = None,
    ) -> None:
        super().__init__()
        self.pencil, self.options = pencil, options
        self.factorisations = self.own(Factorisations(pencil, memory))
        self.preconditioner = self.own(preconditioner or ShiftedFactorisations(self.factorisations))
        self._understatement, self._depth = 1.0, np.inf
        self.ksp = self.own(options.create_ksp(pencil.comm))
        self.ksp.setInitialGuessNonzero(True)
        self.ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        with options.inserted():
            self.ksp.setFromOptions()
        self._shell = _Shell(self)
        self.ksp.pc.setType("python")
        self.ksp.pc.setPythonContext(self._shell)

    @property
    def direct(self) -> bool:
        """Whether it has fallen back on factorisations."""
        return isinstance(self.preconditioner, ShiftedFactorisations)

    def _may_fall_back(self) -> bool:
        limited = "ksp_max_it" in self.options.given
        return not (self.direct or limited) and self.factorisations.capacity > 0

    def _allowance(self, digits: float) -> int:
        """Return after how many steps a solve has stalled."""
        return int(digits * max(STEPS_PER_DIGIT, self.factorisations.cost / 10))

    def _iterate(self, system: System, verdict: Callable[[float], bool | None], steps: int) -> None:
        """Run CG until ``verdict``, given the correction's size, is true, or ``None``: stalled."""

        def test(ksp: PETSc.KSP, step: int, norm: float) -> Any:
            if not np.isfinite(self._shell.size):
                return _REASONS.DIVERGED_NANORINF
            if done := verdict(self._shell.size):
                return _REASONS.CONVERGED_ATOL
            stalled = step >= MAX_STEPS or (
                (done is None or step >= steps) and self._may_fall_back()
            )
            return _REASONS.DIVERGED_MAX_IT if stalled else _REASONS.ITERATING

        self.ksp.setOperators(self.preconditioner.select(system.c, system.b))
        self.ksp.setConvergenceTest(test)
        try:
            with self.options.inserted(), self.pencil.vectors(system.load, system.x) as (load, x):
                self.ksp.solve(load, x)
        finally:
            self.ksp.setConvergenceTest(None)
        require_convergence(self.ksp)

    @PETSc.Log.EventDecorator("firefrac.probe")
    def _probe(self, depth: float) -> None:
        """Measure the preconditioner on K, which no term's mass makes any worse."""
        pencil = self.pencil
        noise = np.random.default_rng(pencil.comm.rank).standard_normal(len(pencil.fixed))
        x = pencil.remove_nullspace(np.where(pencil.fixed, 0, 1 + noise))
        start = pencil.norm(x)

        def verdict(correction: float) -> bool | None:
            error = pencil.norm(x)
            if error > depth * start / 100:
                self._understatement = max(self._understatement, error / (correction + 1e-300))
            if self._understatement > MAX_UNDERSTATEMENT and self._may_fall_back():
                return None
            return error <= depth * start

        if pencil.size > pencil.operator.singular:
            shift = LEAST_SHIFT * pencil.bottom if pencil.operator.singular else 0.0
            system = System(shift, 1, np.zeros_like(x), x, 0, 0)
            self._iterate(system, verdict, self._allowance(max(-np.log10(depth), 3)))
        self._depth = depth

    def _converge(self, system: System, understatement: float) -> None:
        pencil, room = self.pencil, SLACK / max(understatement, SLACK)
        reach = pencil.norm(system.x)  # which stays above its norm, and saves taking that each step

        def verdict(size: float) -> bool:
            nonlocal reach
            reach += 2 * understatement * size
            if size > room * max(system.tolerance, system.relative * reach):
                return False
            return size <= room * system.tolerance or size <= room * system.relative * pencil.norm(
                system.x
            )

        self._iterate(system, verdict, self._allowance(16))

    def _solve(self, system: System) -> bool:
        pencil, changed = self.pencil, False
        known = self.preconditioner.understatement(system.c, system.b)
        depth = SHORT_PROBE if self.preconditioner.uniform else DEEP_PROBE
        while True:
            if known is None and depth < self._depth:
                self._probe(depth)
            self._converge(system, known or self._understatement)
            changed |= self.ksp.getIterationNumber() > 0
            if (
                known is not None
                or self.preconditioner.uniform
                or not (size := pencil.norm(system.x))
            ):
                return changed
            # A mode too faint for the probe to show may still count at a tight tolerance.
            depth = np.sqrt(max(system.tolerance / size, system.relative))
            if depth > self._depth / 30:
                return changed

    def guesses(
        self, c: np.ndarray, b: np.ndarray, load: np.ndarray, tolerances: np.ndarray
    ) -> dict[int, np.ndarray]:
        if not isinstance(self.preconditioner, ShiftedFactorisations):
            return {}
        try:
            return self.preconditioner.solutions(c, b, load, tolerances)
        except ConvergenceError:  # which the solves will meet again, and explain
            return {}

    def solve(self, systems: Sequence[System]) -> list[bool]:
        (system,) = systems
        try:
            return [self._solve(system)]
        except ConvergenceError as error:
            if self.direct and EPSILON * self.pencil.upper > 1e-3 * self.pencil.bottom:
                raise RoundingError from error
            if not self._may_fall_back():
                raise
        self.release(self.preconditioner)
        self.preconditioner = self.own(ShiftedFactorisations(self.factorisations))
        self._understatement, self._depth = 1.0, np.inf
        system.x[:] = 0
        self.solve(systems)
        return [True]
