"""The same problem in a richer space, or with other coefficients, beside the discrete solution."""

from collections.abc import Callable, Sequence
from math import ceil, log2, sqrt
from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble

from ..data.elliptic import EllipticOperator
from ..parametric.cg import MeasuredCG
from ..parametric.choice import default_solver, factorising_pays, richer_solver
from ..parametric.options import Options
from ..parametric.pencil import AssembledPencil, MatrixFreePencil, Pencil
from ..parametric.prolongation import Prolongation
from ..parametric.skeleton import LEAST_SHIFT, all_terms
from ..parametric.solver import ParametricSolver
from ..powers.discretisation import Stage
from ..powers.engine import Engine
from ..rational import relative_scheme
from ..rational.choice import WIDEST
from ..support.ownership import Owner

#: The relative accuracy of the scheme that a difference is computed with, and of its solves.
SCHEME_ACCURACY, SOLVE_ACCURACY = 1e-3, 2e-2


def rough_terms(engine: Engine, s: float, upper: float) -> tuple[np.ndarray, ...]:
    """Return w, c and b of a few terms for lam^-s, each scaled so that c + b lambda0 = 1.

    The difference of two discrete solutions needs a scheme that is accurate relative to that
    difference only, so it takes far fewer terms than u does.
    """
    # The difference follows the scheme's slope, which is at its worst at the end of the interval.
    lower = engine.lambda0 / 2
    span = min(2.0 ** ceil(log2(max(upper / lower, 4))), WIDEST)
    w, c, b = all_terms(
        engine.members.agree(relative_scheme(s, 0, lower, lower * span, SCHEME_ACCURACY))
    )
    if engine.operator.singular:
        c = np.maximum(c, LEAST_SHIFT * lower * b)
    scales = c + b * lower
    order = np.argsort(-np.abs(w) / scales)[: np.count_nonzero(w)]
    return tuple((values / scales)[order] for values in (w, c, b))


class Solved(NamedTuple):
    """A power of L, or the lifting, as a :class:`Comparison` has solved it.

    Attributes
    ----------
    s, w, c, b
        The power, and its terms.
    term
        Returns a term's solution in the comparison's space.
    tolerances
        The errors that the terms' solves may make.
    """

    s: float
    w: np.ndarray
    c: np.ndarray
    b: np.ndarray
    term: Callable[[int], np.ndarray]
    tolerances: np.ndarray
    lifting: bool = False


#: What looks at each stage once it is solved.
Observers = Sequence[Callable[[Solved], None]]


class Comparison(Owner):
    """Solves roughly for the difference from the discrete solution.

    Parameters
    ----------
    engine
        What found the discrete solution.
    operator, degree
        The operator to compare with, on the same mesh, and the degree of its space.
    accuracy
        That of the solves, relative to the difference.
    lazy
        Whether a solve may end once its error is small beside the difference that is expected.
    """

    def __init__(
        self,
        engine: Engine,
        operator: EllipticOperator,
        degree: int,
        accuracy: float,
        lazy: bool = True,
    ) -> None:
        super().__init__()
        self.engine, self.operator, self.degree = engine, operator, degree
        self.lower, self._accuracy, self._slack = engine.solver, accuracy, float(lazy)
        lower, options = engine.backends.default(), Options(None, "firefrac_enriched_")
        richer = degree > operator.degree
        space = FunctionSpace(operator.mesh, "CG", degree) if richer else operator.V
        direct = factorising_pays(operator, space)
        kind = MatrixFreePencil if richer and not direct else AssembledPencil
        self.pencil: Pencil = self.own(kind(operator, space))
        self.pencil.lower = engine.lambda0
        self.prolong = self.own(Prolongation(engine.pencil, self.pencil))
        if direct:
            backend = MeasuredCG(self.pencil, None, options)
        elif richer:
            backend = richer_solver(self.pencil, lower, options)
        else:
            backend = default_solver(self.pencil.assembled(), options)
        self.solver = ParametricSolver(
            self.pencil, self.own(backend), engine.members, engine.solver.reporter
        )

    def summed(self, solved: Solved, load: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return the weighted sum of a stage's terms, for a load of each."""
        found = self.solver.solve_terms(solved.c, solved.b, load, solved.tolerances, self._accuracy)
        return found @ solved.w @ self.solver.basis.vectors

    def _power(
        self, s: float, loads: tuple[np.ndarray, np.ndarray], scale: float, observers: Observers
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply L^-s in both spaces. Return the discrete solution, and what this one adds to it."""
        lower, pencil = self.lower, self.pencil
        w, c, b = rough_terms(self.engine, s, pencil.upper)
        tolerances = self._accuracy * scale / (sqrt(len(w)) * w)
        coordinates = lower.solve_terms(c, b, loads[0], tolerances / 3)

        def residual(term: int) -> np.ndarray:
            solution = self.prolong(coordinates[:, term] @ lower.basis.vectors)
            return pencil.constrain(loads[1] - pencil.apply(c[term], b[term], solution))

        errors = self.solver.solve_terms(c, b, residual, self._slack * tolerances, self._accuracy)
        coarse, fine = lower.basis.vectors, self.solver.basis.vectors

        def solution(term: int) -> np.ndarray:
            return self.prolong(coordinates[:, term] @ coarse) + errors[:, term] @ fine

        for observe in observers:
            observe(Solved(s, w, c, b, solution, tolerances))
        return coordinates @ w @ coarse, errors @ w @ fine

    def _lifting_difference(
        self, lifting: np.ndarray, boundary: Function | None, scale: float, observers: Observers
    ) -> np.ndarray:
        pencil, lifting = self.pencil, self.prolong(lifting)
        values = (
            lifting if boundary is None else np.where(pencil.fixed, boundary.dat.data_ro, lifting)
        )
        form = self.operator.stiffness(
            pencil.function(values), TestFunction(pencil.space), self.degree, -1
        )
        load, one = pencil.constrain(assemble(form).dat.data_ro.copy()), np.ones(1)
        tolerances = self._accuracy * scale * one
        errors = self.solver.solve_terms(
            0 * one, one, load, self._slack * tolerances, self._accuracy
        )
        correction = errors[:, 0] @ self.solver.basis.vectors
        for observe in observers:
            observe(Solved(1, one, 0 * one, one, lambda _: values + correction, tolerances, True))
        return values - lifting + correction

    def difference(
        self,
        stages: Sequence[Stage],
        lifting: Stage | None,
        expected: float,
        load: np.ndarray | None = None,
        boundary: Function | None = None,
        observers: Observers = (),
    ) -> Function:
        """Return the difference from the solution that has some stages and a lifting.

        Its L2 norm is ``expected`` to be about so large. This space gets the first stage's load,
        and the lifting's Dirichlet values, unless a ``load`` and a ``boundary`` are given.
        """
        pencil = self.pencil
        loads = stages[0].load, stages[0].load if load is None else load
        for stage in stages:
            solution, error = self._power(
                stage.terms.scheme.s, loads, expected / stage.gain, observers
            )
            if stage is not stages[-1]:
                loads = (
                    self.lower.pencil.apply(1, 0, solution),
                    pencil.apply(1, 0, self.prolong(solution) + error),
                )
        if lifting:
            error += self._lifting_difference(lifting.terms.sum(), boundary, expected, observers)
        return pencil.function(error)
