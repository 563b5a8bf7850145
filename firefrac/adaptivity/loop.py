"""Solve, estimate, mark, refine."""

import sys
from collections.abc import Callable, Mapping
from math import ceil
from os import PathLike
from typing import Any

import numpy as np

from ..estimators import Estimator
from ..meshes.checks import check_refinable
from ..parametric.options import Options
from ..parametric.team import Team
from ..problem.problem import FractionalProblem, require_problem
from ..rational import BURA, Scheme, checks
from ..rational.choice import SchemeChoice, rational_error
from ..solving.solution import Solution
from ..solving.solver import DEFAULT_ESTIMATOR, check_estimator
from ..support.parallel import running_user_code
from ..support.reporting import Reporter, warn
from . import limits
from .checkpoint import Checkpoint
from .marking import THETA, checked_theta
from .run import BALANCE, Run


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
    bisect: bool = False,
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
        Dörfler's share of the squared indicators. The last steps are sized to land just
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
    bisect
        As for :func:`refine`.
    verbose
        Whether to log a line for each mesh, to the logger ``"firefrac"``.

    Warns
    -----
    AccuracyWarning
        If it stops short of ``tol``. Then ``solution.converged`` is false.
    """
    require_problem(problem)
    tol, balance = checks.positive("tol", tol), checks.positive("balance", balance)
    theta, choice = checked_theta(theta), SchemeChoice(scheme, problem.s)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the solution, not {callback!r}.")
    check_refinable(problem.V.mesh())
    check_estimator(estimator, problem)
    Options(solver_parameters)
    team = Team(problem.V.mesh(), ensemble)
    if max_dofs is None:
        max_dofs = limits.default_max_dofs(problem._current()[0].operator, theta, team.world)
    max_dofs = sys.maxsize if max_dofs == np.inf else ceil(checks.positive("max_dofs", max_dofs))

    reporter = Reporter(team.world, verbose)
    run = Run(problem, tol, choice, estimator, balance, max_dofs, solver_parameters, team, reporter)
    _check_reachable(problem, choice, tol)
    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, problem, team, tol, f"{estimator!r} {choice}")
        run.restore(store.resume())

    while True:
        if run.solution is None:
            solution = run.solve(may_go_on=store is not None)
            if store:
                store.save(solution, run.guides, run.trend)
            if callback is not None:
                with running_user_code(team.world):
                    callback(solution)
            del solution  # so that its mesh can go once it is refined
        assert run.solution is not None
        if run.obstacle:
            shortfall = f"eta={run.solution.eta:.3g}, short of tol={tol:.3g}"
            warn(team.world, f"adapt stopped at {shortfall}: {run.obstacle}.")
        if run.obstacle or run.solution.converged:
            estimator._review(run.problem._current()[0].operator, team.world)
            return run.solution
        run.refine(theta, bisect)


def _check_reachable(problem: FractionalProblem, choice: SchemeChoice, tol: float) -> None:
    if choice.fixed:
        lambda0 = problem.lambda0
        floor = rational_error(choice.fixed, lambda0, choice.whole) * problem._current()[0].norm
        if floor >= tol:
            raise ValueError(
                f"tol={tol:.3g} is out of reach for this scheme, whose rational error is up to "
                f"{floor:.3g} for lambda0={lambda0:.6g}: pass a finer scheme, or the class BURA or "
                "BP. If you know a higher lambda0, give it to the problem."
            )
