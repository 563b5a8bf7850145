"""The Bank-Weiser estimator."""

from dataclasses import dataclass, field
from numbers import Integral

import numpy as np
from firedrake import FunctionSpace
from petsc4py import PETSc

from ..data.boundary import boundary_values
from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..parametric.backend import System
from ..parametric.pencil import MatrixFreePencil
from ..parametric.two_level import TwoLevelCG
from ..powers.discretisation import Discretisation, Stage
from ..support.parallel import total
from . import kernel
from .estimator import Estimator, add_by_triangle_inequality, broken_values, squared_norms
from .local_space import LocalSpaces
from .slate import SlateProblems

#: The projection term is left out if it is provably below this share of the estimate.
NEGLIGIBLE = 2e-3


@dataclass(frozen=True)
class BankWeiser(Estimator):
    """The estimator of Bulle et al.: small problems on each cell, summed with the scheme's weights.

    It marks well and is cheap, but sees no error that travels between cells.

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
        self._degrees(0 if self.coarse is None else self.coarse)

    def _degrees(self, degree: int) -> tuple[int, int]:
        fine = degree + 1 if self.fine is None else int(self.fine)
        coarse = degree if self.coarse is None else int(self.coarse)
        if not fine > coarse >= 0:
            raise ValueError(
                f"BankWeiser needs fine > coarse >= 0, not fine={fine} and coarse={coarse}."
            )
        return fine, coarse

    def _check(self, operator: EllipticOperator) -> None:
        self._degrees(operator.degree)
        if self.backend == "kernel" and not kernel.is_supported(operator):
            raise NotImplementedError(
                'backend="kernel" needs straight cells, and coefficients that are constant on '
                'each: use backend="auto".'
            )

    def _local_problems(self, operator: EllipticOperator) -> kernel.FusedProblems | SlateProblems:
        spaces = LocalSpaces(operator, *self._degrees(operator.degree))
        fused = self.backend != "slate" and kernel.is_supported(operator)
        return kernel.FusedProblems(spaces) if fused else SlateProblems(spaces)

    @PETSc.Log.EventDecorator("firefrac.bank_weiser")
    def _squares(self, discrete: Discretisation) -> np.ndarray:
        operator = discrete.operator
        problems, fine = self._local_problems(operator), self._degrees(operator.degree)[0]
        parts = []
        for stage in discrete.stages + ([discrete.lifting] if discrete.lifting else []):
            error = problems.errors(stage.source, stage.terms, discrete.team)
            squares = squared_norms(error, operator.dim, fine, operator.volumes)
            extra = (
                _boundary_term(discrete, stage)
                if stage is discrete.lifting
                else _projection_term(discrete, stage, np.sqrt(total(operator.comm, squares)))
            )
            if extra is not None:
                degree = max(fine, operator.degree + 1)
                element = reference.broken_element(operator.dim, fine)
                error = error @ reference.embedding(element, degree).T
                error += broken_values(extra[0], degree) - broken_values(extra[1], degree)
                squares = squared_norms(error, operator.dim, degree, operator.volumes)
            parts.append(stage.gain**2 * squares)
        return add_by_triangle_inequality(operator.comm, parts)


def _projection_term(discrete: Discretisation, stage: Stage, estimate: float) -> tuple | None:
    """Return C f_{p+1} and C Pf. Only the second projection keeps the Dirichlet condition."""
    operator, constant = discrete.operator, stage.terms.scheme.constant
    if not constant:
        return None
    projection = stage.terms.term(-1)
    gap = discrete.projection_gap(stage.source, stage.load, projection)
    if discrete.team.agree(abs(constant) * gap <= NEGLIGIBLE * estimate):
        return None
    pencil = MatrixFreePencil(
        operator, FunctionSpace(operator.mesh, "CG", operator.degree + 1), free=True
    )
    load = stage.source.load(pencil.space)
    system, backend = System(1, 0, load, np.zeros_like(load), 2e-3 * gap, 1e-12), TwoLevelCG(pencil)
    try:
        backend.solve([system])
    finally:
        backend.destroy()
    return pencil.function(constant * system.x), discrete.pencil.function(constant * projection)


def _boundary_term(discrete: Discretisation, stage: Stage) -> tuple:
    """Return the lifting with its Dirichlet values interpolated one degree up, and as it is."""
    operator, lifting = discrete.operator, discrete.pencil.function(stage.terms.sum())
    space = FunctionSpace(operator.mesh, "CG", operator.degree + 1)
    return boundary_values(operator.dirichlet, space, lifting), lifting
