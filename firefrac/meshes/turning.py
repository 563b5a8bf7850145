"""Turning tetrahedra so that DMPlex refines them quickly.

PETSc treats each order of a tetrahedron's split edges as a type of its own, and scans all the types
at every point. An irregular mesh has over a thousand. Numbering each cell's vertices along its
split edges, longest first, leaves a few dozen, and does not change the refined mesh.
"""

import numpy as np
from petsc4py import PETSc

from .. import _internals

#: The vertices of each edge, and the edges of each face, in FIAT's numbering.
_EDGES = np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]])
_FACES = np.array([[0, 1, 2], [0, 3, 4], [1, 3, 5], [2, 4, 5]])


def _bisection_ranks(ends: np.ndarray) -> np.ndarray:
    """Rank each cell's edges as PETSc does: by length, then by midpoint. The highest goes first."""
    lengths = np.sqrt(np.sum((ends[:, :, 0] - ends[:, :, 1]) ** 2, axis=-1))
    x, y, z = np.moveaxis(ends.mean(axis=2), -1, 0)
    return np.argsort(np.lexsort((z, y, x, lengths)), axis=1)


def _split_edges(
    plex: PETSc.DMPlex, edges: np.ndarray, ranks: np.ndarray, marked: np.ndarray
) -> np.ndarray:
    """Predict ``split[cell, edge]``: a face or cell with a split edge splits its longest too."""
    groups = [*_FACES, np.arange(6)]
    rows = np.arange(len(edges))
    longest = [edges[rows, group[ranks[:, group].argmax(axis=1)]] for group in groups]
    split = np.zeros(plex.getChart()[1], dtype=bool)
    split[edges[marked]] = True
    while True:
        before, local = split.sum(), split[edges]
        for group, edge in zip(groups, longest):
            split[edge[local[:, group].any(axis=1)]] = True
        split = _internals.share_flags(plex, split)
        if not plex.comm.tompi4py().allreduce(int(split.sum() - before)):
            return local


@PETSc.Log.EventDecorator("firefrac.turn")
def turned_copy(
    plex: PETSc.DMPlex, closure: np.ndarray, positions: np.ndarray, marked: np.ndarray
) -> PETSc.DMPlex:
    """Return a copy of ``plex`` with turned cells, and destroy ``plex``.

    A clone shares its topology with a mesh that is in use, so it must not be turned itself.
    """
    vertices, cells = closure[:, :4], closure[:, -1]
    first = plex.getDepthStratum(0)[0]
    ranks = _bisection_ranks(positions[vertices[:, _EDGES] - first])
    split = _split_edges(plex, closure[:, 4:10], ranks, np.isin(cells, marked))

    # A vertex's key is a bit for each of its edges, split and long edges taking the high bits.
    # It depends on the geometry alone, so ranks that share a cell turn it alike.
    incidence = (_EDGES[:, :, None] == np.arange(4)).any(axis=1).astype(int)
    keys = (1 << (ranks + 6 * split)) @ incidence
    active = split.any(axis=1)
    wanted = np.take_along_axis(vertices, np.argsort(-keys, axis=1), axis=1)[active]

    identity = np.arange(plex.getChart()[1], dtype=PETSc.IntType)
    copy = plex.permute(PETSc.IS().createGeneral(identity, comm=PETSc.COMM_SELF))
    copy.setPointSF(plex.getPointSF())
    plex.destroy()
    turning = cells[active].tolist()
    present = np.array([copy.getTransitiveClosure(cell)[0][-4:] for cell in turning]).reshape(-1, 4)
    order = (wanted[:, :, None] == present[:, None, :]).argmax(axis=2)
    digits = 4 ** np.arange(4)
    orientations = np.zeros(4**4, dtype=int)
    orientations[_internals.TETRAHEDRON_ARRANGEMENTS @ digits] = np.arange(-12, 12)
    for cell, orientation in zip(turning, orientations[order @ digits].tolist()):
        copy.orientPoint(cell, orientation)
    return copy
