"""Solving on one mesh."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from firedrake import Ensemble
from pyadjoint import annotate_tape, stop_annotating

from ..estimators import Enriched, Estimate, Estimator
from ..meshes.cells import cell_count, cell_function
from ..parametric.ensemble import Members
from ..parametric.options import Options
from ..powers.discretisation import Discretisation
from ..powers.norms import checked_norm
from ..problem.problem import FractionalProblem, require_problem, with_goal
from ..problem.state import current_state
from ..proofs.guaranteed import Assessor
from ..proofs.medium import check_provable
from ..rational import BURA, Scheme
from ..rational.checks import brief
from ..rational.choice import SchemeChoice
from ..support import interrupts
from ..support.parallel import largest
from ..support.reporting import Reporter, announcing_compilation, warn
from .solution import Goal, History, Record, Solution
from .taped import check_taped, taped_solution

#: The rational error that ``solve`` aims at, over the finite element error.
NEGLIGIBLE_BALANCE = 5e-3
#: Where no estimate covers it, rounding gets a warning from this share of the solution.
NOTABLE_ROUNDING = 1e-6

DEFAULT_ESTIMATOR = Enriched()


def check_estimator(estimator: object, problem: FractionalProblem, norm: Any = "L2") -> None:
    """Raise unless the argument ``estimator`` can serve a problem, in the argument ``norm``."""
    if not isinstance(estimator, Estimator):
        raise TypeError(
            "estimator must be an instance, such as BankWeiser() or Enriched(), "
            f"not {brief(estimator)}."
        )
    state, measure = current_state(problem.statement), checked_norm(norm, problem.s)
    estimator.check(state, measure)
    measure.check(state)


def checked_goal(
    problem: FractionalProblem, goal: Any, estimator: Any, norm: Any
) -> FractionalProblem:
    """Return a problem that carries the argument ``goal``, if the other arguments allow one."""
    if goal is not None:
        if checked_norm(norm, problem.s).sigma:
            raise ValueError("With a goal, errors are those of its integral: leave norm out.")
        if isinstance(estimator, Estimator) and not isinstance(estimator, Enriched):
            raise ValueError(f"A goal has its own indicators: leave out estimator={estimator!r}.")
        check_provable(current_state(problem.statement))
    return with_goal(problem, goal)


def make_solution(
    discrete: Discretisation,
    estimate: Estimate | None,
    start: float,
    earlier: list[Record],
    tol: float = np.inf,
) -> Solution:
    """Return what was found on a mesh whose work began at the time ``start``."""
    operator, world = discrete.operator, discrete.members.world
    eta = eta_fe = indicators = goal = None
    eta_rational = float(discrete.members.agree(discrete.eta_rational))
    if estimate is not None:
        eta_fe, eta_rational = float(estimate.value), estimate.rational_in(discrete)
        eta = eta_fe + eta_rational
        goal = Goal.around(estimate.goal, eta)
        indicators = cell_function(operator.mesh, np.sqrt(estimate.squares), "indicators")
    sizes = int(operator.V.dim()), cell_count(operator.mesh), len(discrete.scheme)
    seconds = largest(world, time.perf_counter() - start)
    record = Record(*sizes, eta, eta_fe, eta_rational, seconds, operator.degree)
    converged = bool(eta is None or eta <= tol)
    return Solution(
        discrete.u,
        indicators,
        discrete.problem,
        discrete.scheme,
        converged,
        History([*earlier, record], world),
        discrete.norm.name if goal is None else "goal",
        goal,
        estimate is not None and estimate.proven,
    )


def _warn_of_doubts(
    discrete: Discretisation, choice: SchemeChoice, estimate: Estimate | None
) -> None:
    if estimate is not None and estimate.proven:
        if estimate.allowance:
            warn(discrete.members.world, f"{estimate.allowance}. It holds all the same.")
        return
    world, most = (
        discrete.members.world,
        discrete.data_norm * discrete.lambda0**-discrete.norm.power,
    )
    if not choice.fixed and discrete.finest_scheme and discrete.eta_rational > 1e-2 * most:
        warn(
            world,
            f"s={discrete.s:g} is too small for any scheme: "
            f"the rational error is up to {discrete.eta_rational:.2g}.",
        )
    if estimate is not None and estimate.allowance and estimate.allowance.is_doubt:
        warn(world, f"{estimate.allowance}, so eta is only rough: refine the mesh, or call adapt.")
    elif discrete.rounding > max(
        NOTABLE_ROUNDING * discrete.size, estimate.value if estimate else discrete.expected
    ):
        warn(
            world,
            f"Rounding may have moved the solution by {discrete.rounding:.2g}, since its cells are "
            "so thin or its diffusion so stiff: use fewer cells across the thin direction.",
        )


def solve(
    problem: FractionalProblem,
    *,
    scheme: Scheme | type[Scheme] = BURA,
    estimator: Estimator | None = DEFAULT_ESTIMATOR,
    norm: str = "L2",
    goal: Any = None,
    solver_parameters: Mapping[str, Any] | None = None,
    ensemble: Ensemble | None = None,
    verbose: bool = True,
) -> Solution:
    """Solve a problem on its mesh, and estimate the error.

    While a pyadjoint tape annotates, ``solution.u`` is taped: see :doc:`gradients`.

    Parameters
    ----------
    problem
        The problem.
    scheme
        A scheme, which is used as it is; for s > 1 it must be made for the fractional part. Or the
        class :class:`BURA` or :class:`BP`, from which one is chosen that is fine enough not to
        matter beside the finite element error.
    estimator
        :class:`Enriched`, :class:`Guaranteed`, :class:`BankWeiser`, or ``None`` for no estimate.
    norm
        ``"L2"``, or ``"energy"`` to measure the error e as the L2 norm of L^(s/2) e.
    goal
        A weight g, of any kind that ``f`` may be. ``solution.goal`` then has a proven interval of
        the integral of g u, and ``eta`` is half of its width.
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

    Warns
    -----
    AccuracyWarning
        If the estimate is mostly an allowance for something that the mesh does not resolve.
    """
    start = time.perf_counter()
    require_problem(problem)
    if taped := annotate_tape():
        check_taped(problem.statement)
    choice, members = SchemeChoice(scheme, problem.s), Members(problem.V.mesh(), ensemble)
    aimed = checked_goal(problem, goal, estimator, norm)
    if estimator is None and goal is not None:
        estimator = DEFAULT_ESTIMATOR
    if estimator is not None:
        check_estimator(estimator, problem, norm)
    elif (measure := checked_norm(norm, problem.s)).sigma:
        measure.check(current_state(problem.statement))
    options, reporter = Options(solver_parameters), Reporter(members.world, verbose)
    # A scheme made for a lambda0 is of no use below it, so a quick bound would not do.
    sharp = isinstance(scheme, BURA)
    with (
        stop_annotating(),
        interrupts.deferred(members.world),
        announcing_compilation(members.world, verbose),
        Discretisation(
            aimed, options, members, reporter, "sharp" if sharp else "quick", norm
        ) as discrete,
    ):
        if estimator is None:
            expected, estimate = discrete.least_error(), None
            discrete.solve(choice, expected, NEGLIGIBLE_BALANCE * expected)
        else:
            assessment = Assessor(estimator, current_state(aimed.statement))(discrete)
            estimate = assessment.solved(choice, assessment.least_error(), NEGLIGIBLE_BALANCE)
            estimate = assessment.confirmed(estimate)
        _warn_of_doubts(discrete, choice, estimate)
        solution = replace(make_solution(discrete, estimate, start, []), problem=problem)
    if taped:
        return replace(solution, u=taped_solution(problem.statement, scheme, solver_parameters))
    return solution
