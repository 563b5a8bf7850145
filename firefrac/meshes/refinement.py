"""Plaza-Carey refinement by DMPlex.

Unlike ``mesh.refine_marked_elements``, this keeps no link to the parent mesh, carries no labels
but the user's, keeps coordinates that were moved, and rebalances.
"""

import numpy as np
from firedrake import MeshGeometry
from petsc4py import PETSc

from ..support import internals
from .arranging import arranged_copy
from .cells import is_affine, is_periodic, is_surface
from .distribution import mesh_like
from .edges import Edges, in_frame

_REFINE = 1  # PETSc's DM_ADAPT_REFINE
_PENDING = "firefrac_pending"


def check_refinable(mesh: MeshGeometry) -> None:
    """Raise if refining ``mesh`` would lose its geometry."""
    if is_periodic(mesh):
        kind = "periodic"
    elif is_surface(mesh):
        kind = "a surface or curve, which new vertices would leave"
    elif not is_affine(mesh):
        kind = "curved (of higher order), and new cells would be straight"
    else:
        return
    raise NotImplementedError(
        f"The mesh of problem cannot be refined, since it is {kind}: "
        "call solve on a mesh that is fine enough."
    )


def _place(plex: PETSc.DMPlex, positions: np.ndarray) -> None:
    coordinates = plex.getCoordinatesLocal().duplicate()
    coordinates.array[:] = positions.ravel()
    plex.setCoordinatesLocal(coordinates)


def _working_copy(edges: Edges) -> PETSc.DMPlex:
    plex = edges.plex.clone()
    for label in internals.DERIVED_LABELS:
        plex.removeLabel(label)
    _place(plex, edges.positions)
    return plex


def _index_set(points: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)


@PETSc.Log.EventDecorator("firefrac.transform")
def _transform(plex: PETSc.DMPlex, points: np.ndarray, frame: np.ndarray | None) -> PETSc.DMPlex:
    """Split some edges, the longest in a ``frame`` first, and destroy ``plex``."""
    label = PETSc.DMLabel().create("marked", comm=PETSc.COMM_SELF)
    label.setStratumIS(_REFINE, _index_set(points))
    transform = PETSc.DMPlexTransform().create(comm=plex.comm)
    transform.setType("refine_sbr")
    transform.setDM(plex)
    transform.setActive(label)
    positions = plex.getCoordinatesLocal().array.reshape(-1, plex.getCoordinateDim()).copy()
    _place(plex, in_frame(positions, frame))
    transform.setUp()  # which compares the edges
    _place(plex, positions)
    refined = transform.apply(plex)
    for finished in (transform, label, plex):
        finished.destroy()
    return refined


def _split(
    mesh: MeshGeometry, edges: Edges, wanted: np.ndarray, later: np.ndarray | None = None
) -> MeshGeometry:
    """Split the ``wanted`` edges. Those of ``later`` that stay whole are labelled as pending."""
    plex, split = _working_copy(edges), edges.closed(wanted)
    if later is not None:
        plex.createLabel(_PENDING)
        plex.getLabel(_PENDING).setStratumIS(
            1, _index_set(np.flatnonzero(edges.flags(later) & ~split))
        )
    elif plex.hasLabel(_PENDING):
        plex.removeLabel(_PENDING)
    points = np.flatnonzero(split)
    if edges.dim > 1 and not plex.getSubpointMap():  # PETSc cannot renumber a submesh
        plex, points = arranged_copy(plex, edges, split)
    return mesh_like(mesh, _transform(plex, points, edges.frame))


@PETSc.Log.EventDecorator("firefrac.refine")
def refine_mesh(
    mesh: MeshGeometry, marked: np.ndarray, bisect: bool = False, frame: np.ndarray | None = None
) -> MeshGeometry:
    """Return a conforming mesh in which the marked edges, or all of the marked cells', are halved.

    ``marked`` has a flag for each owned cell, or for each of its edges. ``bisect`` is as for
    :func:`firefrac.refine`, and takes whole cells. Edges are compared after the rows of coordinates
    are multiplied by ``frame``.
    """
    edges = Edges(mesh, frame)
    wanted = edges.of_cells[: mesh.cell_set.size][marked]
    if marked.ndim > 1 and edges.dim > 1:
        wanted = np.append(wanted, np.flatnonzero(edges.stacked(marked)))
    elif bisect and edges.dim == 2:
        # Given all three edges at once, DMPlex cuts a triangle into four similar ones.
        mesh = _split(mesh, edges, edges.longest(wanted), later=wanted)
        edges, wanted = Edges(mesh, frame), internals.labelled_points(mesh, _PENDING, 1)
    return _split(mesh, edges, wanted)
