"""The discrete solution of a problem on its mesh, before any estimate."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function, TestFunction, assemble
from petsc4py import PETSc

from ..data.boundary import boundary_values
from ..data.source import Source
from ..parametric.options import Options
from ..parametric.pencil import AssembledPencil
from ..parametric.solver import ROUNDING, ParametricSolver, TermSolutions, make_backend
from ..parametric.team import Team
from ..problem.problem import FractionalProblem, split_power
from ..rational import Scheme
from ..rational.choice import INVERSE, SchemeChoice, rational_error
from ..support.parallel import largest, total
from ..support.reporting import Reporter

#: The algebraic error aimed at, over the finite element error.
ALGEBRAIC_SHARE = 3e-3
#: Below this many dofs more digits cost next to nothing, and they keep marking from depending on
#: the partition.
CHEAP_SIZE = 30_000


class Stage(NamedTuple):
    """One power of L applied to one source.

    For s > 1 each stage is the source of the next. The lifting of Dirichlet values is a stage too.

    Attributes
    ----------
    gain
        The most by which later stages magnify its error.
    """

    source: Source
    load: np.ndarray
    terms: TermSolutions
    gain: float


class Discretisation(AbstractContextManager):
    """A problem's assembled operators and solver, and after :meth:`solve` its solution.

    Attributes
    ----------
    expected
        The finite element error that the accuracy of the solves was chosen for.
    finest_scheme
        Whether no finer scheme is to be had.
    """

    stages: list[Stage]
    lifting: Stage | None
    scheme: Scheme
    u: Function
    expected: float
    finest_scheme: bool

    def __init__(
        self,
        problem: FractionalProblem,
        solver_parameters: Mapping[str, Any] | None,
        team: Team,
        reporter: Reporter,
        sharp: bool,
    ) -> None:
        options = Options(solver_parameters)
        self.problem, self.team = problem, team
        self.source, self._bound = problem._current()
        self.operator = operator = self.source.operator
        self.whole, self.fraction = split_power(problem.s)
        with ExitStack() as stack:
            self.pencil = AssembledPencil(operator)
            stack.callback(self.pencil.destroy)
            stack.callback(self.source.cache.clear)
            backend = make_backend(self.pencil, options)
            self.solver = stack.enter_context(
                ParametricSolver(self.pencil, backend, team, reporter)
            )
            self.lambda0 = team.agree(
                self._bound.sharp() if sharp else self._bound.quick(self.pencil, backend)
            )
            self.load = self._load(self.source)
            team.require_same("s", np.array(problem.s))
            team.require_same("f", self.load)
            team.require_same("operator", self.pencil.stiffness_diagonal)
            self._cleanup = stack.pop_all()

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.close()

    @PETSc.Log.EventDecorator("firefrac.setup")
    def _load(self, source: Source) -> np.ndarray:
        return self.pencil.admit(source.load(self.operator.V))

    @property
    def data_size(self) -> float:
        """A bound of the norm of what the scheme is applied to."""
        return self.source.norm * self.lambda0**-self.whole

    @property
    def eta_rational(self) -> float:
        """The bound of the rational error."""
        return rational_error(self.scheme, self.lambda0, self.whole) * self.source.norm

    @property
    def resolution(self) -> float:
        """The size below which an error is lost in rounding."""
        return 100 * ROUNDING * self.pencil.norm(self.u.dat.data_ro)

    def projection_gap(self, source: Source, load: np.ndarray, projection: np.ndarray) -> float:
        """Return the L2 distance between a source and a vector."""
        inner = self.pencil.dot(projection, self.pencil.apply(1, 0, projection) - 2 * load)
        return sqrt(max(source.norm**2 + inner, 0))

    @PETSc.Log.EventDecorator("firefrac.solves")
    def least_error(self) -> float:
        """Return a low guess of the finite element error, for two rough solves.

        Smooth data loses about dofs^(-(p + 1) / d) of u. Rough data loses at least what of it lies
        outside the space, damped by the largest eigenvalue.
        """
        pencil, operator, s, norm = self.pencil, self.operator, self.problem.s, self.source.norm
        if not norm or not pencil.size:
            return norm * self.lambda0**-s
        shift = self.lambda0 / 100
        c, b = np.array([shift, 1.0]), np.array([1.0, 0.0])
        coordinates = self.solver.solve_terms(c, b, self.load, np.zeros(2), np.array([0.1, 1e-3]))
        basis = self.solver.basis
        values, modes = basis.ritz_pairs()
        size = np.linalg.norm(values**-s * (basis.project(self.load) @ modes))
        smooth = size * operator.V.dim() ** (-(operator.degree + 1) / operator.dim)
        gap = self.projection_gap(self.source, self.load, coordinates[:, 1] @ basis.vectors)
        rough = (gap - 5e-3 * norm) * (2 * pencil.ratio) ** -s
        return self.team.agree(max(smooth, rough))

    def solve(self, choice: SchemeChoice, expected: float, rational: float) -> None:
        """Solve accurately enough for an ``expected`` error, allowing a ``rational`` error."""
        self.expected, self.stages = expected, []
        self.scheme = self.team.agree(choice.select(rational, self.data_size, self.lambda0))
        self.finest_scheme = self.team.agree(
            choice.fixed is not None or self.eta_rational > rational
        )
        error = ALGEBRAIC_SHARE * expected * np.clip((self.pencil.size / CHEAP_SIZE) ** 2, 1e-4, 1)
        source, load = self.source, self.load
        for done, scheme in enumerate([INVERSE] * self.whole + [self.scheme], 1):
            if self.stages:
                source = Source(self.operator, self.pencil.function(self.stages[-1].terms.sum()))
                load = self._load(source)
            gain = self.lambda0 ** -max(self.problem.s - done, 0)
            terms = self.solver.solve_scheme(scheme, load, source.norm, self.lambda0, error / gain)
            self.stages.append(Stage(source, load, terms, gain))
        u = self.stages[-1].terms.sum()
        self.lifting = None if self.operator.homogeneous else self._lift(error)
        if self.lifting:
            u += self.lifting.terms.sum()
        self._bound.refute(min(self.solver.basis.ritz_pairs()[0], default=np.inf))
        self.u = self.pencil.function(self.team.agree(u), "u")

    @PETSc.Log.EventDecorator("firefrac.solves")
    def _lift(self, error: float) -> Stage:
        """Solve L g = 0 with the Dirichlet values."""
        operator, pencil = self.operator, self.pencil
        values = boundary_values(operator.dirichlet, operator.V)
        form = operator.stiffness(values, TestFunction(operator.V), operator.degree, -1)
        load = pencil.admit(assemble(form).dat.data_ro.copy())
        # A quick guess of the error, where f gives none. The estimate will correct it.
        size = largest(operator.comm, abs(values.dat.data_ro)) * sqrt(
            total(operator.comm, pencil.mass_diagonal[~pencil.fixed])
        )
        tolerance = np.array([error or 1e-10 * size])
        coordinates = self.solver.solve_terms(np.zeros(1), np.ones(1), load, tolerance)
        lifting = values.dat.data_ro + coordinates[:, 0] @ self.solver.basis.vectors
        terms = TermSolutions(INVERSE, lifting[None], np.array([[1.0, 0.0]]))
        return Stage(Source(operator, Constant(0.0)), load, terms, 1.0)
