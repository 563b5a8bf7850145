"""Plaza-Carey refinement by DMPlex.

Unlike ``mesh.refine_marked_elements``, this keeps no link to the parent mesh, carries no labels
but the user's, keeps coordinates that were moved, and rebalances.
"""

import numpy as np
from firedrake import Mesh, MeshGeometry
from petsc4py import PETSc

from .. import _internals
from .arranging import arranged_copy
from .cells import nodal_values

_REFINE = 1  # PETSc's DM_ADAPT_REFINE
_PENDING = "firefrac_pending"


def _vertex_positions(mesh: MeshGeometry) -> np.ndarray:
    """Return the mesh's current coordinates in the order of the DMPlex's vertices."""
    start, end = mesh.topology_dm.getDepthStratum(0)
    positions = np.empty((end - start, mesh.geometric_dimension))
    vertices = _internals.cell_closure(mesh)[:, : mesh.topological_dimension + 1]
    positions[vertices - start] = nodal_values(mesh.coordinates, ghosts=True)
    return positions


def _working_copy(mesh: MeshGeometry, positions: np.ndarray) -> PETSc.DMPlex:
    plex = mesh.topology_dm.clone()
    for label in _internals.DERIVED_LABELS:
        plex.removeLabel(label)
    coordinates = plex.getCoordinatesLocal().duplicate()
    coordinates.array[:] = positions.ravel()
    plex.setCoordinatesLocal(coordinates)
    return plex


def _index_set(points: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(np.unique(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)


@PETSc.Log.EventDecorator("firefrac.transform")
def _transform(plex: PETSc.DMPlex, points: np.ndarray) -> PETSc.DMPlex:
    """Split some cells or edges, and what conformity takes. ``plex`` is destroyed."""
    label = PETSc.DMLabel().create("marked", comm=PETSc.COMM_SELF)
    label.setStratumIS(_REFINE, _index_set(points))
    transform = PETSc.DMPlexTransform().create(comm=plex.comm)
    transform.setType("refine_sbr")
    transform.setDM(plex)
    transform.setActive(label)
    transform.setUp()
    refined = transform.apply(plex)
    for finished in (transform, label, plex):
        finished.destroy()
    return refined


def _bisect(plex: PETSc.DMPlex, edges: np.ndarray, corners: np.ndarray) -> PETSc.DMPlex:
    """Split triangles' longest edges, and then their others.

    Given all three at once, DMPlex would cut a triangle into four similar ones.
    """
    lengths = np.linalg.norm(corners[:, [1, 0, 0]] - corners[:, [2, 2, 1]], axis=2)
    plex.createLabel(_PENDING)
    plex.getLabel(_PENDING).setStratumIS(1, _index_set(edges))
    plex = _transform(plex, edges[np.arange(len(edges)), lengths.argmax(axis=1)])
    # An edge that was split has passed its label on to its halves, and to their common vertex.
    pending = plex.getStratumIS(_PENDING, 1).indices if len(edges) else edges.ravel()
    plex.removeLabel(_PENDING)
    start, end = plex.getDepthStratum(0)
    midpoints = pending[(pending >= start) & (pending < end)]
    done = np.concatenate([midpoints, *(plex.getSupport(point) for point in midpoints.tolist())])
    return _transform(plex, np.setdiff1d(pending, done))


@PETSc.Log.EventDecorator("firefrac.refine")
def refine_mesh(mesh: MeshGeometry, marked: np.ndarray, bisect: bool = False) -> MeshGeometry:
    """Return a conforming mesh in which all edges of the marked cells are halved.

    ``marked`` has a flag for each owned cell. ``bisect`` is as for :func:`firefrac.refine`.
    """
    closure = _internals.cell_closure(mesh)[: mesh.cell_set.size][marked]
    positions = _vertex_positions(mesh)
    plex = _working_copy(mesh, positions)
    if mesh.topological_dimension == 1:
        refined = _transform(plex, closure[:, -1])
    elif bisect and mesh.topological_dimension == 2:
        refined = _bisect(plex, closure[:, 3:6], nodal_values(mesh.coordinates)[marked])
    else:
        refined = _transform(
            *arranged_copy(plex, _internals.cell_closure(mesh), positions, closure[:, -1])
        )
    refined.setName(mesh.topology_dm.getName())
    return Mesh(
        refined,
        name=mesh.name,
        comm=mesh.comm,
        tolerance=mesh.tolerance,
        distribution_parameters={"partition": True},
    )
