"""Solve, estimate, mark, refine."""

import gc
import sys
import time
from collections.abc import Callable, Mapping
from math import ceil, sqrt
from os import PathLike
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..discretisation import Discretisation
from ..estimators import Estimator
from ..meshes.cells import nodal_values
from ..meshes.checks import check_refinable
from ..meshes.refinement import refine_mesh
from ..parallel import raising_together, total
from ..parametric.options import Options
from ..parametric.team import Team
from ..problem.problem import FractionalProblem, require_problem
from ..rational import BURA, Scheme, checks
from ..reporting import Reporter, warn
from ..schemes import SchemeChoice
from ..solution import Record, Solution
from ..solver import DEFAULT_ESTIMATOR, check_estimator, make_solution, solve_and_estimate
from . import limits
from .checkpoint import Checkpoint
from .control import Calibrated, Trend
from .marking import THETA, checked_theta, dorfler

#: The rational error aimed at by default, over the finite element error.
BALANCE = 0.02
#: Meshes sit in reference cycles. From this many cells, it pays to collect them at once.
COLLECT_CELLS = 50_000


def adapt(
    problem: FractionalProblem,
    tol: float,
    *,
    scheme: Scheme | type[Scheme] = BURA,
    estimator: Estimator = DEFAULT_ESTIMATOR,
    theta: float = THETA,
    balance: float = BALANCE,
    max_dofs: int | None = None,
    callback: Callable[[Solution], Any] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    ensemble: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    verbose: bool = True,
) -> Solution:
    """Refine until the estimated L2 error is at most ``tol``.

    Parameters
    ----------
    problem
        The problem on its first mesh, which may be coarse. It is left as it is.
    tol
        The absolute L2 error to reach.
    scheme
        A scheme, which is used as it is, or the class :class:`BURA` or :class:`BP`, from which
        each mesh gets the coarsest that ``balance`` allows.
    estimator
        :class:`Enriched` or :class:`BankWeiser`.
    theta
        Dörfler's share of the squared indicators. The last steps may mark less, so as to land just
        under ``tol``. With 1, refinement is uniform.
    balance
        The rational error aimed at, over the finite element error that is predicted.
    max_dofs
        Stop on the first mesh with this many dofs or more. The default fits the memory.
    callback
        Called with the :class:`Solution` on every mesh.
    solver_parameters, ensemble
        As for :func:`solve`.
    checkpoint
        A file that each finished mesh is saved to, and that the same call resumes from.
    verbose
        Whether to log a line for each mesh, to the logger ``"firefrac"``.

    Warns
    -----
    AccuracyWarning
        If it stops short of ``tol``. Then ``solution.converged`` is false.
    """
    start = time.perf_counter()
    require_problem(problem)
    tol, theta, balance = (
        checks.positive("tol", tol),
        checked_theta(theta),
        checks.positive("balance", balance),
    )
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the solution, not {callback!r}.")
    check_refinable(problem.V.mesh())
    check_estimator(estimator, problem)
    Options(solver_parameters)
    operator, choice = problem._current()[0].operator, SchemeChoice(scheme, problem.s)
    team = Team(operator.mesh, ensemble)
    if max_dofs is None:
        max_dofs = limits.default_max_dofs(operator, theta, team.world)
    max_dofs = sys.maxsize if max_dofs == np.inf else ceil(checks.positive("max_dofs", max_dofs))
    best_slope = -(operator.degree + 1) / operator.dim
    reporter, trend = Reporter(team.world, verbose), Trend(best_slope)
    store = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, problem, team, tol, f"{estimator!r} {choice}")
    )
    _check_reachable(problem, choice, tol)

    earlier: list[Record] = []
    solution, guides, stop = None, np.empty(0), None
    if store and (saved := store.resume()):
        solution, guides, trend, valid = saved
        assert solution.problem is not None
        problem, earlier, last = solution.problem, solution.history, solution.history[-1]
        reporter.line(f"resuming from mesh {len(earlier) - 1} of {store.path}")
        if not valid or (not solution.converged and (last.dofs >= max_dofs or last.eta_fe < tol)):
            # The saved mesh may be the last, but its estimate does not settle that.
            solution, earlier, trend = None, earlier[:-1], Trend(best_slope)
        del saved
    calibrated = Calibrated(estimator, trend, tol, max_dofs)

    while True:
        if solution is None:
            with Discretisation(problem, solver_parameters, team, reporter, sharp=True) as discrete:
                solution = make_solution(
                    discrete, _solve(discrete, choice, calibrated, balance), start, earlier, tol
                )
                guides = calibrated.guides
                stop = (
                    None
                    if solution.converged
                    else limits.obstacle(solution, discrete, guides, tol, max_dofs)
                )
            del discrete
            trend.observe(solution.history[-1].dofs, sqrt(total(operator.comm, guides)), best_slope)
            earlier = solution.history
            reporter.line(f"mesh {len(earlier) - 1:2d}  {earlier[-1]}")
            if store:
                store.save(solution, guides, trend, calibrated.trusted)
            if callback is not None:
                with raising_together(team.world):
                    callback(solution)
        if stop:
            warn(
                team.world,
                f"adapt stopped at eta={solution.eta:.3g}, short of tol={tol:.3g}: {stop}.",
            )
        if stop or solution.converged:
            return solution

        start = time.perf_counter()
        goal = tol - solution.eta_rational if choice.fixed else tol / (1 + min(balance, BALANCE))
        most = limits.most_marked(solution, operator.dim, max_dofs)
        marked = dorfler(operator.comm, guides, trend.choose_theta(theta, goal), most)
        trend.share = total(operator.comm, guides[marked]) / trend.guide**2
        problem, solution = problem._on(refine_mesh(problem.V.mesh(), marked)), None
        team.require_same("mesh after refinement", nodal_values(problem.V.mesh().coordinates))
        if earlier[-1].cells > COLLECT_CELLS:
            gc.collect()
        PETSc.garbage_cleanup(operator.comm)


def _check_reachable(problem: FractionalProblem, choice: SchemeChoice, tol: float) -> None:
    if choice.fixed:
        lambda0 = problem.lambda0
        size = problem._current()[0].norm * lambda0 ** (choice.power - problem.s)
        if (floor := choice.fixed.error(lambda0) * size) >= tol:
            raise ValueError(
                f"tol={tol:.3g} is out of reach for this scheme, whose rational error is up to "
                f"{floor:.3g} for lambda0={lambda0:.6g}: pass a finer scheme, or the class BURA or "
                "BP. If you know a higher lambda0, give it to the problem."
            )


def _solve(
    discrete: Discretisation, choice: SchemeChoice, calibrated: Calibrated, balance: float
) -> np.ndarray:
    """Solve with the scheme that the trend calls for, and with a finer one if only that is lacking."""
    comm, tol = discrete.operator.comm, calibrated.tol
    expected = calibrated.trend.predict(discrete.operator.V.dim()) or discrete.least_error()
    squares = solve_and_estimate(discrete, choice, calibrated, expected, balance)
    while (
        not discrete.finest_scheme
        and (estimate := sqrt(total(comm, squares))) < tol < estimate + discrete.eta_rational
    ):
        expected = max(estimate, 0.01 * tol)
        squares = solve_and_estimate(
            discrete, choice, calibrated, expected, 0.5 * (tol - estimate) / expected
        )
    return squares
