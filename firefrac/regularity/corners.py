"""How singular L's solutions can be at corners."""

import itertools

import numpy as np
import ufl
from mpi4py import MPI

from ..data.coefficients import scalars
from ..data.elliptic import EllipticOperator
from ..data.formula import NOISE
from ..meshes.cells import at_vertices, boundary_flags, cell_facets, cell_values
from ..meshes.distance import nearest_facets
from ..meshes.edges import SHORT, in_frame
from ..meshes.geometry import edge_vectors
from ..meshes.lagrange import cell_nodes
from ..meshes.sizes import edge_lengths
from ..support import internals
from ..support.parallel import anywhere
from .fans import Sectors, fan_exponents
from .robin import essential_points

#: Materials make a junction from this ratio of their diffusions on. Below it, a chequerboard has
#: alpha > 0.78, and a smooth diffusion on a coarse mesh would pass for one.
LEAST_CONTRAST = 2.0
#: An angle within this share of a half turn makes no corner.
STRAIGHT = 0.002
#: Fans do not cover points in 3D, nor tensors of unlike shapes. There a bent interface counts as a
#: crack at least.
CRACK = 0.5


def _ridges(closure: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' vertices in 2D or edges in 3D, and which two facets meet at each."""
    sides = np.array(list(itertools.combinations(range(dim + 1), 2)))[:: -1 if dim == 2 else 1]
    return closure[:, :3] if dim == 2 else closure[:, 4:10], sides


def _around(operator: EllipticOperator, ridges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the sums of ``values[cell, ridge]`` around each ridge, by DMPlex point."""
    sums = np.bincount(ridges.ravel(), values.ravel(), len(operator.dirichlet_points))
    return internals.share(operator.mesh.topology_dm, sums.astype(float), MPI.SUM)


def _on_boundary(
    operator: EllipticOperator, closure: np.ndarray, essential: np.ndarray
) -> np.ndarray:
    """Return ``exponents[cell, ridge]`` of the boundary's corners, and infinity elsewhere."""
    mesh, (ridges, sides) = operator.mesh, _ridges(closure, operator.dim)
    outer = boundary_flags(mesh, ["on_boundary"]) | essential
    cells = np.flatnonzero(outer[ridges].any(axis=1))
    angles = _around(operator, ridges[cells], operator.geometry.angles(cells, sides))
    natural = np.zeros_like(essential)
    natural[ridges[cells][(outer & ~essential)[cell_facets(mesh)[cells]][:, sides].any(axis=2)]] = (
        True
    )
    mixed = internals.share_flags(mesh.topology_dm, natural) & essential
    return np.where(outer, np.pi / angles.clip(NOISE) / np.where(mixed, 2, 1), np.inf)[ridges]


def _contrasts(operator: EllipticOperator, ridges: np.ndarray) -> np.ndarray:
    """Return the logarithm of the diffusion's largest ratio around each ``[cell, ridge]``.

    For a tensor that is taken along the axes and the diagonals between them.
    """
    if operator.diffusion.field.constant() is not None:
        return np.zeros(ridges.shape)
    values = (cell_values(part, operator.mesh) for part in scalars(operator.diffusion.expression))
    ends = [_extremes(operator, ridges, np.log(part)[:, None]) for part in values]
    return np.max([highest - lowest for highest, lowest in ends], axis=0)


def _extremes(
    operator: EllipticOperator, ridges: np.ndarray, values: np.ndarray
) -> list[np.ndarray]:
    """Return the highest and the lowest of ``values[cell, ridge]`` around each ridge."""
    extremes = []
    for sign in (1, -1):
        highest = np.full(len(operator.dirichlet_points), -np.inf)
        np.maximum.at(highest, ridges, sign * np.broadcast_to(values, ridges.shape))
        extremes.append(sign * internals.share(operator.mesh.topology_dm, highest, MPI.MAX)[ridges])
    return extremes


def _levels(operator: EllipticOperator, ridges: np.ndarray) -> np.ndarray:
    """Return the logarithm of the diffusion across each ``[cell, ridge]``, over the highest there.

    For a tensor, that is the geometric mean of its values in the plane across the ridge.
    """
    mesh, geometry = operator.mesh, operator.geometry
    values = cell_values(operator.diffusion.expression, mesh)
    levels = np.log(values if values.ndim == 1 else geometry.volumes / geometry.measures)[:, None]
    if values.ndim > 1 and operator.dim == 3:
        # Across a unit vector t, the determinant is det(A) t . A^-1 t.
        edges = cell_values(ufl.Jacobian(mesh), mesh) @ edge_vectors(3).T
        along = np.sum(edges * np.linalg.solve(values, edges), axis=1) / np.sum(edges**2, axis=1)
        levels = levels + np.log(along) / 2
    return levels - _extremes(operator, ridges, levels)[0]


def _of_fans(
    operator: EllipticOperator, closure: np.ndarray, where: tuple, essential: np.ndarray
) -> np.ndarray:
    """Return the exponents at some ``[cell, ridge]`` from their fans, up to 1."""
    mesh, (ridges, sides), (cells, slots) = operator.mesh, _ridges(closure, operator.dim), where
    names = internals.global_points(mesh)
    facets = np.take_along_axis(cell_facets(mesh)[cells], sides[slots], axis=1)
    angles = operator.geometry.angles(cells, sides)[np.arange(len(cells)), slots]
    diffusions = np.exp(np.maximum(_levels(operator, ridges)[where], -300))
    sectors = Sectors(names[ridges[where]], names[facets], essential[facets], angles, diffusions)
    return fan_exponents(operator.comm, sectors)


def vertex_exponents(operator: EllipticOperator) -> np.ndarray:
    """Return the least alpha at each ``[owned cell, vertex]``, or infinity where u is smooth.

    An inner angle omega, measured in the metric of the diffusion, gives pi / omega, or half of that
    between a Dirichlet side and a natural one. Where materials meet, their fan gives the exponent.
    A whole alpha is no singularity.
    """
    mesh, dim = operator.mesh, operator.dim
    closure = internals.cell_closure(mesh)[: mesh.cell_set.size]
    if dim == 1:
        return np.full((len(closure), 2), np.inf)
    ridges, sides = _ridges(closure, dim)
    junctions = _contrasts(operator, ridges) >= np.log(LEAST_CONTRAST)
    if (roughness := operator.diffusion.roughness) is not None:
        # A jump within cells has none of the corners that the staircase of their centres has.
        junctions &= _extremes(operator, ridges, 1.0 * roughness.sharp[:, None])[0] == 0
    # A Dirichlet facet inside the domain parts the angle around its ridges, as only a fan shows.
    essential = essential_points(operator, operator.geometry.sizes)
    facets = cell_facets(mesh)[: len(closure)]
    inner = essential & ~boundary_flags(mesh, ["on_boundary"])
    fans = junctions | _extremes(operator, ridges, 1.0 * inner[facets][:, sides].any(axis=2))[
        0
    ].astype(bool)
    where = np.nonzero(fans)
    exponents = _on_boundary(operator, closure, essential)
    if anywhere(operator.comm, fans):
        exponents[where] = _of_fans(operator, closure, where, essential)
    exponents[np.isclose(exponents, exponents.round().clip(1), rtol=0, atol=STRAIGHT)] = np.inf
    if dim == 3 or operator.diffusion.expression.ufl_shape:
        exponents[junctions & (CRACK < exponents) & (exponents < 1)] = CRACK
    # A ridge has the vertices that neither of its facets lies opposite to.
    lying = (np.arange(dim + 1)[:, None, None] != sides).all(axis=2)
    return at_vertices(mesh, np.where(lying, exponents[:, None], np.inf).min(axis=2), np.minimum)


def cell_exponents(operator: EllipticOperator) -> np.ndarray:
    """Return the least alpha that each owned cell feels, up to 1.

    In a stack of anisotropic cells, many that do not touch a corner are far longer than their
    distance from it, and so feel it too.
    """
    alphas, geometry = vertex_exponents(operator).clip(0, 1), operator.geometry
    exponents = alphas.min(axis=1)
    if geometry.any_anisotropic and anywhere(operator.comm, alphas < 1):
        mesh, frame, cells = operator.mesh, geometry.frame, np.flatnonzero(geometry.anisotropic)
        points = in_frame(cell_nodes(mesh, 1).reshape(-1, mesh.geometric_dimension), frame)
        corners, once = np.unique(points[alphas.ravel() < 1], axis=0, return_index=True)
        asked = points.reshape(*alphas.shape, points.shape[1])[cells].reshape(-1, points.shape[1])
        strengths = 1 - alphas[alphas < 1][once]
        distances, found = nearest_facets(operator.comm, asked, corners[:, None], strengths, 0)
        reaches = SHORT * edge_lengths(mesh, frame)[cells].max(axis=1)
        near = distances < reaches.repeat(operator.dim + 1)
        felt = np.where(near, 1 - found, 1).reshape(-1, operator.dim + 1).min(axis=1)
        exponents[cells] = np.minimum(exponents[cells], felt)
    return exponents
