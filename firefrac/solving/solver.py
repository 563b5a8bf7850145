"""Solving on one mesh."""

import time
from collections.abc import Mapping
from math import sqrt
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..data.fields import require_finite
from ..estimators import Enriched, Estimator
from ..meshes.cells import cell_count, cell_function
from ..parametric.team import Team
from ..powers.discretisation import Discretisation
from ..problem.problem import FractionalProblem, require_problem
from ..rational import BURA, Scheme
from ..rational.choice import SchemeChoice
from ..support.parallel import largest, total
from ..support.reporting import Reporter, warn
from .solution import History, Record, Solution

#: The rational error that ``solve`` aims at, over the finite element error.
NEGLIGIBLE_BALANCE = 5e-3
#: Solves are repeated if they were made for an error this many times the estimate.
OVERSHOOT = 2.5

DEFAULT_ESTIMATOR = Enriched()


def check_estimator(estimator: Any, problem: FractionalProblem) -> None:
    """Raise unless the argument ``estimator`` can serve a problem."""
    if not isinstance(estimator, Estimator):
        raise TypeError(
            f"estimator must be an instance, such as BankWeiser() or Enriched(), not {estimator!r}."
        )
    estimator._check(problem._current()[0].operator)


def solve_and_estimate(
    discrete: Discretisation,
    choice: SchemeChoice,
    estimator: Estimator,
    expected: float,
    balance: float,
) -> np.ndarray:
    """Solve for an ``expected`` error, again if it was too high. Return squared indicators."""
    rational = balance * expected
    for _ in range(4):
        discrete.solve(choice, expected, rational)
        with PETSc.Log.Event("firefrac.estimate"):
            squares = discrete.team.agree(estimator._squares(discrete))
        require_finite("f and each coefficient", discrete.operator.comm, squares)
        estimate = max(sqrt(total(discrete.operator.comm, squares)), discrete.resolution)
        if expected <= OVERSHOOT * estimate or not estimate:
            break
        expected, rational = estimate / 2, min(rational, balance * estimate)
    return squares


def make_solution(
    discrete: Discretisation,
    squares: np.ndarray | None,
    start: float,
    earlier: list[Record],
    tol: float = np.inf,
) -> Solution:
    """Return what was found on a mesh whose work began at the time ``start``."""
    operator, world = discrete.operator, discrete.team.world
    eta = eta_fe = indicators = None
    eta_rational = float(discrete.team.agree(discrete.eta_rational))
    if squares is not None:
        eta_fe = sqrt(total(operator.comm, squares))
        eta, indicators = (
            eta_fe + eta_rational,
            cell_function(operator.mesh, np.sqrt(squares), "indicators"),
        )
    sizes = int(operator.V.dim()), cell_count(operator.mesh), len(discrete.scheme)
    record = Record(*sizes, eta, eta_fe, eta_rational, largest(world, time.perf_counter() - start))
    converged = eta is None or eta <= tol
    return Solution(
        discrete.u,
        indicators,
        discrete.problem,
        discrete.scheme,
        converged,
        History([*earlier, record], world),
    )


def solve(
    problem: FractionalProblem,
    *,
    scheme: Scheme | type[Scheme] = BURA,
    estimator: Estimator | None = DEFAULT_ESTIMATOR,
    solver_parameters: Mapping[str, Any] | None = None,
    ensemble: Any = None,
    verbose: bool = True,
) -> Solution:
    """Solve a problem on its mesh, and estimate the error.

    Parameters
    ----------
    problem
        The problem.
    scheme
        A scheme, which is used as it is; for s > 1 it must be made for the fractional part. Or the
        class :class:`BURA` or :class:`BP`, from which one is chosen that is fine enough not to
        matter beside the finite element error.
    estimator
        :class:`Enriched`, :class:`BankWeiser`, or ``None`` for no estimate.
    solver_parameters
        PETSc options for the parametric problems, as a Firedrake dictionary.
    ensemble
        A ``firedrake.Ensemble`` whose members share out the terms. The mesh lives on
        ``ensemble.comm``, and all members get the whole solution.
    verbose
        Whether to report progress, if the solve takes long.

    Raises
    ------
    firedrake.ConvergenceError
        If a linear solve fails.
    """
    start = time.perf_counter()
    require_problem(problem)
    choice, team = SchemeChoice(scheme, problem.s), Team(problem.V.mesh(), ensemble)
    if estimator is not None:
        check_estimator(estimator, problem)
    # A scheme made for a lambda0 is of no use below it, so a quick bound would not do.
    sharp = isinstance(scheme, BURA)
    with Discretisation(
        problem, solver_parameters, team, Reporter(team.world, verbose), sharp
    ) as discrete:
        expected, squares = discrete.least_error(), None
        if estimator is None:
            discrete.solve(choice, expected, NEGLIGIBLE_BALANCE * expected)
        else:
            squares = solve_and_estimate(discrete, choice, estimator, expected, NEGLIGIBLE_BALANCE)
            estimator._review(discrete.operator, team.world)
        most = discrete.source.norm * discrete.lambda0**-problem.s
        if not choice.fixed and discrete.finest_scheme and discrete.eta_rational > 1e-2 * most:
            warn(
                team.world,
                f"s={problem.s:g} is too small for any scheme: "
                f"the rational error is up to {discrete.eta_rational:.2g}.",
            )
        return make_solution(discrete, squares, start, [])
