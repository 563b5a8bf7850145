"""Each term's solution and Bank-Weiser norm."""

from collections.abc import Iterator, Mapping
from math import sqrt
from typing import Any, NamedTuple

from firedrake import Function

from ..estimators import BankWeiser
from ..estimators.error_field import ErrorField
from ..parametric.ensemble import Members
from ..parametric.options import Options
from ..powers.discretisation import Discretisation
from ..powers.engine import Factor
from ..problem.problem import FractionalProblem, require_problem
from ..rational import Scheme
from ..rational.choice import SchemeChoice
from ..support.parallel import total
from ..support.reporting import Reporter
from ..support.taping import refuse_tape
from .solver import check_estimator

#: The accuracy of each term's solution, relative to the most that it can be.
ACCURACY = 1e-12


class Term(NamedTuple):
    """One parametric problem: ``reaction (u, v) + diffusion a(u, v) = (f, v)``.

    Attributes
    ----------
    weight, reaction, diffusion
        The scheme's w, c and b, which are scaled so that the larger of c and b is 1.
    u
        The term's solution, without its weight.
    eta
        The L2 norm of its Bank-Weiser solution, without its weight.
    """

    weight: float
    reaction: float
    diffusion: float
    u: Function
    eta: float


def terms(
    problem: FractionalProblem,
    scheme: Scheme,
    *,
    estimator: BankWeiser | None = None,
    solver_parameters: Mapping[str, Any] | None = None,
) -> Iterator[Term]:
    """Yield a :class:`Term` for each of a scheme's terms, one at a time.

    Unlike :func:`solve`, this solves every term accurately, however small its weight.

    Parameters
    ----------
    problem
        The problem, such as ``solution.problem``. The terms have zero Dirichlet values. For s > 1,
        their ``f`` is what the whole powers make of the problem's.
    scheme
        The scheme, such as ``solution.scheme``.
    estimator
        The default is ``BankWeiser()``.
    solver_parameters
        As for :func:`solve`.
    """
    require_problem(problem)
    estimator = BankWeiser() if estimator is None else estimator
    if not isinstance(scheme, Scheme) or not isinstance(estimator, BankWeiser):
        raise TypeError("terms takes a scheme such as solution.scheme, and a BankWeiser estimator.")
    refuse_tape("firefrac.terms")
    if problem.point_sources:
        raise NotImplementedError(
            "terms takes no point_sources, since Bank-Weiser's estimate has none: put narrow "
            "peaks into f instead."
        )
    check_estimator(estimator, problem)
    return _terms(problem, SchemeChoice(scheme, problem.s), estimator, Options(solver_parameters))


def _terms(
    problem: FractionalProblem,
    choice: SchemeChoice,
    estimator: BankWeiser,
    options: Options,
) -> Iterator[Term]:
    refuse_tape("firefrac.terms")
    members = Members(problem.V.mesh())
    with Discretisation(
        problem, options, members, Reporter(members.world, False), "quick"
    ) as discrete:
        discrete.solve(choice, discrete.least_error(), 0)
        operator, stage, scheme = discrete.operator, discrete.stages[-1], discrete.scheme
        local, fine = estimator.local_problems(operator), estimator.degrees(operator.degree)[0]
        for w, c, b in zip(scheme.weights, scheme.reactions, scheme.diffusions):
            refuse_tape("firefrac.terms")  # which may have been started since the last one
            alone, norm = Scheme(scheme.s, [1], [c], [b]), stage.source.norm
            error = ACCURACY * norm * alone(discrete.lambda0)
            solved = discrete.engine.apply([Factor(alone, error)], stage.load, norm)[0].terms
            squares = ErrorField(local.errors(stage.source, solved, members), fine).squares(
                operator.geometry
            )
            u = discrete.pencil.function(solved.sum(), "u")
            yield Term(float(w), float(c), float(b), u, sqrt(total(operator.comm, squares)))
