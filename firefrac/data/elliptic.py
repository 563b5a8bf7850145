"""The operator L = -div(diffusion grad) + reaction, with its boundary conditions."""

import copy
from collections.abc import Sequence, Set
from math import prod
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MeshGeometry, TestFunction, assemble
from ufl import dot, dx, grad
from ufl.checks import is_cellwise_constant

from ..meshes import reference
from ..meshes.boxes import BoxGeometry
from ..meshes.cells import (
    LIDS,
    boundary_flags,
    broken_function,
    cell_facets,
    cell_integrals,
    cells_per_column,
    degree_of,
    is_affine,
    is_periodic,
    is_simplicial,
    is_surface,
    scattered,
)
from ..meshes.connectivity import reaches_all_cells
from ..meshes.geometry import CellGeometry
from ..support import internals
from ..support.parallel import anywhere, ensure_clean_exit, total
from .boundary import Condition, Stated, boundary_values
from .coefficients import EXTRA_DEGREE, EXTRA_FACET_DEGREE, Coefficient, RobinCoefficient
from .fields import Field, require_finite

#: The relative error of a rounded number.
EPSILON = 2.0**-53
#: Rounding swamps an eigenvalue that it may change by this share.
SWAMPED = 0.02


class Factors(NamedTuple):
    """The expressions in L's form. A reaction of ``None`` is zero."""

    diffusion: Any
    reaction: Any
    robin: Sequence[Any]


class EllipticOperator:
    """L on one mesh. It holds nothing assembled.

    Attributes
    ----------
    dirichlet_points
        For each DMPlex point, whether it lies on the closed Dirichlet boundary.
    singular
        Whether L annihilates constants, and so acts on the functions of zero mean.
    enclosed
        Whether the domain has a Dirichlet condition all round, and is no surface, nor periodic or
        extruded.
    homogeneous
        Whether all Dirichlet values are zero.
    """

    def __init__(
        self,
        V: Any,
        dirichlet: list[Condition],
        robin: list[Condition],
        diffusion: Field,
        reaction: Field,
    ) -> None:
        self.V, self.mesh, self.degree = V, V.mesh(), degree_of(V)
        self.comm, self.dim = self.mesh.comm, self.mesh.topological_dimension
        ensure_clean_exit(self.comm)
        internals.forget_kernels_with(self.mesh)
        self.dirichlet = dirichlet
        self.diffusion = Coefficient(diffusion, True, self.degree - 1)
        kind = CellGeometry if is_simplicial(self.mesh) else BoxGeometry
        self.geometry = kind(self.mesh, self.diffusion.expression)
        self.reaction = Coefficient(reaction, False, self.degree, self._cell_reactions)
        self.robin = [RobinCoefficient(c, self.degree, self.cell_conductances) for c in robin]
        self.factors = Factors(
            self.diffusion.expression,
            self.reaction.expression if self.reaction.most > 0 else None,
            [coefficient.expression for coefficient in self.robin],
        )
        self.dirichlet_points = boundary_flags(self.mesh, [i for c in dirichlet for i in c.ids])
        self.homogeneous = all(condition.field.is_zero() for condition in dirichlet)
        if not self.homogeneous:
            require_finite("bcs", self.comm, boundary_values(dirichlet, V).dat.data_ro)
        exposed = boundary_flags(self.mesh, ["on_boundary"]) & ~self.dirichlet_points
        plain = not (is_periodic(self.mesh) or is_surface(self.mesh) or self.mesh.extruded)
        self.enclosed = plain and not anywhere(self.comm, exposed)
        self.singular = self._check_fixed()
        self.summary = self._summary()

    @classmethod
    def stated(
        cls,
        V: Any,
        dirichlet: Sequence[Stated],
        robin: Sequence[Stated],
        diffusion: Any,
        reaction: Any,
        nested: Set[Function],
    ) -> "EllipticOperator":
        """Make the operator from a user's expressions. ``nested`` is as for a ``Field``."""
        tensor = (V.mesh().geometric_dimension,) * 2
        return cls(
            V,
            [Condition(ids, Field("bcs", value, V, nested=nested)) for ids, value in dirichlet],
            [Condition(ids, Field("robin", beta, V, ((),), True, nested)) for ids, beta in robin],
            Field("diffusion", diffusion, V, ((), tensor), True, nested),
            Field("reaction", reaction, V, ((),), True, nested),
        )

    def on(self, mesh: MeshGeometry) -> "EllipticOperator":
        """Return the operator on a refinement of its mesh."""
        V = FunctionSpace(mesh, self.V.ufl_element())
        return EllipticOperator(
            V,
            [condition.on(V) for condition in self.dirichlet],
            [coefficient.condition.on(V) for coefficient in self.robin],
            self.diffusion.field.on(V),
            self.reaction.field.on(V),
        )

    def with_factors(self, factors: Factors) -> "EllipticOperator":
        """Return the operator with other expressions in its form, and the same quadrature."""
        operator = copy.copy(self)
        operator.factors = factors
        return operator

    def _summary(self) -> str:
        """Return a line about the space, the coefficients and the boundary conditions."""
        parts = [f"{self.V.dim()} dofs of degree {self.degree} in {self.dim}D"]
        for coefficient, default in ((self.diffusion, 1), (self.reaction, 0)):
            ends = dict.fromkeys(f"{end:.3g}" for end in (coefficient.least, coefficient.most))
            if not coefficient.least == coefficient.most == default:
                parts.append(f"{coefficient.field.name} {' to '.join(ends)}")
        kinds = {"Dirichlet": self.dirichlet, "Robin": [c.condition for c in self.robin]}
        for kind, conditions in kinds.items():
            if conditions:
                parts.append(f"{kind} on {[name for c in conditions for name in c.ids]}")
        return ", ".join(parts)

    def _cell_reactions(self) -> np.ndarray:
        """Return the reaction that would act as strongly as the diffusion does along each cell."""
        return self.geometry.sizes**-2.0

    def cell_conductances(self) -> np.ndarray:
        """Return the Robin coefficient that would act as strongly as the diffusion in each cell."""
        geometry = self.geometry
        return (geometry.volumes / geometry.measures) ** (1 / self.dim) / geometry.sizes

    @property
    def is_uniform_in_cells(self) -> bool:
        """Whether all cells are straight, with a constant diffusion and reaction on each."""
        return is_affine(self.mesh) and self.diffusion.cellwise and self.reaction.cellwise

    @property
    def least_frequency(self) -> float:
        """A rough guess, from below, of where the spectrum starts."""
        return self.diffusion.least / self.geometry.extent**2 + self.reaction.least

    def _check_fixed(self) -> bool:
        """Return whether L is singular. Raise if it annihilates more than the constants."""
        if self.enclosed or (self.reaction.least > 0 and self.dirichlet):
            return False
        fixed = self.dirichlet_points[cell_facets(self.mesh)[: self.mesh.cell_set.size]].any(axis=1)
        fixed |= any(name in LIDS for condition in self.dirichlet for name in condition.ids)
        columns = len(fixed), cells_per_column(self.mesh)
        absorption = {"robin": sum((c.integrals for c in self.robin), np.zeros(prod(columns)))}
        if self.reaction.most > 0:
            measure = self._dx(2 * self.degree, self.reaction.cellwise)
            absorption["reaction"] = cell_integrals(self.reaction.expression, measure)
        fixed |= np.any(np.reshape(sum(absorption.values()), columns) > 0, axis=1)
        if not self.dirichlet:
            self._check_absorption({name: total(self.comm, a) for name, a in absorption.items()})
        if self.reaction.least > 0:
            return False
        singular = not anywhere(self.comm, fixed)
        if singular and not self.comm.exscan(len(fixed)):
            fixed[:1] = True  # the zero mean fixes one piece
        if not reaches_all_cells(self.mesh, fixed):
            raise ValueError(
                "The mesh of V is disconnected, and a piece has no condition that fixes it: "
                "give each piece bcs, a robin condition or a reaction, or solve on it alone."
            )
        return singular

    def _check_absorption(self, absorption: dict[str, float]) -> None:
        """Raise if all that keeps L definite is lost, in rounding or between quadrature points."""
        present = [name for name, amount in absorption.items() if amount > 0]
        if not present:
            patches = [c.roughness.rough for c in self.robin if c.roughness is not None]
            if self.reaction.most > 0 or anywhere(self.comm, any(map(np.any, patches))):
                raise ValueError(
                    f"{'reaction' if self.reaction.most > 0 else 'robin'} is all that fixes the "
                    "solution, but is positive only on a part too small for the mesh to see: "
                    "refine the mesh there."
                )
            return
        geometry = self.geometry
        energy = total(self.comm, geometry.volumes @ np.sum(geometry.heights**-2.0, axis=0))
        if SWAMPED * sum(absorption.values()) < EPSILON * self.degree**3 * energy:
            raise ValueError(
                f"{' and '.join(present)} is all that fixes the solution, but is so small beside "
                "diffusion on these cells that rounding swamps it: leave it out for a pure Neumann "
                "problem, or give bcs."
            )

    def _dx(self, degree: int, cellwise: bool = True) -> ufl.Measure:
        """Return the measure for polynomials of a degree, times a coefficient."""
        if not cellwise and is_simplicial(self.mesh):
            # The estimate of what this quadrature misses must know its points.
            return reference.measure(
                self.mesh, reference.quadrature(self.dim, degree + EXTRA_DEGREE)
            )
        return dx(domain=self.mesh, degree=degree + (0 if is_affine(self.mesh) else EXTRA_DEGREE))

    @property
    def data_measure(self) -> ufl.Measure:
        """The measure for data times a test function, where no ``Source`` chooses one."""
        return dx(domain=self.mesh, degree=2 * self.degree + EXTRA_DEGREE)

    def mass(self, u: Any, v: Any, degree: int, scale: Any = 1) -> ufl.Form:
        """Return ``scale`` times the L2 inner product, for polynomials of a degree."""
        return scale * u * v * self._dx(2 * degree)

    def broken_load(self, nodal: np.ndarray, degree: int, space: Any) -> np.ndarray:
        """Return the integrals of ``nodal[cell, node]`` of a degree against a space's basis."""
        both = max(degree, degree_of(space))
        if not is_affine(self.mesh):
            form = self.mass(broken_function(self.mesh, nodal, degree), TestFunction(space), both)
            return assemble(form).dat.data_ro.copy()
        elements = reference.broken_element(self.dim, degree), space.ufl_element()
        given, tests = (reference.embedding(element, both) for element in elements)
        means = nodal @ (given.T @ reference.mass_matrix(self.dim, both) @ tests)
        return scattered(space, self.geometry.volumes[:, None] * means)

    def _densities(
        self, u: Any, v: Any, degree: int, factors: Factors, cellwise: Sequence[bool]
    ) -> list[tuple[Any, ufl.Measure]]:
        diffusion, reaction, robin = factors
        parts = [(dot(diffusion * grad(u), grad(v)), self._dx(2 * degree - 2, cellwise[0]))]
        if reaction is not None:
            parts.append((reaction * u * v, self._dx(2 * degree, cellwise[1])))
        for beta, coefficient in zip(robin, self.robin):
            parts.append(
                (beta * u * v, coefficient.condition.measure(2 * degree + EXTRA_FACET_DEGREE))
            )
        return parts

    def densities(self, u: Any, v: Any, degree: int) -> list[tuple[Any, ufl.Measure]]:
        """Return the integrands and the measures of a(u, v), for polynomials of a degree."""
        cellwise = self.diffusion.cellwise, self.reaction.cellwise
        return self._densities(u, v, degree, self.factors, cellwise)

    def differentiable(self, u: Any, v: Any) -> ufl.Form:
        """Return a(u, v) on V in terms of the stated Functions, to be differentiated by them.

        Unlike :meth:`stiffness`, it makes no use of a coefficient's happening to be zero, or
        constant on each cell: nearby ones are neither.
        """
        diffusion, reaction = self.diffusion.field.expression, self.reaction.field.expression
        cellwise = is_cellwise_constant(diffusion), is_cellwise_constant(reaction)
        factors = Factors(
            ufl.sym(diffusion) if diffusion.ufl_shape else diffusion, reaction, self.factors.robin
        )
        parts = self._densities(u, v, self.degree, factors, cellwise)
        return sum(part * measure for part, measure in parts)

    def stiffness(self, u: Any, v: Any, degree: int, scale: Any = 1) -> ufl.Form:
        """Return ``scale`` times L's bilinear form a(u, v), for polynomials of a degree."""
        return sum(scale * part * measure for part, measure in self.densities(u, v, degree))

    def fixed_nodes(self, space: Any) -> np.ndarray:
        """Return, for each owned node of a space on the mesh, whether it is a Dirichlet node."""
        fixed = np.zeros(space.node_set.size, dtype=bool)
        for condition in self.dirichlet:
            fixed[condition.nodes(space)] = True
        return fixed
