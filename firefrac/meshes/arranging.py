"""Arranging a copy of a DMPlex so that it is refined quickly. The refined mesh is the same.

PETSc gives each point a type, by which of its edges are split and in what order, and searches all
the types' lists of points whenever it needs one. Two things shorten that search:

* Turning each tetrahedron, so that its vertices follow its split edges, longest first. An irregular
  mesh then has a few dozen types, and not over a thousand.
* Numbering the points by type. Each list is then a range, which takes no search.
"""

import numpy as np
from petsc4py import PETSc

from ..support import internals
from .edges import ENDS, FACES, Edges


def _codes(ranks: np.ndarray) -> np.ndarray:
    """Return a number for the order of each row's split edges. Others have the rank 0."""
    order = np.argsort(-ranks, axis=1)
    digits = np.where(np.take_along_axis(ranks, order, axis=1), order + 1, 0)
    return digits @ 7 ** np.arange(ranks.shape[1])[::-1]


def _triangle_types(plex: PETSc.DMPlex, triangles: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    cones = np.array([plex.getCone(point) for point in triangles.tolist()], dtype=int).reshape(
        -1, 3
    )
    # With all three edges split, only the first matters. Such types must be neighbours.
    return _codes(ranks[cones]) + 7**3 * (1 + ranks[cones].all(axis=1))


def _turns(vertices: np.ndarray, ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each tetrahedron's vertices in the order to turn it to, and its type after that.

    A vertex's key has a bit for each of its split edges, the longest taking the highest. Ties go by
    the global order of the vertices, so ranks that share a cell turn it alike.
    """
    edges = ENDS[3]
    bits = np.where(ranks, 1 << np.argsort(np.argsort(ranks, axis=1), axis=1), 0)
    order = np.argsort(
        -bits @ (edges[:, :, None] == np.arange(4)).any(axis=1), axis=1, kind="stable"
    )
    between = np.zeros((4, 4), dtype=int)
    between[edges[:, 0], edges[:, 1]] = between[edges[:, 1], edges[:, 0]] = np.arange(6)
    turned = np.take_along_axis(
        ranks, between[order[:, edges[:, 0]], order[:, edges[:, 1]]], axis=1
    )
    return np.take_along_axis(vertices, order, axis=1), _codes(turned)


def _turn(plex: PETSc.DMPlex, cells: list[int], wanted: np.ndarray) -> None:
    present = np.array([plex.getTransitiveClosure(cell)[0][-4:] for cell in cells]).reshape(-1, 4)
    order = (wanted[:, :, None] == present[:, None, :]).argmax(axis=2)
    digits, orientations = 4 ** np.arange(4), np.zeros(4**4, dtype=int)
    orientations[internals.TETRAHEDRON_ARRANGEMENTS @ digits] = np.arange(-12, 12)
    for cell, orientation in zip(cells, orientations[order @ digits].tolist()):
        plex.orientPoint(cell, orientation)


@PETSc.Log.EventDecorator("firefrac.arrange")
def arranged_copy(
    plex: PETSc.DMPlex, of: Edges, split: np.ndarray
) -> tuple[PETSc.DMPlex, np.ndarray]:
    """Return the copy and the points' numbers in it, and destroy ``plex``. ``split`` flags edges.

    A clone shares its topology with a mesh that is in use, so it must not be turned itself.
    """
    dim, closure, vertices, edges = of.dim, of.closure, of.vertices, of.of_cells
    cells, ranks = closure[:, -1], of.ranks * split
    types, counts = split.astype(np.int64), split[edges].sum(axis=1)
    if dim == 2:
        types[cells] = counts
        triangles = cells[(counts > 0) & (counts < 3)]
    else:
        triangles = np.unique(closure[:, 10:14][split[edges[:, FACES]].any(axis=2)])
        cells = cells[counts > 0]
        wanted, types[cells] = _turns(vertices[counts > 0], ranks[edges[counts > 0]])
    types[triangles] = _triangle_types(plex, triangles, ranks)

    numbers = np.empty(len(types), dtype=PETSc.IntType)
    for start, end in map(plex.getDepthStratum, range(dim + 1)):
        numbers[start + np.argsort(types[start:end], kind="stable")] = np.arange(start, end)
    copy = internals.renumbered(plex, numbers)
    plex.destroy()
    if dim == 3:
        _turn(copy, numbers[cells].tolist(), numbers[wanted])
    return copy, numbers
