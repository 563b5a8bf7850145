"""Noticing that a boundary with no shape samples a curve."""

from collections.abc import Sequence
from math import sqrt

import numpy as np
import ufl
from firedrake import Function, MeshGeometry, assemble
from mpi4py import MPI

from ..meshes import lagrange
from ..meshes.cells import boundary_flags, is_affine, is_surface
from ..meshes.geometry import CellGeometry
from ..support import internals
from ..support.parallel import total
from .contact import Contact, closures
from .shapes import Piece

#: Facets lie in one plane below the first angle, and meet in a corner beyond the second.
STRAIGHT, CORNER = 1e-4, np.radians(44)


def _sampled(mesh: MeshGeometry, flags: np.ndarray, size: int) -> tuple[float, float]:
    """Return the integrals of the gap to a smooth shape, and of that gap over the shape's radius.

    They are over the flagged entities of ``size`` vertices that seem to sample one. Those bend a
    little at all their vertices, and so does a neighbour across a bend.
    """
    plex, spans = mesh.topology_dm, lagrange.entities(mesh.topological_dimension)
    closure = internals.cell_closure(mesh)[: mesh.cell_set.size]
    columns = np.flatnonzero(spans.sum(axis=1) == size)
    cells, places = np.nonzero(flags[closure[:, columns]])
    own = np.array([np.flatnonzero(span) for span in spans[columns]])[places]
    # A part's ridges, each opposite the corner of the same number.
    inner = closures(mesh.topological_dimension)[columns] & (spans.sum(axis=1) == size - 1)
    opposite = np.array(
        [
            [np.flatnonzero(row & ~spans[:, vertex])[0] for vertex in np.flatnonzero(span)]
            for row, span in zip(inner, spans[columns])
        ]
    )
    ridges, vertices = closure[cells[:, None], opposite[places]], closure[cells[:, None], own]
    corners = lagrange.cell_nodes(mesh, 1)[cells[:, None], own]
    planes, squares = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
    slopes = np.linalg.inv(squares) @ planes.swapaxes(1, 2)
    slopes = np.concatenate([-slopes.sum(axis=1, keepdims=True), slopes], axis=1)
    heights = 1 / np.linalg.norm(slopes, axis=2)

    def around(points: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.bincount(points.ravel(), np.ravel(values + 0.0 * points), len(flags))
        return internals.share(plex, sums + 0.0, MPI.SUM)[points]

    # The two inward directions at a ridge cancel if it is straight.
    turns = np.linalg.norm(
        [around(ridges, part * heights) for part in slopes.T.swapaxes(1, 2)], axis=0
    )
    angles = 2 * np.arcsin(np.minimum(turns / 2, 1))
    bent = (around(ridges, np.ones(1)) == 2) & (angles > STRAIGHT) & (angles < CORNER)
    curved = around(vertices, bent.sum(axis=1, keepdims=True) - bent).min(axis=1) > 0
    curved &= (bent & (around(ridges, curved[:, None]) == 2)).any(axis=1)
    areas = curved * abs(np.linalg.det(squares)) / max(size - 1, 1)
    angles = angles * bent
    # An arc's mean distance from its chord is a twelfth of its angle times its length.
    gaps = np.sum(angles * heights, axis=1) * (size - 1) / 24
    shares = np.sum(angles, axis=1) ** 2 * (size - 1) / 48
    return total(mesh.comm, areas * gaps), total(mesh.comm, areas * shares)


def missing_share(geometry: CellGeometry, pieces: Sequence[Piece]) -> tuple[float, float]:
    """Return the shares of a mesh's volume that it may lack, if it samples shapes that it has not.

    They are those at its boundary, and for a surface those between its own vertices.
    """
    mesh, dim = geometry.mesh, geometry.dim
    if not is_affine(mesh):
        return 0.0, 0.0
    outer = boundary_flags(mesh, ["on_boundary"])
    cells = np.ones_like(outer)
    if pieces:
        contact = Contact(mesh, pieces)
        for flags in (outer, cells):
            flags[contact.closure[contact.named.any(axis=0)]] = False
    return (
        _sampled(mesh, outer, dim)[0] / geometry.volume if dim > 1 else 0.0,
        2 * _sampled(mesh, cells, dim + 1)[1] / geometry.volume if is_surface(mesh) else 0.0,
    )


def polygon_warning(
    geometry: CellGeometry, pieces: Sequence[Piece], s: float, u: Function, tol: float
) -> str | None:
    """Return what to say if the gap to such shapes could change a solution by more than ``tol``."""
    boundary, surface = missing_share(geometry, pieces)
    if not (boundary or surface):
        return None
    # At a Dirichlet boundary u rises like distance^(2 s).
    share = max(s, 1) * (2 * boundary ** min(2 * s + 0.5, 1) + surface)
    if (effect := share * sqrt(assemble(u**2 * ufl.dx))) <= tol:
        return None
    what, key = ("boundary", "on_boundary") if boundary > surface else ("surface", "surface")
    return (
        f"The mesh's {what} looks like samples of a curved one, but the estimate is for the "
        f"{'polygon' if geometry.mesh.geometric_dimension == 2 else 'polyhedron'} that it is. On "
        f"the curved domain the error could be about {effect:.1g}, above tol={tol:.3g}. Give "
        f'FractionalProblem the shape, as geometry={{"{key}": ...}}, or geometry={{}} if the flat '
        "facets are meant."
    )
