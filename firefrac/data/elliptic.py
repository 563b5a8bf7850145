"""The operator L = -div(diffusion grad) + reaction, with its boundary conditions."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace, MeshGeometry, TestFunction, assemble
from ufl import dot, dx, grad

from ..meshes.cells import (
    boundary_flags,
    broken_space,
    cell_facets,
    cell_values,
    cell_volume,
    is_affine,
    is_periodic,
    is_surface,
    nodal_values,
)
from ..meshes.checks import check_space
from ..meshes.connectivity import reaches_all_cells
from ..support import internals
from ..support.parallel import anywhere, ensure_clean_exit, total
from .boundary import Condition, boundary_values, dirichlet_conditions, robin_conditions
from .coefficients import Coefficient
from .fields import Field, require_finite


class EllipticOperator:
    """L on one mesh. It holds nothing assembled.

    Attributes
    ----------
    dirichlet_points
        For each DMPlex point, whether it lies on the closed Dirichlet boundary.
    singular
        Whether L annihilates constants, and so acts on the functions of zero mean.
    enclosed
        Whether the domain is flat, with a Dirichlet condition all round.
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
        self.V, self.mesh, self.degree = V, V.mesh(), V.ufl_element().degree()
        self.comm, self.dim = self.mesh.comm, self.mesh.topological_dimension
        ensure_clean_exit(self.comm)
        internals.forget_kernels_with(self.mesh)
        self.dirichlet, self.robin = dirichlet, robin
        self.diffusion = Coefficient(diffusion, strictly_positive=True)
        self.reaction = Coefficient(reaction, strictly_positive=False)
        self.dirichlet_points = boundary_flags(self.mesh, [i for c in dirichlet for i in c.ids])
        self.homogeneous = all(condition.field.is_zero() for condition in dirichlet)
        if not self.homogeneous:
            require_finite("bcs", self.comm, boundary_values(dirichlet, V).dat.data_ro)
        exposed = boundary_flags(self.mesh, ["on_boundary"]) & ~self.dirichlet_points
        flat = not (is_periodic(self.mesh) or is_surface(self.mesh))
        self.enclosed = flat and not anywhere(self.comm, exposed)
        self.singular = self._check_fixed()

    @classmethod
    def checked(
        cls, V: Any, bcs: Any, diffusion: Any, reaction: Any, robin: Any
    ) -> "EllipticOperator":
        """Make the operator from a user's arguments."""
        check_space(V)
        tensor = (V.mesh().geometric_dimension,) * 2
        return cls(
            V,
            dirichlet_conditions(V, bcs),
            robin_conditions(V, robin),
            Field("diffusion", diffusion, V, ((), tensor), coefficient=True),
            Field("reaction", reaction, V, coefficient=True),
        )

    def on(self, mesh: MeshGeometry) -> "EllipticOperator":
        """Return the operator on a refinement of its mesh, or anew on the same mesh."""
        V = self.V if mesh is self.mesh else FunctionSpace(mesh, self.V.ufl_element())
        return EllipticOperator(
            V,
            [condition.on(V) for condition in self.dirichlet],
            [condition.on(V) for condition in self.robin],
            self.diffusion.field.on(V),
            self.reaction.field.on(V),
        )

    def fields(self) -> list[Field]:
        """Return all the data that the operator is made of."""
        conditions = [condition.field for condition in self.dirichlet + self.robin]
        return [self.diffusion.field, self.reaction.field, *conditions]

    def has_changed(self) -> bool:
        """Return whether the user has since changed any of that data, or moved the mesh."""
        reset = anywhere(self.comm, any(condition.was_reset() for condition in self.dirichlet))
        return reset or any(field.has_changed() for field in self.fields())

    def cell_integrals(self, integrand: Any, measure: ufl.Measure) -> np.ndarray:
        """Return each owned cell's part of an integral."""
        return nodal_values(assemble(integrand * TestFunction(broken_space(self.mesh)) * measure))[
            :, 0
        ]

    def _check_fixed(self) -> bool:
        """Return whether L is singular. Raise if it annihilates more than the constants."""
        fixed = self.dirichlet_points[cell_facets(self.mesh)[: self.mesh.cell_set.size]].any(axis=1)
        absorption = 0.0
        for condition in self.robin:
            beta, ds = condition.field.expression, condition.measure(2 * self.degree + 2)
            integrals = self.cell_integrals(beta, ds)
            require_finite("robin", self.comm, integrals)
            if anywhere(self.comm, self.cell_integrals(ufl.min_value(beta, 0), ds) < 0):
                raise ValueError(f"robin must be non-negative, but is negative on {condition.ids}.")
            fixed |= integrals > 0
            absorption += total(self.comm, integrals)
        if not self.dirichlet:
            self._check_absorption(absorption)
        if self.enclosed or self.reaction.least > 0:
            return False
        if self.reaction.most > 0:
            fixed |= (
                self.cell_integrals(self.reaction.expression, dx(degree=2 * self.degree + 2)) > 0
            )
        singular = not anywhere(self.comm, fixed)
        if singular and not self.comm.exscan(len(fixed)):
            fixed[:1] = True  # the zero mean fixes one piece
        if not reaches_all_cells(self.mesh, fixed):
            raise ValueError(
                "The mesh of V is disconnected, and a piece has no condition that fixes it: "
                "give each piece bcs, a robin condition or a reaction, or solve on it alone."
            )
        return singular

    def _check_absorption(self, robin: float) -> None:
        """Raise if all that keeps L definite is lost in the rounding of the diffusion."""
        absorption = robin + self.reaction.most * total(self.comm, self.volumes)
        if (
            0
            < absorption
            < 1e-14 * total(self.comm, np.einsum("c,ckk", self.volumes, self.metrics))
        ):
            raise ValueError(
                "reaction and robin are so small beside diffusion that rounding swamps them: "
                "leave them out for a pure Neumann problem, or give bcs."
            )

    def _dx(self, degree: int, coefficient: Coefficient | None = None) -> ufl.Measure:
        varies = not is_affine(self.mesh) or (coefficient is not None and not coefficient.cellwise)
        return dx(domain=self.mesh, degree=degree + (4 if varies else 0))

    def mass(self, u: Any, v: Any, degree: int, scale: Any = 1) -> ufl.Form:
        """Return ``scale`` times the L2 inner product, for polynomials of a degree."""
        return scale * u * v * self._dx(2 * degree)

    def stiffness(self, u: Any, v: Any, degree: int, scale: Any = 1) -> ufl.Form:
        """Return ``scale`` times L's bilinear form a(u, v), for polynomials of a degree."""
        flux = self.diffusion.expression * grad(u)
        form = scale * dot(flux, grad(v)) * self._dx(2 * degree - 2, self.diffusion)
        if self.reaction.most > 0:
            form += scale * self.reaction.expression * u * v * self._dx(2 * degree, self.reaction)
        for condition in self.robin:
            form += scale * condition.field.expression * u * v * condition.measure(2 * degree + 2)
        return form

    def fixed_nodes(self, space: Any) -> np.ndarray:
        """Return, for each owned node of a space on the mesh, whether it is a Dirichlet node."""
        fixed = np.zeros(space.node_set.size, dtype=bool)
        for condition in self.dirichlet:
            fixed[condition.nodes(space)] = True
        return fixed

    @cached_property
    def all_volumes(self) -> np.ndarray:
        """The volumes of the owned and ghost cells."""
        return cell_values(cell_volume(self.mesh), self.mesh, ghosts=True)

    @property
    def volumes(self) -> np.ndarray:
        """The volumes of the owned cells."""
        return self.all_volumes[: self.mesh.cell_set.size]

    @cached_property
    def all_metrics(self) -> np.ndarray:
        """The diffusion at the owned and ghost centroids, pulled back to the reference cell."""
        inverse = ufl.JacobianInverse(self.mesh)
        return cell_values(inverse * self.diffusion.expression * inverse.T, self.mesh, ghosts=True)

    @property
    def metrics(self) -> np.ndarray:
        """The metrics of the owned cells."""
        return self.all_metrics[: self.mesh.cell_set.size]
