"""Giving the cells of a new mesh the shapes that they have in the cells they were cut from.

Where cells are curved or have been moved onto a shape, each also keeps its *origin*: the corners
that it would have if it had only ever been cut from the straight cells of the first mesh. Origins
are nested exactly, so they tell which earlier cell any cell descends from.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import Function, MeshGeometry
from mpi4py import MPI

from ..support import internals
from . import lagrange, reference
from .cells import is_affine, is_periodic, nodal_values
from .orientations import flips, orient

_origins: WeakKeyDictionary[MeshGeometry, np.ndarray] = WeakKeyDictionary()


class Lineage(NamedTuple):
    """Where the owned cells of a mesh lie in the cells of its parent.

    Attributes
    ----------
    ranks, cells
        Who owns each parent cell, and its number there.
    weights
        ``weights[cell, corner]``: barycentric coordinates in the parent cell.
    """

    ranks: np.ndarray
    cells: np.ndarray
    weights: np.ndarray


def fetched(comm: MPI.Comm, ranks: np.ndarray, indices: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return ``rows[index]`` as each of some ranks has them."""
    asked = [np.flatnonzero(ranks == rank) for rank in range(comm.size)]
    questions = comm.alltoall([indices[places] for places in asked])
    result = np.empty((len(indices), *rows.shape[1:]), dtype=rows.dtype)
    for places, answer in zip(asked, comm.alltoall([rows[question] for question in questions])):
        result[places] = answer
    return result


def has_origins(mesh: MeshGeometry) -> bool:
    """Return whether a mesh's cells may lie elsewhere than their origins."""
    return mesh in _origins or not is_affine(mesh)


def origins(mesh: MeshGeometry) -> np.ndarray:
    """Return ``corners[owned cell, corner]`` of the cells' origins."""
    return _origins[mesh] if mesh in _origins else lagrange.cell_nodes(mesh, 1)


def origin_function(mesh: MeshGeometry) -> Function | None:
    """Return the origins as a function for a file, unless they are the cells' own corners."""
    return lagrange.node_function(mesh, _origins[mesh], 1, True) if mesh in _origins else None


def restore_origins(function: Function) -> None:
    """Give a mesh that was loaded the origins that were saved with it."""
    mesh, source = function.function_space().mesh(), function.ufl_element().sub_elements[0]
    target = lagrange.element(mesh.topological_dimension, 1)
    _origins[mesh] = lagrange.converted(nodal_values(function), source, target)


def is_plain(mesh: MeshGeometry) -> bool:
    """Return whether the places of its vertices say all about a mesh's cells."""
    return not (is_periodic(mesh) or has_origins(mesh)) and flips(mesh) is None


def vertex_values(mesh: MeshGeometry, corners: np.ndarray) -> np.ndarray:
    """Return a row for each DMPlex vertex: the largest of ``corners[cell, corner]`` around it."""
    plex = mesh.topology_dm
    vertices = internals.cell_closure(mesh)[: len(corners), : corners.shape[1]].ravel()
    values = np.full((corners.shape[2], plex.getChart()[1]), -np.inf)
    for axis, row in enumerate(values):
        np.maximum.at(row, vertices, corners[..., axis].ravel())
        row[:] = internals.share(plex, row, MPI.MAX)
    return values[:, slice(*plex.getDepthStratum(0))].T.copy()


def reshaped(
    mesh: MeshGeometry, nodal: np.ndarray, degree: int, broken: bool, origin: np.ndarray | None
) -> MeshGeometry:
    """Return a mesh with other coordinates, whose cells have some origins."""
    moved = lagrange.mesh_with_nodes(mesh, nodal, degree, broken)
    if origin is not None:
        _origins[moved] = origin
    if (flipped := flips(mesh)) is not None:
        orient(moved, flipped)
    return moved


def tell_plex(mesh: MeshGeometry) -> None:
    """Move the DMPlex's vertices to the mesh's, for Firedrake's own refinement and submeshes."""
    plex, corners = mesh.topology_dm, lagrange.cell_nodes(mesh, 1)
    coordinates = plex.getCoordinatesLocal().duplicate()
    coordinates.array[:] = vertex_values(mesh, corners).ravel()
    plex.setCoordinatesLocal(coordinates)


def _restricted(nodal: np.ndarray, weights: np.ndarray, degree: int) -> np.ndarray:
    """Return the nodes of the parts of some cells whose corners have barycentric ``weights``."""
    dim = weights.shape[1] - 1
    element = lagrange.element(dim, degree)
    corners = lagrange.converted(nodal, element, lagrange.element(dim, 1))
    own = reference.barycentric(lagrange.node_points(element))
    # Written so, a coordinate that all corners share is not changed by rounding.
    edges, weights = corners - corners[:, :1], own @ weights
    offsets = weights @ edges
    if degree > 1:
        bulges = reference.to_monomials(element) @ (nodal - corners[:, :1] - own @ edges)
        offsets += np.einsum("mcn,cmg->cng", reference.monomials(weights[..., 1:], degree), bulges)
    return corners[:, :1] + offsets


def placed(straight: MeshGeometry, parent: MeshGeometry, lineage: Lineage) -> MeshGeometry:
    """Return a mesh whose cells fill their parents, be those curved, periodic or oriented.

    Only the topology of ``straight`` is used. It must be new, since its DMPlex is changed.
    """
    degree, (ranks, cells, weights) = parent.ufl_coordinate_element().degree(), lineage
    nodal = fetched(parent.comm, ranks, cells, lagrange.cell_nodes(parent, degree))
    origin = None
    if has_origins(parent):
        origin = _restricted(fetched(parent.comm, ranks, cells, origins(parent)), weights, 1)
    mesh = reshaped(
        straight, _restricted(nodal, weights, degree), degree, is_periodic(parent), origin
    )
    if (flipped := flips(parent)) is not None:
        orient(mesh, fetched(parent.comm, ranks, cells, flipped) ^ (np.linalg.det(weights) < 0))
    tell_plex(mesh)
    return mesh
