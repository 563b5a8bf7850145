"""The discrete solution of a problem on its mesh, before any estimate."""

from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np
from firedrake import Constant, Function, TestFunction, assemble
from petsc4py import PETSc

from ..data.boundary import boundary_values
from ..data.source import Source
from ..parametric.ensemble import Members
from ..parametric.options import Options
from ..parametric.skeleton import ROUNDING
from ..parametric.solver import TermSolutions
from ..problem.problem import FractionalProblem
from ..problem.state import current_state
from ..rational import Scheme
from ..rational.choice import INVERSE, SchemeChoice, rational_error, relative_error, split_power
from ..rational.relative import RelativeScheme
from ..support.ownership import Owner
from ..support.parallel import largest, total
from ..support.reporting import Reporter
from .engine import BoundKind, Engine, Factor
from .norms import Norm

#: The algebraic error aimed at, over the finite element error.
ALGEBRAIC_SHARE = 3e-3
#: Below this many dofs more digits cost little.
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


class Discretisation(Owner):
    """A problem's engine and load, and after :meth:`solve` its solution. Errors are in ``norm``.

    Unless it is ``thrifty``, a small mesh is solved to more digits than its error calls for.

    Attributes
    ----------
    expected
        The finite element error that the accuracy of the solves was chosen for.
    eta_rational
        The bound of the rational error.
    finest_scheme
        Whether no finer scheme is to be had.
    rounding
        About how far rounding may have moved the solution.
    size
        The norm of the solution.
    """

    stages: list[Stage]
    lifting: Stage | None
    scheme: Scheme
    u: Function
    expected: float
    size: float
    eta_rational: float
    finest_scheme: bool
    rounding: float

    def __init__(
        self,
        problem: FractionalProblem,
        options: Options,
        members: Members,
        reporter: Reporter,
        kind: BoundKind,
        norm: str = "L2",
        thrifty: bool = False,
    ) -> None:
        super().__init__()
        state = current_state(problem.statement)
        self.problem, self.members, self.s = problem, members, problem.s
        self.operator, self.source = state.operator, state.source
        self.whole, self.fraction = split_power(self.s)
        self.norm = Norm(norm, self.s)
        self._foreseen = 0.0  # the norm of u that the next relative scheme is chosen for
        self.engine = engine = self.own(Engine(state.bound, kind, options, members, reporter))
        self.pencil, self.solver, self.lambda0 = engine.pencil, engine.solver, engine.lambda0
        self._slack = 1 if thrifty else np.clip((self.pencil.size / CHEAP_SIZE) ** 2, 1e-4, 1)
        try:
            with PETSc.Log.Event("firefrac.setup"):
                self.load = self.pencil.constrain(self.source.load(problem.V))
            members.require_same("s", np.array(self.s))
            members.require_same("f", self.load)
            members.require_same("operator", self.pencil.stiffness_diagonal)
        except BaseException:
            self.close()
            raise

    @property
    def reach(self) -> float:
        """The most that the norm of a discrete function can be, over its L2 norm."""
        return self.engine.upper ** (self.norm.sigma / 2)

    @cached_property
    def data_norm(self) -> float:
        """A bound of the L2 norm of the data's projection, which a Dirac source has too."""
        if self.source.points is None:
            return self.source.norm
        return self.members.agree(self.pencil.dual_norm(self.load) / sqrt(self.pencil.mass_floor))

    @property
    def resolution(self) -> float:
        """The size below which an error is lost in rounding."""
        pencil, u = self.pencil, self.u.dat.data_ro
        if sigma := self.norm.sigma:
            u = u * (pencil.stiffness_diagonal / pencil.mass_diagonal) ** (sigma / 2)
        return 100 * ROUNDING * pencil.norm(u)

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
        pencil, operator, s, norm = self.pencil, self.operator, self.norm.power, self.data_norm
        if not norm or not pencil.size:
            return norm * self.lambda0**-s
        shift = self.lambda0 / 100
        c, b = np.array([shift, 1.0]), np.array([1.0, 0.0])
        coordinates = self.solver.solve_terms(c, b, self.load, np.zeros(2), np.array([0.1, 1e-3]))
        basis = self.solver.basis
        values, modes = basis.ritz_pairs()
        self._foreseen = self.members.agree(
            float(np.linalg.norm(values**-s * (basis.project(self.load) @ modes)))
        )
        smooth = self._foreseen * operator.V.dim() ** (
            -self.norm.order(operator.degree) / operator.dim
        )
        gap = norm
        if self.source.points is None:
            gap = self.projection_gap(self.source, self.load, coordinates[:, 1] @ basis.vectors)
        rough = (gap - 5e-3 * norm) * (2 * pencil.ratio) ** -s
        return self.members.agree(max(smooth, rough / (1 if self.source.points is None else 10)))

    @property
    def _is_rough(self) -> bool:
        """Whether the error of a scheme counts for more the higher the eigenvalue."""
        return bool(self.norm.sigma) or self.source.points is not None

    def _select(self, choice: SchemeChoice, rational: float) -> Scheme:
        if not self._is_rough or choice.fixed:
            return choice.select(rational, self.data_norm * self.lambda0**-self.whole, self.lambda0)
        if not self._foreseen:
            self.least_error()
        return choice.select_relative(
            rational / (self._foreseen or np.inf), self.lambda0, self.engine.upper
        )

    def _bound_rational(self, rational: float) -> None:
        """Bound the scheme's error, and find whether a finer one could have met ``rational``."""
        scheme, lambda0, foreseen = self.scheme, self.lambda0, self._foreseen
        if not self._is_rough:
            self.eta_rational = rational_error(scheme, lambda0, self.whole) * self.data_norm
            self.finest_scheme = self.eta_rational > rational
            return
        # Only the discrete spectrum matters, and there each mode is off by at most this share.
        share, u = relative_error(scheme, lambda0, self.engine.upper), self.stages[-1].terms.sum()
        self._foreseen = self.members.agree(self._measured(u))
        self.eta_rational = share / (1 - share) * self._foreseen if share < 1 else np.inf
        if not isinstance(scheme, RelativeScheme):
            most = rational_error(scheme, lambda0, self.whole) * self.reach * self.data_norm
            self.eta_rational = min(self.eta_rational, most)
        elif share >= 1:  # past its interval, it is positive and falls
            most = scheme(scheme.upper) * scheme.upper**-self.whole * self.reach * self.data_norm
            self.eta_rational = most + 2 * scheme.relative_error * self._foreseen
        self.finest_scheme = share * foreseen > rational and self.eta_rational > rational

    def _measured(self, u: np.ndarray) -> float:
        """Return the norm of a solution with zero Dirichlet values."""
        load = self.load if self.norm.sigma else self.pencil.apply(1, 0, u)
        return sqrt(max(self.pencil.dot(u, load), 0))

    def solve(self, choice: SchemeChoice, expected: float, rational: float) -> None:
        """Solve accurately enough for an ``expected`` error, allowing a ``rational`` error."""
        self.expected = expected
        with PETSc.Log.Event("firefrac.scheme"):
            self.scheme = self.members.agree(self._select(choice, rational))
        error = ALGEBRAIC_SHARE * expected * self._slack / self.reach
        gains = self.lambda0 ** -np.maximum(self.s - np.arange(1, self.whole + 2), 0)
        schemes = [INVERSE] * self.whole + [self.scheme]
        factors = [Factor(scheme, error / gain) for scheme, gain in zip(schemes, gains)]
        self.stages, source = [], self.source
        for applied, gain in zip(self.engine.apply(factors, self.load, self.data_norm), gains):
            if self.stages:
                source = Source(self.operator, self.pencil.function(self.stages[-1].terms.sum()))
            self.stages.append(Stage(source, *applied, gain))
        self._bound_rational(rational)
        self.finest_scheme = self.members.agree(choice.fixed is not None or self.finest_scheme)
        u = self.stages[-1].terms.sum()
        self.lifting = None if self.operator.homogeneous else self._lift(error)
        if self.lifting:
            u += self.lifting.terms.sum()
        rounding = max(self.s, 1) * self.engine.rounding(u) * self.lambda0 ** (self.norm.sigma / 2)
        self.rounding, self.u = (
            self.members.agree(rounding),
            self.pencil.function(self.members.agree(u), "u"),
        )
        if self.lifting:  # whose values the matrices leave out
            size = sqrt(assemble(self.operator.mass(self.u, self.u, self.operator.degree)))
        self.size = self.members.agree(size if self.lifting else self._measured(u))

    @PETSc.Log.EventDecorator("firefrac.solves")
    def _lift(self, error: float) -> Stage:
        """Solve L g = 0 with the Dirichlet values."""
        operator, pencil = self.operator, self.pencil
        values = boundary_values(operator.dirichlet, operator.V)
        form = operator.stiffness(values, TestFunction(operator.V), operator.degree, -1)
        load = pencil.constrain(assemble(form).dat.data_ro.copy())
        # A quick guess of the error, where f gives none. The estimate will correct it.
        size = largest(operator.comm, abs(values.dat.data_ro)) * sqrt(
            total(operator.comm, pencil.mass_diagonal[~pencil.fixed])
        )
        tolerance = np.array([error or 1e-10 * size])
        coordinates = self.solver.solve_terms(np.zeros(1), np.ones(1), load, tolerance)
        lifting = values.dat.data_ro + coordinates[:, 0] @ self.solver.basis.vectors
        terms = TermSolutions(INVERSE, lifting[None], np.array([[1.0, 0.0]]))
        return Stage(Source(operator, Constant(0.0)), load, terms, 1.0)
