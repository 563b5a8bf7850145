"""What the polynomials of a degree miss of the Dirichlet values."""

from typing import NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace

from ..data.boundary import Condition, boundary_values
from ..data.elliptic import EllipticOperator
from ..data.formula import Formula, Simplices
from ..data.quadrature import AdaptiveQuadrature
from ..meshes import reference
from ..meshes.cells import summed_to_owners
from ..meshes.edges import ENDS


class DirichletFit(NamedTuple):
    """The Dirichlet values in the space of a degree.

    Attributes
    ----------
    values
        Their interpolant, shifted by the mean of what it misses on the facets around each node,
        since a mean reaches far. It is ``None`` if they are zero.
    effect
        The squared error, on each cell, from what it misses.
    """

    values: Function | None
    effect: np.ndarray


def _missed(condition: Condition, seen: Function, where: Simplices) -> np.ndarray:
    """Return each facet's mean and mean square of what an interpolant misses."""
    field, degree = condition.field, 2 * seen.ufl_element().degree() + 2
    mesh = field.mesh
    points, weights = reference.quadrature(mesh.topological_dimension - 1, degree)
    formula, interpolant = Formula(field.expression, mesh), Formula(seen, mesh)
    places = reference.barycentric(points) @ formula.corners(where)
    residuals = formula.values(where, places) - interpolant.values(where, places)
    missed = np.array([residuals @ weights, residuals**2 @ weights])
    for samples in AdaptiveQuadrature(formula, where, degree).samples():
        part = where.take(samples.rows[samples.owners])
        inside = reference.barycentric(samples.points) @ formula.corners(part)
        residuals = samples.values - interpolant.values(part, inside)
        missed[:, samples.rows] = samples.mean(np.array([residuals, residuals**2])).T
    if field.misfit is not None:
        missed[1] += Formula(field.misfit, mesh).values(where, places) ** 2 @ weights
    return missed


def dirichlet_fit(operator: EllipticOperator, degree: int) -> DirichletFit:
    """Return the fit of the values u_D, with osc_D^2 = the sum of ||u_D - I u_D||_E^2 h_E / 2.

    I interpolates in the degree. An error in the values on a facet E reaches inwards about as far
    as that is wide, h_E, but no further than the domain does.
    """
    geometry, dim = operator.geometry, operator.dim
    effect = np.zeros(len(geometry.volumes))
    if operator.homogeneous:
        return DirichletFit(None, effect)
    space = FunctionSpace(operator.mesh, "CG", degree)
    seen = boundary_values(operator.dirichlet, space)
    if dim == 1:
        return DirichletFit(seen, effect)
    nodes = np.array(list(space.finat_element.entity_closure_dofs()[dim - 1].values()))
    edges = (ENDS[dim][None] != np.arange(dim + 1)[:, None, None]).all(axis=2)
    sums = np.zeros((2, space.node_set.total_size))
    taken = np.zeros((len(effect), dim + 1), dtype=bool)
    for condition in reversed(operator.dirichlet):  # the last one holds
        facets = condition.facets() & ~taken
        taken |= facets
        cells, sides = np.nonzero(facets)
        means, squares = _missed(condition, seen, Simplices(cells, sides))
        areas = dim * geometry.volumes[cells] / geometry.heights[sides, cells]
        widths = (geometry.lengths.T[cells] * edges[sides]).max(axis=1, initial=0)
        reaches = np.minimum(
            widths / 2, operator.geometry.extent / np.sqrt(operator.diffusion.least)
        )
        np.add.at(effect, cells, squares * areas * reaches)
        around = np.take_along_axis(space.cell_node_list[cells], nodes[sides], axis=1)
        np.add.at(sums[0], around, (means * areas)[:, None])
        np.add.at(sums[1], around, areas[:, None])
    shifts, weights = (summed_to_owners(space, part) for part in sums)
    seen.dat.data[:] += shifts / np.where(weights > 0, weights, 1)
    return DirichletFit(seen, effect)
