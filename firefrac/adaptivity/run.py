"""The state of one call of ``adapt``, and its steps."""

import gc
import time
from collections.abc import Mapping
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..estimators import Estimator
from ..meshes.cells import nodal_values
from ..meshes.refinement import refine_mesh
from ..parametric.team import Team
from ..powers.discretisation import Discretisation
from ..problem.problem import FractionalProblem
from ..rational.choice import SchemeChoice
from ..solving.solution import Record, Solution
from ..solving.solver import make_solution, solve_and_estimate
from ..support.parallel import total
from ..support.reporting import Reporter
from . import limits
from .checkpoint import Saved
from .control import Trend
from .marking import dorfler

#: The rational error aimed at by default, over the finite element error.
BALANCE = 0.02
#: Meshes sit in reference cycles. From this many cells, it pays to collect them at once.
COLLECT_CELLS = 50_000


@dataclass
class Run:
    """A problem on its current mesh, with ``adapt``'s checked arguments.

    Attributes
    ----------
    solution
        The solution on the current mesh, once there is one.
    guides
        The squared indicators to mark it by.
    obstacle
        Why that mesh must be the last although it falls short, if it must.
    """

    problem: FractionalProblem
    tol: float
    choice: SchemeChoice
    estimator: Estimator
    balance: float
    max_dofs: int
    solver_parameters: Mapping[str, Any] | None
    team: Team
    reporter: Reporter

    def __post_init__(self) -> None:
        self.start = time.perf_counter()
        operator = self.problem._current()[0].operator
        self.comm, self.dim = operator.comm, operator.dim
        self.best_slope = -(operator.degree + 1) / operator.dim
        self.history: list[Record] = []
        self.solution: Solution | None = None
        self.obstacle: str | None = None
        self.trend, self.guides = Trend(self.best_slope), np.empty(0)

    def restore(self, saved: Saved | None) -> None:
        """Go on from a checkpoint, if there was one."""
        if saved is None:
            return
        solution, last = saved.solution, saved.solution.history[-1]
        assert solution.problem is not None and last.eta_fe is not None
        self.problem, self.history = solution.problem, solution.history[:-1]
        self.reporter.line(f"resuming from mesh {len(self.history)} of the checkpoint")
        # A mesh that may be the last is solved again, unless its saved estimate settles that.
        near_end = last.dofs >= self.max_dofs or last.eta_fe < self.tol
        if saved.valid and (solution.converged or not near_end):
            self.trend, self.guides = saved.trend, saved.guides
            self.solution, self.history = solution, solution.history

    def solve(self, may_go_on: bool) -> Solution:
        """Solve and estimate on the current mesh.

        With ``may_go_on``, find the guides even if it meets the tolerance.
        """
        with Discretisation(
            self.problem, self.solver_parameters, self.team, self.reporter, sharp=True
        ) as discrete:
            squares = self._balanced_solve(discrete)
            if may_go_on or sqrt(total(self.comm, squares)) + discrete.eta_rational > self.tol:
                with PETSc.Log.Event("firefrac.estimate"):
                    self.guides = self.team.agree(self.estimator._guides(discrete, squares))
            solution = make_solution(discrete, squares, self.start, self.history, self.tol)
            if not solution.converged:
                self.obstacle = limits.obstacle(
                    solution, discrete, self.guides, self.tol, self.max_dofs
                )
        self.solution, self.history, last = solution, solution.history, solution.history[-1]
        self.trend.observe(last.dofs, last.eta_fe or 0, self.best_slope)
        self.reporter.line(f"mesh {len(self.history) - 1:2d}  {last}")
        return solution

    def _balanced_solve(self, discrete: Discretisation) -> np.ndarray:
        """Solve with the scheme that the trend calls for, then a finer one if only that lacks."""
        expected = self.trend.predict(self.problem.V.dim()) or discrete.least_error()
        balance = self.balance
        while True:
            squares = solve_and_estimate(discrete, self.choice, self.estimator, expected, balance)
            estimate = sqrt(total(self.comm, squares))
            if discrete.finest_scheme or not estimate < self.tol < estimate + discrete.eta_rational:
                return squares
            expected = max(estimate, 0.01 * self.tol)
            balance = 0.5 * (self.tol - estimate) / expected

    def refine(self, theta: float, bisect: bool) -> None:
        """Mark about the share ``theta``, and move the problem to the refined mesh."""
        assert self.solution is not None
        self.start, last, guides = time.perf_counter(), self.history[-1], self.guides
        if self.choice.fixed:
            goal = self.tol - last.eta_rational
        else:
            goal = self.tol / (1 + min(self.balance, BALANCE))
        most = limits.most_marked(last, self.dim, self.max_dofs)
        marked = dorfler(self.comm, guides, self.trend.choose_theta(theta, goal), most)
        self.trend.share = total(self.comm, guides[marked]) / total(self.comm, guides)

        mesh = refine_mesh(self.problem.V.mesh(), marked, bisect)
        self.team.require_same("mesh after refinement", nodal_values(mesh.coordinates))
        self.problem, self.solution = self.problem._on(mesh), None
        if last.cells > COLLECT_CELLS:
            gc.collect()
        PETSc.garbage_cleanup(self.comm)
