"""A right-hand side, and its integrals."""

from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, TestFunction, assemble
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from ..meshes import reference
from ..meshes.cells import broken_space, cell_values, is_affine, nodal_values
from ..support.parallel import total
from .elliptic import EllipticOperator
from .fields import Field, polynomial_degree, require_finite
from .formula import NOISE, Formula, Simplices
from .points import Points
from .quadrature import AdaptiveQuadrature

_POLYNOMIAL = (
    ufl.classes.Sum,
    ufl.classes.Product,
    ufl.classes.Indexed,
    ufl.classes.IndexSum,
    ufl.classes.MultiIndex,
    ufl.classes.ConstantValue,
    ufl.classes.Coefficient,
    ufl.classes.SpatialCoordinate,
)
#: A mean below this share of the data's size is put down to the mesh, and removed.
NEGLIGIBLE_MEAN = 1e-3


def mean_error(name: str, mean: float) -> ValueError:
    """Return the error for data that a singular L cannot balance."""
    return ValueError(
        f"{name} has the mean {mean:.3g}, but with natural (Neumann) conditions all round and no "
        "reaction it must have zero mean. Was bcs forgotten? If not, subtract "
        f"assemble({name} * dx) / assemble(1 * dx(mesh)) from it."
    )


class Source:
    """The right-hand side of one power of L, less its mean if L is singular.

    It is integrated by quadrature: interpolating it first would hide part of the error from the
    estimators.

    Attributes
    ----------
    expression, misfit, drift
        As for a ``Field``.
    degree
        The degree of its quadrature rule.
    norm
        The L2 norm of ``expression``.
    points
        The Dirac sources beside that, or ``None``.
    """

    def __init__(
        self,
        operator: EllipticOperator,
        expression: Any,
        misfit: Any = None,
        drift: Any = None,
        points: Points | None = None,
    ) -> None:
        self.operator, self.misfit, self.expression = operator, misfit, expression
        self.drift, self.points = drift, points
        strengths = np.zeros(0) if points is None else points.strengths
        self._bulk = abs(strengths).sum()
        own = polynomial_degree(expression)
        self.degree = max(2 * operator.degree + 4, own + max(own, operator.degree + 1))
        self.dx = self._measure(self.degree)
        self.mean = 0.0
        if operator.singular:
            self.volume = assemble(Constant(1.0) * self.dx)
            self.mean = (assemble(expression * self.dx) + strengths.sum()) / self.volume
            self.expression = expression - Constant(self.mean)
        self._values = None  # on each cell, if that needs no quadrature
        if is_affine(operator.mesh) and is_cellwise_constant(expression):
            self._values = cell_values(expression, operator.mesh) - self.mean
            squared = total(operator.comm, operator.geometry.volumes @ self._values**2)
        else:  # even a zero keeps the compiler from simplifying a NaN away, as in sqrt(x)^2
            squared = assemble((expression - Constant(self.mean)) ** 2 * self.dx)
        self.norm = sqrt(abs(squared))

    def _measure(self, degree: int) -> Any:
        return reference.measure(
            self.operator.mesh, reference.quadrature(self.operator.dim, degree)
        )

    def adaptive_quadrature(
        self, degree: int, also: np.ndarray | bool = False
    ) -> AdaptiveQuadrature:
        """Return where it is too rough for its quadrature, with rules of a degree for there."""
        mesh = self.operator.mesh
        cells = Simplices(np.arange(mesh.cell_set.size))
        return AdaptiveQuadrature(Formula(self.expression, mesh), cells, degree, also=also)

    @cached_property
    def polynomial_degree(self) -> float:
        """Its degree if it is a polynomial on each cell, and else infinity."""
        nodes = unique_pre_traversal(self.expression)
        if all(isinstance(node, _POLYNOMIAL) or not node.ufl_operands for node in nodes):
            return ufl.algorithms.estimate_total_polynomial_degree(self.expression)
        return np.inf

    @cached_property
    def resolved_norm(self) -> float:
        """About its true norm, which a peak that the cells miss makes far more than ``norm``."""
        if self._values is not None:
            return self.norm
        volumes = self.operator.geometry.volumes
        squares = [
            volumes[samples.rows] @ samples.mean(samples.values**2)
            for samples in self.adaptive_quadrature(self.degree).samples()
        ]
        return max(self.norm, sqrt(total(self.operator.comm, np.nan_to_num(squares, posinf=0))))

    @classmethod
    def checked(
        cls, operator: EllipticOperator, field: Field, points: Points | None = None
    ) -> "Source":
        """Make the source of a field, which must be finite."""
        source = cls(operator, field.expression, field.misfit, field.drift, points)
        require_finite(field.name, operator.comm, source.norm)
        return source

    def require_zero_mean(self, name: str, beyond: tuple[float, float] = (0.0, 0.0)) -> None:
        """Raise if L is singular and the mean was more than the mesh can explain.

        ``beyond`` is what the true domain adds to the integral, and by how much that may be off.
        """
        if not self.operator.singular:
            return
        # The quadrature may hide a mean, or make one up, where the data is rough.
        adaptive, operator = self.adaptive_quadrature(self.degree), self.operator
        points, weights = reference.quadrature(operator.dim, self.degree)
        quadrature_errors = np.zeros(operator.mesh.cell_set.size)
        for samples in adaptive.samples():
            usual = (
                adaptive.formula.values(adaptive.where.take(samples.rows), points[None]) @ weights
            )
            quadrature_errors[samples.rows] = samples.mean(samples.values) - usual
        quadrature_errors *= operator.geometry.volumes / self.volume
        mean = self.mean + total(operator.comm, quadrature_errors) + beyond[0] / self.volume
        # What the closer look found tells how much it may have missed.
        allowed = NEGLIGIBLE_MEAN * self.norm / sqrt(self.volume) + beyond[1] / self.volume
        allowed += NOISE * self._bulk / self.volume
        if not abs(mean) <= allowed + total(operator.comm, abs(quadrature_errors)) / 4:
            raise mean_error(name, mean)

    def load(self, space: Any) -> np.ndarray:
        """Return its integrals against the owned basis functions of a space."""
        if self._values is None:
            load = assemble(self.expression * TestFunction(space) * self.dx).dat.data_ro.copy()
        else:
            load = self.operator.broken_load(self._values[:, None], 0, space)
        return load if self.points is None else load + self.points.load(space)

    def moments(self, degree: int) -> np.ndarray:
        """Return ``integrals[cell, node]`` against the broken polynomials of a degree."""
        if self._values is not None:
            means = reference.mass_matrix(self.operator.dim, degree).sum(axis=0)
            return np.outer(self.operator.geometry.volumes * self._values, means)
        test = TestFunction(broken_space(self.operator.mesh, degree))
        measure = self._measure(max(self.degree, 2 * degree))
        return nodal_values(assemble(self.expression * test * measure))
