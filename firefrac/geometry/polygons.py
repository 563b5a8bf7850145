"""Noticing that a boundary, an interface or a surface with no shape samples a curved one."""

from collections.abc import Sequence
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Function, MeshGeometry, assemble
from mpi4py import MPI

from ..data.elliptic import EllipticOperator
from ..data.fields import functions_on
from ..meshes import lagrange, reference
from ..meshes.cells import boundary_flags, is_surface, nodal_values
from ..meshes.geometry import CellGeometry
from ..support import internals
from ..support.parallel import total
from .contact import Contact, borders, closures, differing
from .shapes import Piece

#: Facets lie in one plane below the first angle, and meet in a corner beyond the second.
STRAIGHT, CORNER = 1e-4, np.radians(44)


class Sampled(NamedTuple):
    """Integrals over the parts of a mesh that seem to sample a smooth shape.

    They are of 1, of the gap to that shape, and of the gap over the shape's radius.
    """

    area: float
    gap: float
    share: float


def _slopes(corners: np.ndarray) -> np.ndarray:
    """Return ``slopes[..., corner, axis]`` of the hat functions on some simplices."""
    planes, squares = np.linalg.qr((corners[..., 1:, :] - corners[..., :1, :]).swapaxes(-1, -2))
    slopes = np.linalg.inv(squares) @ planes.swapaxes(-1, -2)
    return np.concatenate([-slopes.sum(axis=-2, keepdims=True), slopes], axis=-2)


def _sampled(mesh: MeshGeometry, flags: np.ndarray, size: int) -> Sampled:
    """Return the integrals over those flagged entities of ``size`` vertices that sample a shape.

    Those bend a little at all their vertices, and so does a neighbour across a bend. The gap is
    told by the kinks between them, which curved cells have too.
    """
    dim, plex = mesh.topological_dimension, mesh.topology_dm
    spans, closure = lagrange.entities(dim), internals.cell_closure(mesh)[: mesh.cell_set.size]
    columns = np.flatnonzero(spans.sum(axis=1) == size)
    cells, places = np.nonzero(flags[closure[:, columns]])
    own = np.array([np.flatnonzero(span) for span in spans[columns]])[places]
    # A part's ridges, each opposite the corner of the same number.
    inner = closures(dim)[columns] & (spans.sum(axis=1) == size - 1)
    opposite = np.array(
        [
            [np.flatnonzero(row & ~spans[:, vertex])[0] for vertex in np.flatnonzero(span)]
            for row, span in zip(inner, spans[columns])
        ]
    )[places]
    ridges, vertices = closure[cells[:, None], opposite], closure[cells[:, None], own]

    def summed(points: np.ndarray, values: Any) -> np.ndarray:
        sums = np.bincount(points.ravel(), np.ravel(values + 0.0 * points), len(flags))
        return internals.share(plex, sums + 0.0, MPI.SUM)[points]

    weights = 1 / summed(closure[cells, columns[places]][:, None], 1)  # two cells see an interface

    def around(points: np.ndarray, values: Any) -> np.ndarray:
        return summed(points, weights * values)

    def angles(slopes: np.ndarray) -> np.ndarray:
        """Return those at the ridges, where the two inward directions cancel if it is straight."""
        inward = slopes / np.linalg.norm(slopes, axis=2, keepdims=True)
        turns = np.linalg.norm([around(ridges, part) for part in inward.transpose(2, 0, 1)], axis=0)
        return 2 * np.arcsin(np.minimum(turns / 2, 1))

    corners, degree = lagrange.cell_nodes(mesh, 1)[cells[:, None], own], _degree(mesh)
    chords, unit = _slopes(corners), reference.vertices(dim)
    centres = spans @ unit / spans.sum(axis=1, keepdims=True)
    nodal = nodal_values(mesh.coordinates)[cells]
    jacobians = lagrange.jacobians(nodal, lagrange.coordinate_element(mesh), centres)
    at_ridges = jacobians[np.arange(len(cells))[:, None], opposite]
    tangents = _slopes(np.einsum("nrgk,nck->nrcg", at_ridges, unit[own]))
    kinks, turns = angles(np.einsum("nrrg->nrg", tangents)), angles(chords)

    bent = (around(ridges, 1) == 2) & (np.maximum(kinks, turns) > STRAIGHT) & (kinks < CORNER)
    curved = around(vertices, bent.sum(axis=1, keepdims=True) - bent).min(axis=1) > 0
    curved &= (bent & (around(ridges, curved[:, None]) == 2)).any(axis=1)
    edges = corners[:, 1:] - corners[:, :1]
    areas = np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))) / max(size - 1, 1)
    areas, kinks, turns = areas * curved * weights[:, 0], kinks * bent, turns * bent
    # An arc's mean distance from its chord is a twelfth of its angle times its length. The error of
    # a higher degree p rises as steeply at the ends, but p (p + 1) / 2 times less high at most.
    scale = (size - 1) / (12 * degree * (degree + 1))
    gaps = scale * np.sum(kinks / np.linalg.norm(chords, axis=2), axis=1)
    shares = scale * np.sum(kinks, axis=1) * np.sum(turns, axis=1) / 2
    return Sampled(*(total(mesh.comm, areas * values) for values in (1, gaps, shares)))


def _degree(mesh: MeshGeometry) -> int:
    return mesh.ufl_coordinate_element().degree()


def interfaces(operator: EllipticOperator, f: Any) -> np.ndarray:
    """Flag the inner facets with ids or between tags, at which the data may jump or u is given.

    Jumps at other facets are those of pixels, which stand for nothing smoother.
    """
    mesh, flags = operator.mesh, operator.dirichlet_points.copy()
    data = f, operator.diffusion.field.expression, operator.reaction.field.expression
    for function in dict.fromkeys(found for part in data for found in functions_on(mesh, part)):
        if (element := function.ufl_element()) in ufl.H1:
            continue
        if element.embedded_superdegree:
            flags[:] = True
            continue
        for values in nodal_values(function).reshape(-1, function.function_space().value_size).T:
            flags |= differing(mesh, values)
    return flags & borders(mesh) & ~boundary_flags(mesh, ["on_boundary"])


def missing_share(
    geometry: CellGeometry, pieces: Sequence[Piece], inner: np.ndarray | None = None
) -> tuple[float, float, float]:
    """Return the shares of a mesh's volume that it may lack, if it samples shapes that it has not.

    They are those at its boundary, for a surface those between its own vertices, and those at the
    ``inner`` facets. The last is of what they enclose, if that is less than the whole.
    """
    mesh, dim = geometry.mesh, geometry.dim
    outer = boundary_flags(mesh, ["on_boundary"])
    free = np.ones_like(outer)
    if pieces:
        contact = Contact(mesh, pieces)
        free[contact.closure[contact.named.any(axis=0)]] = False
    boundary = surface = interface = 0.0
    if dim > 1:
        boundary = _sampled(mesh, outer & free, dim).gap / geometry.volume
    if is_surface(mesh):
        surface = 2 * _sampled(mesh, free, dim + 1).share / geometry.volume
    if dim > 1 and inner is not None and (found := _sampled(mesh, inner & free, dim)).area:
        interface = max(found.gap / geometry.volume, dim * found.share / found.area)
    return boundary, surface, interface


def polygon_warning(
    operator: EllipticOperator, f: Any, pieces: Sequence[Piece], s: float, u: Function, tol: float
) -> str | None:
    """Return what to say if the gap to such shapes could change a solution by more than ``tol``."""
    boundary, surface, interface = missing_share(operator.geometry, pieces, interfaces(operator, f))
    # At a Dirichlet boundary u rises like distance^(2 s).
    shares = {
        ("boundary", '"on_boundary"'): 2 * boundary ** min(2 * s + 0.5, 1),
        ("surface", '"surface"'): surface,
        ("interface", "facet_id"): interface,
    }
    if not (share := max(s, 1) * sum(shares.values())):
        return None
    if (effect := share * sqrt(assemble(u**2 * ufl.dx))) <= tol:
        return None
    (what, key), mesh = max(shares, key=shares.__getitem__), operator.mesh
    meshed = "polygon" if mesh.geometric_dimension == 2 else "polyhedron"
    return (
        f"The mesh's {what} looks like samples of a curved one, but the estimate is for the "
        f"{meshed if _degree(mesh) == 1 else 'meshed shape'} that it is. On the curved domain the "
        f"error could be about {effect:.1g}, above tol={tol:.3g}. Give FractionalProblem the "
        f"shape, as geometry={{{key}: ...}}, or geometry={{}} if the mesh itself is meant."
    )
