"""Making a mesh of the pieces that all ranks have cut their cells into."""

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..support import internals
from ..support.parallel import before
from .cells import cell_facets
from .distribution import mesh_like, tagged_mesh_like
from .placing import Lineage, fetched, is_plain, placed
from .reference import apexes
from .slicing import Pieces, ranges


def _numbered(
    comm: MPI.Comm, names: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return global numbers for named vertices, and the positions of this rank's run of numbers."""
    if comm.size == 1:
        return np.arange(len(names)), positions
    judges = names[:, 0] % comm.size
    asked = [np.flatnonzero(judges == rank) for rank in range(comm.size)]
    letters = comm.alltoall([(names[rows], positions[rows]) for rows in asked])
    theirs, places = map(np.concatenate, zip(*letters))
    order = np.lexsort(theirs.T)
    fresh = np.diff(theirs[order], axis=0, prepend=-1).any(axis=1)
    answers = np.empty(len(order), dtype=np.int64)
    answers[order] = before(comm, int(fresh.sum())) + np.cumsum(fresh) - 1
    replies = np.split(answers, np.cumsum([len(letter[0]) for letter in letters])[:-1])
    numbers = np.empty(len(names), dtype=np.int64)
    numbers[np.concatenate(asked)] = np.concatenate(comm.alltoall(replies))
    return numbers, places[order[fresh]]


def _copy_ids(parent: MeshGeometry, pieces: Pieces, plex: PETSc.DMPlex) -> None:
    """Give the pieces, and their facets that lie in the parents' facets, the parents' ids."""
    dim, size = parent.topological_dimension, parent.topology_dm.getChart()[1]
    facets = cell_facets(parent)[:, apexes(dim)]  # now opposite to the vertices
    values = internals.label_values(parent, internals.FACET_LABEL)
    named = np.zeros(size, dtype=bool)
    for value in values:
        named[internals.labelled_points(parent, internals.FACET_LABEL, value)] = True
    # A facet lies in the parent's if only the vertex opposite to it is off that.
    off = pieces.weights > 0
    rows, sides = np.nonzero((off.sum(axis=1) == 1) & named[facets[pieces.parents]])
    slots = internals.CONE_SLOTS[dim][off[rows, :, sides].argmax(axis=1)]
    cones = np.array(list(map(plex.getCone, rows.tolist())), dtype=int).reshape(-1, dim + 1)
    kinds = {
        internals.CELL_LABEL: (
            np.arange(len(pieces.parents)),
            internals.cell_closure(parent)[pieces.parents, -1],
        ),
        internals.FACET_LABEL: (
            cones[np.arange(len(rows)), slots],
            facets[pieces.parents[rows], sides],
        ),
    }
    for name, (points, sources) in kinds.items():
        if values := internals.label_values(parent, name):
            plex.createLabel(name)
        order = np.argsort(sources)
        ends = np.searchsorted(sources[order], np.arange(size + 1))
        for value in values:
            labelled = internals.labelled_points(parent, name, value)
            entries, steps = ranges(ends[labelled + 1] - ends[labelled])
            if len(chosen := np.unique(points[order[ends[labelled[entries]] + steps]])):
                stratum = PETSc.IS().createGeneral(chosen.astype(PETSc.IntType), PETSc.COMM_SELF)
                plex.getLabel(name).setStratumIS(value, stratum)


class Origins:
    """Carries values between pieces and the mesh that was made of them, wherever it has gone.

    Parameters
    ----------
    mesh
        The mesh.
    cells, rows
        Before it was moved: the DMPlex point of each piece, and the pieces' vertex for each point.
    forest
        How it was moved, if it was.
    """

    def __init__(
        self, mesh: MeshGeometry, cells: np.ndarray, rows: np.ndarray, forest: PETSc.SF | None
    ) -> None:
        self._cells, self._rows, self._forest = cells, rows, forest
        self._chart = mesh.topology_dm.getChart()[1]
        closure = internals.cell_closure(mesh)[: mesh.cell_set.size]
        self._owned, self._corners = closure[:, -1], closure[:, : mesh.topological_dimension + 1]

    def _moved(self, roots: np.ndarray) -> np.ndarray:
        if self._forest is None:
            return roots
        leaves = np.zeros(self._chart)
        self._forest.bcastBegin(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        self._forest.bcastEnd(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
        return leaves

    def to_corners(self, values: np.ndarray) -> np.ndarray:
        """Return the mesh's ``values[owned cell, vertex]``, given the pieces' vertices'."""
        return self._moved(np.append(values, 0.0)[self._rows])[self._corners]

    def to_cells(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each of the mesh's owned cells, given those of the pieces."""
        roots = np.zeros(len(self._rows))
        roots[self._cells] = values
        return self._moved(roots)[self._owned]

    def to_pieces(self, values: np.ndarray) -> np.ndarray:
        """Return a value for each piece, given those of the mesh's owned cells."""
        roots, leaves = np.zeros(len(self._rows)), np.zeros(self._chart)
        leaves[self._owned] = values
        if self._forest is None:
            roots = leaves
        else:
            self._forest.reduceBegin(MPI.DOUBLE, leaves, roots, MPI.SUM)
            self._forest.reduceEnd(MPI.DOUBLE, leaves, roots, MPI.SUM)
        return roots[self._cells]

    def spread(self, amounts: np.ndarray) -> np.ndarray:
        """Likewise, but pieces that one cell stands for share its amount."""
        return self.to_pieces(amounts) / np.bincount(self._cells)[self._cells]


def _shaped(
    parent: MeshGeometry, pieces: Pieces, plex: PETSc.DMPlex, rows: np.ndarray, numbers: np.ndarray
) -> MeshGeometry:
    """Return the mesh of the pieces' DMPlex, with the shapes that they have in their parents."""
    comm, count = parent.comm, len(pieces.cells)
    tags = np.append(numbers, -1)[rows]
    tags[:count] = np.arange(count) * comm.size + comm.rank
    straight, tags = tagged_mesh_like(parent, plex, tags)
    closure = internals.cell_closure(straight)[: straight.cell_set.size]
    sources, ranks = np.divmod(tags[closure[:, -1]], comm.size)
    parents, weights, vertices = (
        fetched(comm, ranks, sources, part)
        for part in (pieces.parents, pieces.weights, numbers[pieces.cells])
    )
    order = (tags[closure[:, : vertices.shape[1], None]] == vertices[:, None]).argmax(axis=2)
    weights = np.take_along_axis(weights, order[..., None], axis=1)
    return placed(straight, parent, Lineage(ranks, parents, weights))


@PETSc.Log.EventDecorator("firefrac.build")
def mesh_of(parent: MeshGeometry, pieces: Pieces) -> tuple[MeshGeometry, Origins]:
    """Return the balanced mesh of some pieces, with the ids and settings of their parents' mesh."""
    used = np.flatnonzero(np.bincount(pieces.cells.ravel(), minlength=len(pieces.names)))
    numbers = np.empty(len(pieces.names), dtype=np.int64)
    numbers[used], positions = _numbered(parent.comm, pieces.names[used], pieces.positions[used])
    plex = internals.plex_from_cells(parent.comm, numbers[pieces.cells], positions)
    _copy_ids(parent, pieces, plex)
    count, rows = len(pieces.cells), np.full(plex.getChart()[1], -1)
    rows[count : count + len(used)] = used[np.argsort(numbers[used])]
    if is_plain(parent):
        mesh = mesh_like(parent, plex)
    else:
        mesh = _shaped(parent, pieces, plex, rows, numbers)
    return mesh, Origins(mesh, np.arange(count), rows, internals.migration(mesh))
