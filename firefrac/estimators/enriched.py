"""The default estimator, which also sees the error that travels between cells."""

from contextlib import ExitStack
from dataclasses import dataclass
from math import ceil, log2, sqrt

import numpy as np
from firedrake import FunctionSpace, TestFunction, assemble
from mpi4py import MPI
from petsc4py import PETSc

from ..data.boundary import boundary_values
from ..data.elliptic import EllipticOperator
from ..parametric.multigrid import Multigrid, MultigridCG
from ..parametric.options import Options
from ..parametric.pencil import MatrixFreePencil
from ..parametric.skeleton import LEAST_SHIFT, all_terms
from ..parametric.solver import ParametricSolver
from ..parametric.two_level import TwoLevelCG
from ..powers.discretisation import Discretisation
from ..rational import relative_scheme
from ..support.parallel import total
from ..support.reporting import warn
from .bank_weiser import BankWeiser
from .data import close_look
from .estimator import Estimator, squared_norms
from .saturation import corrected_squares, margin
from .unseen import unresolved_cells, unseen_squares

#: The relative accuracy of the scheme that the error is computed with, and of its solves.
SCHEME_ACCURACY, SOLVE_ACCURACY = 1e-3, 1e-2


def _rough_terms(discrete: Discretisation, s: float, upper: float) -> tuple[np.ndarray, ...]:
    """Return w, c and b of a few terms for lam^-s, each scaled so that c + b lambda0 = 1.

    The difference of two discrete solutions needs a scheme that is accurate relative to that
    difference only, so it takes far fewer terms than u does.
    """
    # The difference follows the scheme's slope, which is at its worst at the end of the interval.
    lower = discrete.lambda0 / 2
    span = 2.0 ** min(ceil(log2(max(upper / lower, 4))), 66)
    w, c, b = all_terms(
        discrete.team.agree(relative_scheme(s, 0, lower, lower * span, SCHEME_ACCURACY))
    )
    if discrete.operator.singular:
        c = np.maximum(c, LEAST_SHIFT * lower * b)
    scales = c + b * lower
    order = np.argsort(-np.abs(w) / scales)[: np.count_nonzero(w)]
    return tuple((values / scales)[order] for values in (w, c, b))


class _Enrichment:
    """The same problem one degree up, solved for its difference from the discrete solution."""

    def __init__(self, discrete: Discretisation, stack: ExitStack) -> None:
        self.discrete, operator = discrete, discrete.operator
        if isinstance(discrete.solver.backend, MultigridCG):
            multigrid = discrete.solver.backend.multigrid
        else:
            multigrid = Multigrid(discrete.pencil, Options(None, "firefrac_enriched_"))
            stack.callback(multigrid.destroy)
        self.pencil = MatrixFreePencil(
            operator, FunctionSpace(operator.mesh, "CG", operator.degree + 1)
        )
        backend = TwoLevelCG(self.pencil, multigrid)
        self.prolong = backend.prolong
        self.solver = stack.enter_context(
            ParametricSolver(self.pencil, backend, discrete.team, discrete.solver.reporter)
        )

    def _power(
        self, s: float, loads: tuple[np.ndarray, np.ndarray], scale: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply L^-s in both spaces. Return the lower solution, and what the higher adds to it."""
        lower, pencil = self.discrete.solver, self.pencil
        w, c, b = _rough_terms(self.discrete, s, pencil.upper)
        tolerances = SOLVE_ACCURACY * scale / (sqrt(len(w)) * w)
        coordinates = lower.solve_terms(c, b, loads[0], tolerances / 3)

        def residual(term: int) -> np.ndarray:
            solution = self.prolong(coordinates[:, term] @ lower.basis.vectors)
            return pencil.admit(loads[1] - pencil.apply(c[term], b[term], solution))

        errors = self.solver.solve_terms(c, b, residual, tolerances, SOLVE_ACCURACY)
        return coordinates @ w @ lower.basis.vectors, errors @ w @ self.solver.basis.vectors

    def _lifting_error(self, lifting: np.ndarray, scale: float) -> np.ndarray:
        operator, pencil = self.discrete.operator, self.pencil
        lifting = self.prolong(lifting)
        values = boundary_values(
            operator.dirichlet, pencil.space, pencil.function(lifting)
        ).dat.data_ro
        one, tolerance = np.ones(1), np.array([SOLVE_ACCURACY * scale])
        errors = self.solver.solve_terms(
            0 * one, one, -pencil.apply(0, 1, values), tolerance, SOLVE_ACCURACY
        )
        return values - lifting + errors[:, 0] @ self.solver.basis.vectors

    def error(self) -> np.ndarray:
        """Return the difference, after all stages."""
        discrete, pencil = self.discrete, self.pencil
        data = close_look(discrete.source).projection
        form = discrete.operator.mass(
            data, TestFunction(pencil.space), discrete.operator.degree + 1
        )
        loads = discrete.load, assemble(form).dat.data_ro
        scale = max(discrete.expected, discrete.resolution)
        for stage in discrete.stages:
            solution, error = self._power(stage.terms.scheme.s, loads, scale / stage.gain)
            if stage is not discrete.stages[-1]:
                loads = (
                    discrete.pencil.apply(1, 0, solution),
                    pencil.apply(1, 0, self.prolong(solution) + error),
                )
        if discrete.lifting:
            error += self._lifting_error(discrete.lifting.terms.sum(), scale)
        return error


@dataclass(frozen=True)
class Enriched(Estimator):
    """The difference from a rough solution one degree up, times a safety factor.

    It sees the error that travels between cells, and what the mesh and the quadrature miss of
    ``f``. In :func:`adapt`, Bank-Weiser indicators do the marking, since they point to the cells
    that cause the error, and not to those that it reaches.
    """

    @PETSc.Log.EventDecorator("firefrac.enriched")
    def _squares(self, discrete: Discretisation) -> np.ndarray:
        with ExitStack() as stack:
            enrichment = _Enrichment(discrete, stack)
            error = enrichment.pencil.function(enrichment.error())
        unseen = margin(discrete.operator.degree) ** 2 * unseen_squares(discrete)
        return corrected_squares(discrete, error) + unseen

    def _review(self, operator: EllipticOperator, world: MPI.Comm) -> None:
        for name, count in unresolved_cells(operator).items():
            if count:
                warn(
                    world,
                    f"{name} jumps or varies too fast within {count} cell(s), so the error may be "
                    "far above the estimate: use a mesh that follows its jumps.",
                )

    def _guides(self, discrete: Discretisation, squares: np.ndarray) -> np.ndarray:
        causes, comm = _Causes()._squares(discrete), discrete.operator.comm
        blind = total(comm, causes) <= 1e-6 * total(comm, squares)
        return squares if blind else causes


class _Causes(Estimator):
    """Bank-Weiser with the errors in the data, all put on the cells that cause them."""

    def _squares(self, discrete: Discretisation) -> np.ndarray:
        operator, look, s = discrete.operator, close_look(discrete.source), discrete.problem.s
        squares = BankWeiser()._squares(discrete) + unseen_squares(discrete)
        if look.correction is None:
            return squares
        # Faults of the quadrature spread over the whole domain, and add up. Each cell takes the
        # blame for their effect by the mass of its own.
        faults = squared_norms(look.correction, operator.dim, look.degree, look.volumes)
        estimate = sqrt(total(operator.comm, squares))
        if discrete.team.agree(
            sqrt(total(operator.comm, faults)) * discrete.lambda0**-s <= 0.1 * estimate
        ):
            return squares
        blame = np.sqrt(faults * look.volumes)
        return squares + blame * self._effect(discrete, estimate) ** 2 / total(operator.comm, blame)

    def _effect(self, discrete: Discretisation, estimate: float) -> float:
        """Return the norm of what the quadrature's faults do to u."""
        operator, solver, pencil = discrete.operator, discrete.solver, discrete.pencil
        faults = close_look(discrete.source).correction_function()
        load = assemble(
            operator.mass(faults, TestFunction(operator.V), operator.degree + 1)
        ).dat.data_ro.copy()
        for stage in discrete.stages:
            w, c, b = _rough_terms(discrete, stage.terms.scheme.s, pencil.upper)
            tolerances = SOLVE_ACCURACY * estimate / (stage.gain * w)
            effect = (
                solver.solve_terms(c, b, pencil.admit(load), tolerances, 0.1)
                @ w
                @ solver.basis.vectors
            )
            load = pencil.apply(1, 0, effect)
        return sqrt(max(pencil.dot(effect, load), 0))
