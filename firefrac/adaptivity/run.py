"""The state of one call of ``adapt``, and its steps."""

import gc
import time
from collections.abc import Callable
from math import inf
from typing import NamedTuple

from petsc4py import PETSc

from ..data.elliptic import EllipticOperator
from ..estimators import Assessment, Estimate
from ..meshes.cells import nodal_values
from ..parametric.ensemble import Members
from ..parametric.options import Options
from ..powers.discretisation import Discretisation
from ..problem.problem import FractionalProblem
from ..problem.state import MeshState, last_state
from ..proofs.guaranteed import Assessor
from ..rational import Scheme
from ..rational.choice import SchemeChoice
from ..solving.solution import Record, Solution
from ..solving.solver import make_solution
from ..support import interrupts
from ..support.reporting import Reporter
from . import limits
from .checkpoint import Checkpoint
from .control import AIM, Trend
from .degree import Degrees
from .indicators import Indicators, marking_indicators
from .layered import recall
from .refinement import Aim, Refinement, Step
from .target import Target

#: The rational error aimed at by default, over the finite element error.
BALANCE = 0.02
#: Meshes sit in reference cycles. From this many cells, it pays to collect them at once.
COLLECT_CELLS = 50_000


class Settings(NamedTuple):
    """``adapt``'s checked arguments. The default of ``max_dofs`` depends on the degree."""

    target: Target
    norm: str
    scheme: Scheme | type[Scheme]
    assessor: Assessor
    balance: float
    max_dofs: Callable[[EllipticOperator], int]
    degrees: Degrees
    options: Options
    members: Members
    reporter: Reporter


class Run:
    """A problem on its current mesh, and what the meshes before it have shown.

    Attributes
    ----------
    tol
        The error that meets the target, as of the last mesh.
    """

    def __init__(
        self, problem: FractionalProblem, settings: Settings, refinement: Refinement
    ) -> None:
        self.problem, self.settings, self._start = problem, settings, time.perf_counter()
        self._refinement, self.tol = refinement, settings.target.tol
        self._history: list[Record] = []
        self._trend = Trend(self._best_slope)
        self._step: Step | None = None
        self._checkpoint: Checkpoint | None = None

    @property
    def _state(self) -> MeshState:
        return last_state(self.problem.statement)

    @property
    def _max_dofs(self) -> int:
        return self.settings.max_dofs(self._state.operator)

    @property
    def _order(self) -> float:
        return self._refinement.norm.order(self._state.operator.degree)

    @property
    def _best_slope(self) -> float:
        return -self._order / self._state.operator.dim

    @property
    def _least_foreseen(self) -> float:
        """Half of the estimate that the new dofs, or halving all edges, would leave at best."""
        trend, dim = self._trend, self._state.operator.dim
        growth = max(self.problem.V.dim() / (trend.dofs or 1), 2**dim)
        return trend.estimate * growth**self._best_slope / 2

    @property
    def is_solved(self) -> bool:
        """Whether the current mesh has been solved on."""
        return self._step is not None

    @property
    def step(self) -> Step:
        """What was found on the current mesh."""
        assert self._step is not None
        return self._step

    def keep_in(self, checkpoint: Checkpoint) -> None:
        """Save each mesh to a checkpoint, and go on from what that holds already."""
        self._checkpoint, saved = checkpoint, checkpoint.resume()
        if saved is None:
            return
        solution, last, settings = saved.solution, saved.solution.history[-1], self.settings
        assert solution.problem is not None and last.eta_fe is not None
        self.problem, self._history = solution.problem, solution.history[:-1]
        settings.reporter.line(f"resuming from mesh {len(self._history)} of the checkpoint")
        if not saved.comparable:
            self._history = []
            return
        self.tol = saved.tol
        if self._state.operator.degree > settings.degrees.most:
            return
        # A mesh that may be the last is solved again, unless its saved estimate settles that. So is
        # one with anisotropic cells, since the file does not say which of their edges to halve.
        near_end = last.dofs >= self._max_dofs or last.eta_fe < self.tol
        anisotropic = recall(self.problem.V.mesh()) is not None or (
            settings.assessor.estimator.directional
            and self._state.operator.geometry.any_anisotropic
        )
        if saved.valid and (solution.converged or not (near_end or anisotropic)):
            self._trend, self._history = saved.trend, solution.history
            self._step = self._step_of(solution, Indicators(saved.marking))

    def begin(self) -> None:
        """Choose the first mesh and degree, unless a checkpoint has settled that."""
        if not self.is_solved:
            target, assessor = self.settings.target, self.settings.assessor

            def goal(size: float) -> float:
                return assessor.as_norm(target.allowed(assessor.as_eta(size), 0))

            with interrupts.deferred(self.settings.members.world):
                degree = self.settings.degrees.first(self._state, goal, self._max_dofs)
                self._start_at(degree, assessor.as_norm(self.tol))

    def _start_at(self, degree: int, goal: float) -> None:
        self.problem = self._refinement.first_problem(self.problem, degree, goal)
        self._trend = Trend(self._best_slope)

    def _step_of(self, solution: Solution, marking: Indicators | None) -> Step:
        error = self.settings.assessor.as_norm(solution.history[-1].eta_fe or 0)
        return Step(self.problem, solution, marking, error)

    def solve_and_estimate(self) -> None:
        """Solve and estimate on the current mesh."""
        target, norm, _, assessor, *_, options, members, reporter = self.settings
        norm = "L2" if norm == "goal" else norm
        thrifty = not self._refinement.plain  # more digits make Dörfler's ties alike on any ranks
        with (
            interrupts.deferred(members.world),
            Discretisation(
                self.problem, options, members, reporter, "sharp", norm, thrifty
            ) as discrete,
        ):
            assessment = assessor(discrete)
            estimate = self._balanced_solve(assessment)
            step = self._judged(assessment, estimate)
            if step.reason_to_stop and assessor.proves and not estimate.proven:
                estimate, reason = assessment.confirmed(estimate), step.reason_to_stop
                self.tol = target.allowed(estimate.size_in(discrete), estimate.value)
                step = self._judged(assessment, estimate)
                step = step._replace(reason_to_stop=step.reason_to_stop or reason)
            self._step, self._history = step, step.solution.history
            self._trend.observe(self._history[-1].dofs, step.error, self._best_slope)
            reporter.line(f"mesh {len(self._history) - 1:2d}  {self._history[-1]}")
            if self._checkpoint and step.marking:
                size = estimate.size_in(discrete)
                self._checkpoint.save(step.solution, step.marking.squares, self._trend, size)

    def _judged(self, assessment: Assessment, estimate: Estimate) -> Step:
        """Return the current mesh as a step, with the reason why it must be the last, if any."""
        discrete, settings, tol = assessment.discrete, self.settings, self.tol
        converged = settings.members.agree(estimate.value + estimate.rational_in(discrete) <= tol)
        marking = None
        if self._checkpoint or not converged:
            marking = marking_indicators(discrete, estimate, not self._refinement.plain)
        solution = make_solution(discrete, estimate, self._start, self._history, tol)
        step = self._step_of(solution, marking)
        if converged or not marking:
            return step
        reason = limits.reason_to_stop(solution, assessment, marking, tol, self._max_dofs)
        needed = (AIM * settings.assessor.as_norm(tol) / (step.error or inf)) ** 2
        stuck = self._refinement.stuck(marking.squares)
        at_floor = limits.at_floor(discrete.operator.mesh, marking.squares, stuck, needed)
        reason = reason or settings.members.agree(at_floor)
        if reason and estimate.allowance:
            reason += f". {estimate.allowance}"
        return step._replace(reason_to_stop=reason, most_growth=limits.sound_growth(discrete))

    def _balanced_solve(self, assessment: Assessment) -> Estimate:
        """Solve with the scheme that the trend calls for, then a finer one if only that lacks."""
        discrete, target, balance = assessment.discrete, self.settings.target, self.settings.balance
        choice = SchemeChoice(self.settings.scheme, discrete.s)
        expected = self.settings.assessor.as_eta(self._trend.predict(self.problem.V.dim()))
        expected = expected or assessment.least_error()
        while True:
            estimate = assessment.solved(choice, expected, balance)
            if estimate.value <= max(target.allowed(discrete.size, 0), discrete.resolution):
                estimate = assessment.confirmed(estimate, estimate.value < self._least_foreseen)
            value = estimate.value
            self.tol = tol = target.allowed(estimate.size_in(discrete), value)
            settled = discrete.finest_scheme or estimate.proven
            if settled or not value < tol < value + estimate.rational_in(discrete):
                return estimate
            expected = max(value, BALANCE * tol)
            balance = 0.5 * (tol - value) / expected

    def refine(self) -> None:
        """Move the problem to the next mesh, or to a higher degree."""
        settings, last, self._start = self.settings, self._history[-1], time.perf_counter()
        if SchemeChoice(settings.scheme, self.problem.s).fixed:
            goal = self.tol - last.eta_rational
        else:
            goal = self.tol / (1 + min(settings.balance, BALANCE))
        with interrupts.deferred(settings.members.world):
            aim = Aim(settings.assessor.as_norm(goal), self._max_dofs, self._trend)
            if (degree := settings.degrees.next(self.step, aim)) > self._state.operator.degree:
                self._start_at(degree, aim.goal)
            else:
                self.problem = self._refinement.next_problem(self.step, aim)
            mesh, self._step = self.problem.V.mesh(), None
            settings.members.require_same("mesh after refinement", nodal_values(mesh.coordinates))
            if last.cells > COLLECT_CELLS:
                gc.collect()
            PETSc.garbage_cleanup(mesh.comm)
