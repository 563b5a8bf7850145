"""Plaza-Carey refinement by DMPlex.

Unlike ``mesh.refine_marked_elements``, this keeps no link to the parent mesh, carries no labels
but the user's, keeps coordinates that were moved, curved or periodic, and rebalances.
"""

import numpy as np
from firedrake import MeshGeometry
from petsc4py import PETSc

from ..support import internals
from .arranging import arranged_copy
from .cells import is_periodic
from .distribution import mesh_like, tagged_mesh_like
from .edges import ENDS, Edges
from .lagrange import cell_nodes
from .periods import periods
from .placing import Lineage, fetched, is_plain, placed

_REFINE = 1  # PETSc's DM_ADAPT_REFINE
_PENDING = "firefrac_pending"


def check_refinable(mesh: MeshGeometry) -> None:
    """Raise if a mesh is periodic in a way that refinement cannot follow."""
    if is_periodic(mesh):
        periods(mesh, cell_nodes(mesh, 1))


def can_refine(mesh: MeshGeometry) -> bool:
    """Return whether :func:`check_refinable` lets a mesh pass."""
    try:
        check_refinable(mesh)
    except NotImplementedError:
        return False
    return True


def _place(plex: PETSc.DMPlex, positions: np.ndarray) -> None:
    """Put the vertices somewhere, in a space of any dimension."""
    (first, last), count = plex.getDepthStratum(0), positions.shape[1]
    if count != plex.getCoordinateDim():
        section = PETSc.Section().create(comm=plex.comm)
        section.setNumFields(1)
        section.setFieldComponents(0, count)
        section.setChart(first, last)
        for vertex in range(first, last):
            section.setDof(vertex, count)
            section.setFieldDof(vertex, 0, count)
        section.setUp()
        plex.getCoordinateDM().setLocalSection(section)
        plex.setCoordinateDim(count)
        section.destroy()
    coordinates = PETSc.Vec().createSeq(positions.size, count, comm=PETSc.COMM_SELF)
    coordinates.setName("coordinates")
    coordinates.array[:] = positions.ravel()
    plex.setCoordinatesLocal(coordinates)


def _working_copy(edges: Edges) -> PETSc.DMPlex:
    plex = edges.plex.clone()
    if plex.getCoordinatesLocalized():  # only a clone forgets that its cells had coordinates
        plex.setCellCoordinateDM(PETSc.DM())
        plex.setCellCoordinatesLocal(PETSc.Vec())
        localized, plex = plex, plex.clone()
        localized.destroy()
    plex.setPeriodicity([], [], [])
    for label in internals.DERIVED_LABELS:
        plex.removeLabel(label)
    _place(plex, edges.positions)
    return plex


def _index_set(points: np.ndarray) -> PETSc.IS:
    return PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)


@PETSc.Log.EventDecorator("firefrac.transform")
def _transform(
    plex: PETSc.DMPlex, points: np.ndarray, seen: np.ndarray, traced: bool
) -> tuple[PETSc.DMPlex, np.ndarray]:
    """Split some edges, first the longest between the places ``seen``, and destroy ``plex``.

    If they are to be ``traced``, also return the point that each new vertex and cell comes from.
    """
    label = PETSc.DMLabel().create("marked", comm=PETSc.COMM_SELF)
    label.setStratumIS(_REFINE, _index_set(points))
    transform = PETSc.DMPlexTransform().create(comm=plex.comm)
    transform.setType("refine_sbr")
    transform.setDM(plex)
    transform.setActive(label)
    positions = plex.getCoordinatesLocal().array.reshape(-1, plex.getCoordinateDim()).copy()
    _place(plex, seen)
    transform.setUp()  # which compares the edges
    _place(plex, positions)
    refined = transform.apply(plex)
    sources = np.zeros(refined.getChart()[1], dtype=int)
    for start, end in (refined.getDepthStratum(0), refined.getHeightStratum(0)) * traced:
        sources[start:end] = [transform.getSourcePoint(point)[0] for point in range(start, end)]
    for finished in (transform, label, plex):
        finished.destroy()
    return refined, sources


def _names(plex: PETSc.DMPlex) -> np.ndarray:
    """Return each point's number on the rank that owns it, times the ranks, plus that rank."""
    names = np.arange(plex.getChart()[1], dtype=np.int64) * plex.comm.size + plex.comm.rank
    if plex.comm.size > 1:
        _, leaves, roots = plex.getPointSF().getGraph()
        names[leaves] = roots.reshape(-1, 2) @ np.array([1, plex.comm.size], dtype=np.int64)
    return names


def _lineage(edges: Edges, names: np.ndarray, mesh: MeshGeometry, sources: np.ndarray) -> Lineage:
    """Return where a mesh's cells lie, given the names of the points that theirs come from."""
    closure, corners = internals.cell_closure(mesh)[: mesh.cell_set.size], edges.dim + 1
    points, ranks = np.divmod(sources[closure[:, -1]], mesh.comm.size)
    rows = np.column_stack(
        [np.arange(len(edges.closure)), names[edges.vertices], names[edges.of_cells]]
    )
    rows = fetched(mesh.comm, ranks, points, rows[np.argsort(edges.closure[:, -1])])
    places = np.vstack([np.eye(corners), np.eye(corners)[ENDS[edges.dim]].mean(axis=1)])
    found = sources[closure[:, :corners, None]] == rows[:, None, 1:]
    return Lineage(ranks, rows[:, 0], places[found.argmax(axis=2)])


def _split(
    mesh: MeshGeometry,
    edges: Edges,
    wanted: np.ndarray,
    later: np.ndarray | None = None,
    traced: bool = False,
) -> tuple[MeshGeometry, Lineage | None]:
    """Split the ``wanted`` edges. Those of ``later`` that stay whole are labelled as pending."""
    traced = traced or not is_plain(mesh)
    plex, split = _working_copy(edges), edges.closed(wanted)
    if later is not None:
        plex.createLabel(_PENDING)
        plex.getLabel(_PENDING).setStratumIS(
            1, _index_set(np.flatnonzero(edges.flags(later) & ~split))
        )
    elif plex.hasLabel(_PENDING):
        plex.removeLabel(_PENDING)
    numbers = np.arange(len(split))
    if edges.dim > 1 and not plex.getSubpointMap():  # PETSc cannot renumber a submesh
        plex, numbers = arranged_copy(plex, edges, split)
    seen = edges.seen[np.argsort(numbers[slice(*plex.getDepthStratum(0))])]
    refined, sources = _transform(plex, numbers[split], seen, traced)
    if not traced:
        return mesh_like(mesh, refined), None
    names = _names(edges.plex)
    straight, sources = tagged_mesh_like(mesh, refined, names[np.argsort(numbers)[sources]])
    lineage = _lineage(edges, names, straight, sources)
    return straight if is_plain(mesh) else placed(straight, mesh, lineage), lineage


def _wanted(edges: Edges, marked: np.ndarray, stacking: np.ndarray | None = None) -> np.ndarray:
    wanted = edges.of_cells[: len(marked)][marked]
    if marked.ndim == 1 or edges.dim == 1:
        return wanted
    seeds = marked if stacking is None else marked & stacking[:, None]
    return np.append(wanted, np.flatnonzero(edges.stacked(seeds)))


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
    wanted = _wanted(edges, marked)
    if bisect and marked.ndim == 1 and edges.dim == 2:
        # Given all three edges at once, DMPlex cuts a triangle into four similar ones.
        mesh, _ = _split(mesh, edges, edges.longest(wanted), later=wanted)
        edges, wanted = Edges(mesh, frame), internals.labelled_points(mesh, _PENDING, 1)
    return _split(mesh, edges, wanted)[0]


@PETSc.Log.EventDecorator("firefrac.refine")
def traced_refinement(
    mesh: MeshGeometry, marked: np.ndarray, frame: np.ndarray | None, stacking: np.ndarray
) -> tuple[MeshGeometry, Lineage]:
    """Return what :func:`refine_mesh` does, and where its cells lie in those of ``mesh``.

    Only the cuts of the cells that ``stacking`` flags go on through their stacks.
    """
    edges = Edges(mesh, frame)
    refined, lineage = _split(mesh, edges, _wanted(edges, marked, stacking), traced=True)
    assert lineage is not None
    return refined, lineage
