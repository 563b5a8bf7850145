"""Layers so much thinner than the cells that a richer space takes next to no notice of them.

Where a reaction or a thin domain makes L large, u follows f but for layers of the width l =
lam^(-1/2). One at a Dirichlet boundary is as high as u, and any space shows it. But one that only
turns the flux, at a natural or Robin boundary or a kink, is as low as it is thin. The discrete
solution then leaves a flux J unbalanced there, and the layer that would balance it has the squared
norm J^2 l^3 / 2 on each unit of area.
"""

from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, assemble
from mpi4py import MPI
from ufl import dot, grad

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import (
    boundary_flags,
    broken_function,
    cell_facets,
    cell_function,
    cell_integrals,
)
from ..meshes.geometry import barycentric_gradients
from ..powers.norms import Norm
from ..support import internals
from ..support.parallel import anywhere
from .error_field import ErrorField


def _on_boundary(
    operator: EllipticOperator, field: ErrorField, frequencies: np.ndarray, counted: np.ndarray
) -> np.ndarray:
    """Return the squared layers at the natural and Robin facets of some cells."""
    mesh, degree = operator.mesh, field.degree
    u, n = broken_function(mesh, field.nodal, degree), ufl.FacetNormal(mesh)
    diffusion, ds = operator.diffusion.in_each_cell(1), ufl.ds(domain=mesh, degree=2 * degree)
    flux, scale = dot(diffusion * grad(u), n), ufl.sqrt(abs(dot(diffusion * n, n)))
    across, free = ufl.Jacobian(mesh).T * n, cell_function(mesh, counted)
    # The space itself resolves layers down to about this width.
    resolved, sliding = ufl.sqrt(dot(across, across)) / scale / degree**2, Constant(0.0)
    if operator.geometry.any_anisotropic:
        # A flux that varies quickly along the boundary dies away as quickly.
        slope = dot(diffusion * n, grad(grad(u)))
        slope -= dot(diffusion * slope, n) / scale**2 * n
        weight = free * resolved**3 / scale
        size, energy = (
            assemble(weight * part * ds) for part in (flux**2, dot(diffusion * slope, slope))
        )
        sliding.assign(energy / (size or 1))
    width = ufl.min_value((cell_function(mesh, frequencies) + sliding) ** -0.5, resolved)

    def layer(beta: Any) -> Any:
        return free * ((flux + beta * u) * width / (scale + beta * width)) ** 2 * width * scale / 2

    squares = cell_integrals(layer(0), ds)
    for robin in operator.robin:
        squares += cell_integrals(
            layer(robin.expression) - layer(0), robin.condition.measure(2 * degree)
        )
    return np.maximum(squares, 0)


def _inside(operator: EllipticOperator, field: ErrorField, frequencies: np.ndarray) -> np.ndarray:
    """Return the squared layers at the cells' inner facets, from the flux at their centres."""
    mesh, dim, geometry = operator.mesh, operator.dim, operator.geometry
    facets = cell_facets(mesh)[: len(frequencies)]
    element = reference.broken_element(dim, field.degree)
    basis = reference.tabulate_gradients(element, reference.facet_corners(dim).mean(axis=1))
    slopes = np.einsum("kfn,cn->cfk", basis, field.nodal, optimize=True)
    conormals = barycentric_gradients(dim)[reference.apexes(dim)] @ geometry.metrics
    fluxes = dim * geometry.volumes[:, None] * np.sum(conormals * slopes, axis=2)
    jumps = np.bincount(facets.ravel(), fluxes.ravel(), len(operator.dirichlet_points))
    jumps = internals.share(mesh.topology_dm, jumps.astype(float), MPI.SUM)
    jumps[boundary_flags(mesh, ["on_boundary"])] = 0
    heights = geometry.facet_heights
    widths = np.minimum(frequencies[:, None] ** -0.5, heights / field.degree**2)
    areas = dim * geometry.volumes[:, None] / heights
    return np.sum((jumps[facets] / 2) ** 2 / areas * widths**3 / 2, axis=1)


def thin_layers(
    operator: EllipticOperator, u: Function, error: ErrorField, norm: Norm, lambda0: float
) -> np.ndarray:
    """Return eta_layer^2 on each cell: about the integral of J^2 l^3 / 2, for u + error."""
    mesh, geometry, degree = operator.mesh, operator.geometry, error.degree
    frequencies = np.maximum(operator.reaction.floors(), lambda0)
    thin = frequencies * geometry.heights.max(axis=0) ** 2 > degree**2
    squares, any_thin = np.zeros(len(thin)), anywhere(mesh.comm, thin)
    if not (any_thin or (geometry.any_anisotropic and not operator.enclosed)):
        return squares
    field = ErrorField(reference.broken_values(u, degree) + error.nodal, degree)
    # A cell at a Dirichlet boundary has that layer's far larger error.
    free = ~operator.dirichlet_points[cell_facets(mesh)[: len(thin)]].any(axis=1)
    if not operator.enclosed:
        squares += _on_boundary(operator, field, frequencies, free)
    if any_thin:
        squares += (thin & free) * _inside(operator, field, frequencies)
    if sigma := norm.sigma:
        resolved = (degree**2 / geometry.heights.max(axis=0)) ** 2
        squares *= (2 * np.maximum(frequencies, resolved)) ** sigma
    # A power below 1 lowers the layer, except in the lifting.
    return max(norm.s, norm.s**2, not operator.homogeneous) * squares
