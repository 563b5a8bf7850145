"""Plaza-Carey refinement by DMPlex.

Unlike ``mesh.refine_marked_elements``, this keeps no link to the parent mesh, carries no labels
but the user's, keeps coordinates that were moved, and rebalances.
"""

import numpy as np
from firedrake import Mesh, MeshGeometry
from petsc4py import PETSc

from .. import _internals
from .cells import nodal_values
from .turning import turned_copy

_REFINE = 1  # PETSc's DM_ADAPT_REFINE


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


@PETSc.Log.EventDecorator("firefrac.transform")
def _transform(plex: PETSc.DMPlex, cells: np.ndarray) -> PETSc.DMPlex:
    label = PETSc.DMLabel().create("marked", comm=PETSc.COMM_SELF)
    label.setStratumIS(_REFINE, PETSc.IS().createGeneral(np.sort(cells), comm=PETSc.COMM_SELF))
    transform = PETSc.DMPlexTransform().create(comm=plex.comm)
    transform.setType("refine_sbr")
    transform.setDM(plex)
    transform.setActive(label)
    transform.setUp()
    refined = transform.apply(plex)
    for finished in (transform, label, plex):
        finished.destroy()
    return refined


@PETSc.Log.EventDecorator("firefrac.refine")
def refine_mesh(mesh: MeshGeometry, marked: np.ndarray) -> MeshGeometry:
    """Return a conforming mesh in which all edges of the marked cells are halved.

    ``marked`` has a flag for each owned cell.
    """
    cells = _internals.cell_closure(mesh)[: mesh.cell_set.size, -1][marked].astype(PETSc.IntType)
    positions = _vertex_positions(mesh)
    plex = _working_copy(mesh, positions)
    if mesh.topological_dimension == 3:
        plex = turned_copy(plex, _internals.cell_closure(mesh), positions, cells)
    refined = _transform(plex, cells)
    refined.setName(mesh.topology_dm.getName())
    return Mesh(
        refined,
        name=mesh.name,
        comm=mesh.comm,
        tolerance=mesh.tolerance,
        distribution_parameters={"partition": True},
    )
