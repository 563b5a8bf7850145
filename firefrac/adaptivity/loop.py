"""Solve, estimate, mark, refine."""

from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import numpy as np
from firedrake import Ensemble

from ..estimators import Estimator
from ..meshes.refinement import check_refinable
from ..parametric.ensemble import Members
from ..parametric.options import Options
from ..powers.norms import Norm
from ..problem.problem import FractionalProblem, require_problem, warn_of_polygon
from ..problem.state import current_state
from ..proofs.guaranteed import Assessor
from ..rational import BURA, Scheme, checks
from ..rational.choice import SchemeChoice, rational_error
from ..solving.solution import Solution
from ..solving.solver import DEFAULT_ESTIMATOR, check_estimator, checked_goal
from ..support.parallel import running_user_code
from ..support.reporting import Reporter, announcing_compilation, warn
from ..support.taping import refuse_tape
from . import limits
from .checkpoint import Checkpoint
from .degree import Degrees
from .marking import THETA, checked_theta
from .refinement import Refinement
from .run import BALANCE, Run, Settings
from .target import Target


def adapt(
    problem: FractionalProblem,
    tol: float | None = None,
    *,
    rtol: float | None = None,
    norm: str = "L2",
    goal: Any = None,
    scheme: Scheme | type[Scheme] = BURA,
    estimator: Estimator = DEFAULT_ESTIMATOR,
    theta: float = THETA,
    balance: float = BALANCE,
    max_dofs: int | None = None,
    max_degree: int | None = None,
    callback: Callable[[Solution], Any] | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
    ensemble: Ensemble | None = None,
    checkpoint: str | PathLike[str] | None = None,
    bisect: bool = False,
    layers: bool | None = None,
    verbose: bool = True,
) -> Solution:
    """Refine until the estimated error is at most ``tol``, or ``rtol`` times the norm of u.

    Parameters
    ----------
    problem
        The problem on its first mesh, which may be coarse. It is left as it is.
    tol, rtol
        The absolute error to reach, or its share of the true solution's norm. If both are given,
        either is enough.
    norm, goal
        As for :func:`solve`. With a goal, ``tol`` and ``rtol`` are for its integral, and the mesh
        is refined for that alone.
    scheme
        A scheme, which is used as it is, or the class :class:`BURA` or :class:`BP`, from which
        each mesh gets the coarsest that ``balance`` allows.
    estimator
        :class:`Enriched`, :class:`Guaranteed` or :class:`BankWeiser`.
    theta
        How far each step goes: Dörfler's share of the squared indicators, or with the default
        estimator a growth of the cells by 1 + 3 ``theta``, and more once its forecasts hold. The
        last steps land just under ``tol``. With 1, refinement is uniform. See :doc:`steering`.
    balance
        The rational error aimed at, over the finite element error that is predicted.
    max_dofs
        Stop on the first mesh with this many dofs or more. The default fits the memory.
    max_degree
        The degree up to which that of ``V`` may be raised, as far as that saves time. With 8, a
        tight tolerance takes far less. By default the degree stays. See :ref:`degree`.
    callback
        Called with the :class:`Solution` on every mesh.
    solver_parameters, ensemble
        As for :func:`solve`.
    checkpoint
        A file that each finished mesh is saved to, and that the same call resumes from.
    bisect
        As for :func:`refine`.
    layers
        Whether to cut anisotropic cells along the boundaries and jumps where the solution has
        layers. By default that is done where it pays, unless ``theta`` is 1, ``bisect`` is set, or
        the estimator is :class:`BankWeiser`.
    verbose
        Whether to log a line for each mesh, to the logger ``"firefrac"``.

    Warns
    -----
    AccuracyWarning
        If it stops short of ``tol``, with the reason. Then ``solution.converged`` is false.
    """
    require_problem(problem)
    refuse_tape(
        "firefrac.adapt",
        "For a gradient, adapt first in that way, and then tape a solve on the final mesh: "
        "firefrac.solve(solution.problem).",
    )
    target, balance = Target.checked(tol, rtol), checks.positive("balance", balance)
    theta, choice = checked_theta(theta), SchemeChoice(scheme, problem.s)
    if callback is not None and not callable(callback):
        raise TypeError(
            f"callback must be a function of the solution, not {checks.brief(callback)}."
        )
    check_refinable(problem.V.mesh())
    problem = checked_goal(problem, goal, estimator, norm)
    check_estimator(estimator, problem, norm)
    norm = norm if goal is None else "goal"
    refinement = _refinement(Norm(norm, problem.s), theta, bisect, layers, estimator)
    options, members = Options(solver_parameters), Members(problem.V.mesh(), ensemble)
    if options.needs_hierarchy:
        raise NotImplementedError(
            "solver_parameters asks for pc_type mg, but the meshes of adapt form no MeshHierarchy: "
            'use "gamg", or call solve.'
        )
    state = current_state(problem.statement)
    assessor = Assessor(estimator, state, lambda size: target.allowed(size, 0))
    limit = limits.dofs_limit(max_dofs, theta, members.world, assessor.proves, goal is not None)
    if not target.rtol and norm == "L2":
        _check_reachable(problem, choice, target.tol)

    reporter = Reporter(members.world, verbose)
    degrees = Degrees(max_degree, state.operator.degree, estimator, refinement, members, reporter)
    settings = Settings(
        target, norm, scheme, assessor, balance, limit, degrees, options, members, reporter
    )
    run = Run(problem, settings, refinement)
    if checkpoint is not None:
        run.keep_in(
            Checkpoint(checkpoint, problem, members, target, norm, f"{estimator!r} {choice}")
        )
    with announcing_compilation(members.world, verbose):
        solution = _loop(run, callback)
    warn_of_polygon(problem, solution.u, run.tol, members.world)
    return solution


def _refinement(
    norm: Norm, theta: float, bisect: bool, layers: Any, estimator: Estimator
) -> Refinement:
    if not (layers is None or isinstance(layers, bool | np.bool_)):
        raise TypeError(f"layers must be None, True or False, not {checks.brief(layers)}.")
    plain = not layers and (bisect or theta == 1 or not estimator.directional)
    return Refinement(norm, theta, bisect, None if layers is None else bool(layers), plain)


def _loop(run: Run, callback: Callable[[Solution], Any] | None) -> Solution:
    """Solve and estimate, stop if that is enough, and else mark and refine."""
    world, target = run.settings.members.world, run.settings.target
    run.begin()
    while True:
        if not run.is_solved:
            run.solve_and_estimate()
            if callback is not None:
                with running_user_code(world):
                    callback(run.step.solution)
        if run.step.solution.converged:
            return run.step.solution
        if run.step.reason_to_stop:
            shortfall = f"eta={run.step.solution.eta:.3g}, short of {target.describe(run.tol)}"
            warn(world, f"adapt stopped at {shortfall}: {run.step.reason_to_stop}.")
            return run.step.solution
        run.refine()


def _check_reachable(problem: FractionalProblem, choice: SchemeChoice, tol: float) -> None:
    if choice.fixed:
        lambda0 = problem.lambda0
        floor = (
            rational_error(choice.fixed, lambda0, choice.whole)
            * current_state(problem.statement).source.norm
        )
        if floor >= tol:
            raise ValueError(
                f"tol={tol:.3g} is out of reach for this scheme, whose rational error is up to "
                f"{floor:.3g} for lambda0={lambda0:.6g}: pass a finer scheme, or the class BURA or "
                "BP. If you know a higher lambda0, give it to the problem."
            )
