"""The diffusion, the reaction and Robin coefficients: checks, ranges, and values on cells."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Function
from ufl.checks import is_cellwise_constant

from ..meshes import reference
from ..meshes.cells import (
    broken_space,
    cell_function,
    cell_integrals,
    cell_values,
    facet_integrals,
    is_simplicial,
    is_surface,
    lattice_values,
)
from ..support.parallel import anywhere, largest, smallest
from .boundary import Condition
from .fields import Field, require_finite
from .formula import NOISE, Formula, Simplices
from .resolution import resolve

#: By how much quadrature is raised for a coefficient that varies in cells, and on facets.
EXTRA_DEGREE, EXTRA_FACET_DEGREE = 4, 2
#: A coefficient that acts stiffer or softer than it should by less than this share is resolved.
RESOLVED = 1e-6
#: A projected coefficient has the range of the original where it is softer than that by this share.
VARYING = 1e-2
#: A tensor on a surface is taken along it if an eigenvalue is below this share of those that could
#: be the surface's. Others are left as they are, since on curved cells that keeps them smooth.
SINGULAR = 1e-3


def scalars(expression: Any) -> list[Any]:
    """Return a scalar, or a tensor's values along the axes and the diagonals between them."""
    if not expression.ufl_shape:
        return [expression]
    axes = range(expression.ufl_shape[0])
    return [expression[i, i] for i in axes] + [
        (expression[i, i] + expression[j, j]) / 2 + expression[i, j]
        for i, j in itertools.combinations(axes, 2)
    ]


def _tangential(field: Field) -> Field:
    """Return a coefficient, or P A P + a (I - P) for a tensor A that needs it on a surface.

    P projects onto the surface, and a is the mean of the eigenvalues there. That acts on gradients
    just as A does, and is positive definite if A is so along the surface.
    """
    mesh = field.mesh
    if not (is_surface(mesh) and field.expression.ufl_shape):
        return field
    values = np.linalg.eigvalsh(np.nan_to_num(lattice_values(field.expression, mesh, 2)))
    if not anywhere(
        mesh.comm, values[..., 0] <= SINGULAR * values[..., -mesh.topological_dimension]
    ):
        return field
    along = ufl.sym(ufl.Jacobian(mesh) * ufl.JacobianInverse(mesh))
    across = ufl.Identity(mesh.geometric_dimension) - along
    return field.mapped(
        lambda A: along * A * along + ufl.inner(A, along) / mesh.topological_dimension * across
    )


class Roughness:
    """What the cells hide of a coefficient, as arrays over the owned cells.

    The arguments are those of :func:`resolve`.

    Attributes
    ----------
    softening, stiffening, sharp, offsets
        As for a ``Resolution``. For a tensor, they are the worst over several directions.
    rough
        Whether the coefficient changes too fast on each cell for its centre to speak for it.
    floors, ceilings
        There, its range over its value at the centre. A scalar's range is taken as it is.
    least_sampled
        The least value that it was seen to take on this rank, along any of those directions.
    """

    def __init__(
        self, field: Field, where: Simplices, offsets: np.ndarray, degree: int, extra: int
    ) -> None:
        mesh, cells, count = field.mesh, where.cells, field.mesh.cell_set.size
        self.softening, self.stiffening = np.ones((2, count))
        self.floors, self.ceilings = np.full(count, np.inf), np.full(count, -np.inf)
        self.offsets, self.least_sampled = np.zeros(count), np.inf
        self.offsets[cells], self.sharp = offsets, np.zeros(count, dtype=bool)

        def at_centres(expression: Any) -> np.ndarray:
            formula = Formula(expression, mesh)
            return formula.values(where, formula.corners(where).mean(axis=1, keepdims=True))[:, 0]

        for index, scalar in enumerate(scalars(field.expression)):
            found = resolve(scalar, mesh, where, offsets, degree, extra)
            softening, least, most = found.softening, found.least, found.most
            if field.misfit is not None:
                # Of all values with a given mean, spread and least, two alone are the softest.
                spread = at_centres(scalars(field.misfit)[index])
                ends = np.sort([at_centres(scalars(end)[index]) for end in field.extremes], axis=0)
                low, mean = np.maximum(ends[0], 0) + offsets, at_centres(scalar) + offsets
                excess = spread**2 / np.maximum(low * mean, NOISE * mean**2 + 1e-300)
                softening = softening / (1 + excess)
                least = np.where(excess > VARYING, np.fmin(least, np.maximum(ends[0], 0)), least)
                most = np.where(excess > VARYING, np.fmax(most, ends[1]), most)
            scale = at_centres(scalar) if field.expression.ufl_shape else 1
            self.sharp[cells[found.sharp]] = True
            np.minimum.at(self.softening, cells, softening)
            np.maximum.at(self.stiffening, cells, found.stiffening)
            with np.errstate(all="ignore"):
                np.minimum.at(self.floors, cells, least / scale)
                np.maximum.at(self.ceilings, cells, most / scale)
            self.least_sampled = np.min(found.least_sampled, initial=self.least_sampled)
        self.rough = ~(self.ceilings - self.floors <= NOISE * abs(self.ceilings))
        self.rough &= self.floors != np.inf
        # On a small cell the offset dwarfs the coefficient, whose own errors still count.
        sizes = np.where(self.rough, abs(self.ceilings), 1)
        least = np.maximum(RESOLVED * sizes / (sizes + self.offsets + 1e-300), NOISE)
        self.softening[self.softening > 1 - least] = 1
        self.stiffening[self.stiffening < 1 + least] = 1


class Coefficient:
    """A scalar or symmetric tensor coefficient, which must be positive or just not negative.

    Parameters
    ----------
    field, strictly_positive
        The coefficient, and which of the two it must be.
    degree
        That of the polynomials which it multiplies.
    offsets
        Returns what acts beside it on each cell, in its units. By default nothing does.

    Attributes
    ----------
    expression
        The coefficient. One that proves constant on each cell becomes a DG0 function: unlike a
        ``conditional``, that has the right value on each side of a facet. A tensor that is singular
        across a surface is taken along it.
    cellwise
        Whether it is constant on each cell.
    least, most
        The range of its eigenvalues. Unless it is ``cellwise``, they come from samples, which are
        dense wherever it is rough.
    roughness
        What the cells hide of it, or ``None`` if they can hide nothing or are no simplices.
    """

    expression: Any

    def __init__(
        self,
        field: Field,
        strictly_positive: bool,
        degree: int = 0,
        offsets: Callable[[], np.ndarray] | None = None,
    ) -> None:
        self.field, field = field, _tangential(field)
        self.expression = field.expression
        self._strict = strictly_positive
        self.roughness: Roughness | None = None
        name, mesh, comm = field.name, field.mesh, field.mesh.comm
        known = is_cellwise_constant(self.expression)
        if (constant := field.constant()) is not None:
            samples = constant[None, None]
        elif known:
            samples = cell_values(self.expression, mesh)[:, None]
        elif not is_simplicial(mesh):
            samples = lattice_values(self.expression, mesh, 3)
        else:
            rule = reference.probing_rule(mesh.topological_dimension, 2)
            samples = reference.sample(self.expression, mesh, rule)
        require_finite(name, comm, samples)

        size = np.abs(samples).max(axis=tuple(range(2, samples.ndim)), keepdims=True)
        self.cellwise = not anywhere(comm, abs(samples - samples[:, :1]) > NOISE * size)
        values = samples
        if samples.ndim > 2:
            if anywhere(comm, abs(samples - samples.swapaxes(-1, -2)) > NOISE * size):
                raise ValueError(f"{name} must be symmetric: pass sym({name}) if that is meant.")
            values = np.linalg.eigvalsh(samples)
        self.least, self.most = smallest(comm, values), largest(comm, values)
        self._require_positive(self.least)
        if not is_simplicial(mesh):  # where nothing is estimated, so nothing looks closer
            self.cellwise = known
        elif not known:
            self._look_closer(field, degree, offsets() if offsets else np.zeros(len(samples)))
            if self.cellwise:
                self.expression = cell_function(mesh, samples[:, 0])

    def _require_positive(self, least: float) -> None:
        if least < 0 or (self._strict and least == 0):
            wanted = "positive" if self._strict else "non-negative"
            wanted += " definite" * bool(self.expression.ufl_shape)
            raise ValueError(
                f"{self.field.name} must be {wanted} everywhere, but falls to {least:.3g}: "
                "mend its values."
            )

    def _look_closer(self, field: Field, degree: int, offsets: np.ndarray) -> None:
        comm, cells = field.mesh.comm, Simplices(np.arange(len(offsets)))
        self.roughness = roughness = Roughness(field, cells, offsets, degree, EXTRA_DEGREE)
        rough = roughness.rough
        require_finite(
            field.name, comm, np.append(roughness.floors[rough], roughness.ceilings[rough])
        )
        self._require_positive(smallest(comm, roughness.least_sampled))
        if not anywhere(comm, rough):
            return
        low, high = roughness.floors[rough], roughness.ceilings[rough]
        if self.expression.ufl_shape:
            values = np.linalg.eigvalsh(cell_values(self.expression, field.mesh)[rough])
            low, high = low * values[:, 0], high * values[:, -1]
        self.cellwise = False
        self.least = max(min(self.least, smallest(comm, low)), NOISE * self.least)
        self.most = max(self.most, largest(comm, high))

    def floors(self) -> np.ndarray:
        """Return its values at the cells' centroids, or where it is rough a lower bound instead."""
        values = cell_values(self.expression, self.field.mesh).copy()
        if self.roughness is not None:
            rough = self.roughness.rough
            floors = np.maximum(
                self.roughness.floors[rough], NOISE if values.ndim > 1 else self.least
            )
            values[rough] = values[rough] * floors[:, None, None] if values.ndim > 1 else floors
        return values

    def in_each_cell(self, degree: int) -> Any:
        """Return a stand-in that is smooth in each cell, up to and on its facets."""
        if self.cellwise:
            return self.expression
        space = broken_space(self.field.mesh, degree, self.expression.ufl_shape)
        return Function(space).interpolate(self.expression)


class RobinCoefficient:
    """A Robin coefficient, which must not be negative.

    Attributes
    ----------
    condition, expression
        Where it holds, and what it is.
    integrals
        Its integral over each owned cell's facets, as the forms' quadrature has it.
    roughness
        What the facets hide of it, or ``None`` if it is a constant.
    """

    def __init__(
        self, condition: Condition, degree: int, offsets: Callable[[], np.ndarray]
    ) -> None:
        self.condition, self.expression = condition, condition.field.expression
        mesh, self.roughness = condition.field.mesh, None
        self._measure = measure = condition.measure(2 * degree + EXTRA_FACET_DEGREE)
        self.integrals = cell_integrals(self.expression, measure)
        require_finite("robin", mesh.comm, self.integrals)
        least = self.integrals.min(initial=0)
        if condition.field.constant() is None:
            least = min(
                least, cell_integrals(ufl.min_value(self.expression, 0), measure).min(initial=0)
            )
            if mesh.topological_dimension > 1 and is_simplicial(mesh):
                where = condition.simplices()
                self.roughness = Roughness(
                    condition.field, where, offsets()[where.cells], degree, EXTRA_FACET_DEGREE
                )
                least = min(least, self.roughness.least_sampled)
        if anywhere(mesh.comm, least < 0):
            raise ValueError(f"robin must be non-negative, but is negative on {condition.ids}.")

    @cached_property
    def facet_integrals(self) -> np.ndarray:
        """``integrals`` split among each cell's facets, which must be a simplex's."""
        return facet_integrals(self.expression, self._measure)
