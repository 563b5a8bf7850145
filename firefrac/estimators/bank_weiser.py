"""The Bank-Weiser estimator."""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from firedrake import FunctionSpace
from petsc4py import PETSc

from ..data.boundary import boundary_values
from ..data.elliptic import EllipticOperator
from ..data.formula import NOISE
from ..meshes import reference
from ..parametric.backend import System
from ..parametric.cg import MeasuredCG
from ..parametric.jacobi import Jacobi
from ..parametric.options import Options
from ..parametric.pencil import MatrixFreePencil
from ..powers.discretisation import Discretisation, Stage
from ..powers.norms import Norm
from ..problem.state import MeshState
from ..support.parallel import total
from . import kernel
from .assessment import Assessment, Estimate, Estimator
from .error_field import ErrorField
from .local_space import LocalSpaces
from .slate import SlateProblems
from .terms import add_by_triangle_inequality

#: The projection term is left out if it is provably below this share of the estimate.
NEGLIGIBLE = 2e-3


@dataclass(frozen=True)
class BankWeiser(Estimator):
    """The estimator of Bulle et al.: small problems on each cell, summed with the scheme's weights.

    It marks well and is cheap, but sees no pollution error, which travels between cells.

    Parameters
    ----------
    fine, coarse
        The paper's p+ > p- >= 0: the local space holds the polynomials of degree ``fine`` whose
        interpolant of degree ``coarse`` is zero. By default they are p + 1 and p.
    backend
        ``"slate"`` solves each term's problems as Slate expressions, in every case. ``"kernel"``
        does all terms in one pass, if cells are straight and coefficients constant on each.
        ``"auto"`` takes the kernel where it can.
    """

    fine: int | None = None
    coarse: int | None = None
    backend: str = field(default="auto", kw_only=True)

    def __post_init__(self) -> None:
        for name, value in (("fine", self.fine), ("coarse", self.coarse)):
            if value is not None and (isinstance(value, bool) or not isinstance(value, Integral)):
                raise TypeError(f"{name} must be an integer degree, not {value!r}.")
        if self.backend not in ("auto", "kernel", "slate"):
            raise ValueError(f'backend must be "auto", "kernel" or "slate", not {self.backend!r}.')
        self.degrees(0 if self.coarse is None else self.coarse)

    @property
    def follows_degree(self) -> bool:
        return self.fine is None and self.coarse is None

    def degrees(self, degree: int) -> tuple[int, int]:
        """Return p+ and p- for a space of a degree."""
        fine = degree + 1 if self.fine is None else int(self.fine)
        coarse = degree if self.coarse is None else int(self.coarse)
        if not fine > coarse >= 0:
            raise ValueError(
                f"BankWeiser needs fine > coarse >= 0, not fine={fine} and coarse={coarse}."
            )
        return fine, coarse

    def assess(self, discrete: Discretisation) -> Assessment:
        return _LocalAssessment(discrete, self)

    def check(self, state: MeshState, norm: Norm) -> None:
        operator = state.operator
        if norm.sigma or state.source.points is not None:
            what = 'norm="energy"' if norm.sigma else "point_sources"
            raise NotImplementedError(f"{self!r} knows nothing of {what}: use Enriched().")
        self.degrees(operator.degree)
        if self.backend == "kernel" and not kernel.is_supported(operator):
            raise NotImplementedError(
                'backend="kernel" needs straight cells, and coefficients that are constant on '
                'each: use backend="auto".'
            )

    def local_problems(self, operator: EllipticOperator) -> kernel.FusedProblems | SlateProblems:
        """Return the solver of the cells' problems."""
        spaces = LocalSpaces(operator, *self.degrees(operator.degree))
        fused = self.backend != "slate" and kernel.is_supported(operator)
        return kernel.FusedProblems(spaces) if fused else SlateProblems(spaces)

    @PETSc.Log.EventDecorator("firefrac.bank_weiser")
    def error_fields(self, discrete: Discretisation) -> list[ErrorField]:
        """Return a field for each power and for the lifting. Their norms add up to the estimate."""
        operator = discrete.operator
        problems, fine = self.local_problems(operator), self.degrees(operator.degree)[0]
        parts = []
        for stage in discrete.stages + ([discrete.lifting] if discrete.lifting else []):
            error = ErrorField(problems.errors(stage.source, stage.terms, discrete.members), fine)
            if stage is discrete.lifting:
                extra: tuple | None = _boundary_term(discrete, stage)
            else:
                extra = _projection_term(discrete, stage, error)
            if extra is not None:
                higher = max(fine, operator.degree + 1)
                nodal = (
                    error.nodal
                    @ reference.embedding(reference.broken_element(operator.dim, fine), higher).T
                )
                one, other = (reference.broken_values(function, higher) for function in extra)
                error = ErrorField(nodal + one - other, higher)
            parts.append(
                error if stage.gain == 1 else error._replace(nodal=stage.gain * error.nodal)
            )
        return parts


class _LocalAssessment(Assessment):
    def __init__(self, discrete: Discretisation, estimator: BankWeiser) -> None:
        super().__init__(discrete)
        self._estimator = estimator

    @PETSc.Log.EventDecorator("firefrac.estimate")
    def estimate(self) -> Estimate:
        geometry = self.discrete.operator.geometry
        parts = [e.squares(geometry) for e in self._estimator.error_fields(self.discrete)]
        return self._summed(add_by_triangle_inequality(self.comm, parts))


def _projection_term(discrete: Discretisation, stage: Stage, error: ErrorField) -> tuple | None:
    """Return C f_{p+1} and C Pf. Only the second projection keeps the Dirichlet condition."""
    operator, constant = discrete.operator, stage.terms.scheme.constant
    if not constant:
        return None
    estimate = np.sqrt(total(operator.comm, error.squares(operator.geometry)))
    projection = stage.terms.term(-1)
    gap = discrete.projection_gap(stage.source, stage.load, projection)
    if discrete.members.agree(abs(constant) * gap <= NEGLIGIBLE * estimate):
        return None
    space = FunctionSpace(operator.mesh, "CG", operator.degree + 1)
    with (
        MatrixFreePencil(operator, space, free=True) as pencil,
        MeasuredCG(pencil, Jacobi(pencil), Options(None, "firefrac_enriched_"), 0) as solver,
    ):
        load = stage.source.load(space)
        system = System(1, 0, load, np.zeros_like(load), NEGLIGIBLE * gap, NOISE)
        solver.solve([system])
    return pencil.function(constant * system.x), discrete.pencil.function(constant * projection)


def _boundary_term(discrete: Discretisation, stage: Stage) -> tuple:
    """Return the lifting with its Dirichlet values interpolated one degree up, and as it is."""
    operator, lifting = discrete.operator, discrete.pencil.function(stage.terms.sum())
    space = FunctionSpace(operator.mesh, "CG", operator.degree + 1)
    return boundary_values(operator.dirichlet, space, lifting), lifting
