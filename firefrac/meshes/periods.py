"""Places for the vertices of a periodic mesh at which no edge crosses a seam.

DMPlex splits the longest edges first, and measures them between its vertices, each of which has one
place. So each period is rolled up into a circle of the same length, in two dimensions of its own.
"""

import numpy as np
from firedrake import MeshGeometry

from ..support import internals
from ..support.parallel import anywhere, largest
from .placing import vertex_values

#: Places that differ by less than this share of the domain are the same.
SAME = 1e-9


def periods(mesh: MeshGeometry, corners: np.ndarray) -> np.ndarray:
    """Return independent translations, as rows, that join all of a mesh's seams.

    ``corners`` are those of the owned cells. It raises if the seams are of another kind.
    """
    comm, first = mesh.comm, mesh.topology_dm.getDepthStratum(0)[0]
    vertices = internals.cell_closure(mesh)[: len(corners), : corners.shape[1]]
    if anywhere(comm, np.diff(np.sort(vertices, axis=1), axis=1) == 0):
        raise NotImplementedError(
            "The mesh of problem cannot be refined, since a cell meets itself across a period: "
            "start from at least 3 cells in each periodic direction."
        )
    # All ranks take the same copy of each vertex, and see how the other copies differ from it.
    count, size = corners.shape[2], largest(comm, abs(corners))
    keys = corners @ np.sqrt([1.0, 2, 3])[:count]
    leading = keys >= vertex_values(mesh, keys[..., None])[vertices - first, 0]
    places = vertex_values(mesh, np.where(leading[..., None], corners, -np.inf))
    jumps = (corners - places[vertices - first]).reshape(-1, count)
    jumps = jumps[np.linalg.norm(jumps, axis=1) > SAME * size]

    found, left = np.empty((0, count)), jumps
    while anywhere(comm, len(left) > 0):
        lengths = np.linalg.norm(left, axis=1)
        mine = [(lengths.min(), *left[lengths.argmin()])] if len(left) else []
        found = np.vstack([found, min(sum(comm.allgather(mine), []))[1:]])
        rest = left - left @ np.linalg.pinv(found) @ found
        left = left[np.linalg.norm(rest, axis=1) > SAME * size]
    if len(found):
        rest = jumps - np.rint(jumps @ np.linalg.pinv(found)) @ found
        if anywhere(comm, abs(rest) > 100 * SAME * size):
            raise NotImplementedError(
                "The mesh of problem cannot be refined, since its coordinates jump by other than "
                "whole periods: join its sides by translations, or call solve."
            )
    return found


def rolled_up(mesh: MeshGeometry, corners: np.ndarray) -> np.ndarray:
    """Return places of the DMPlex's vertices, whose distances are nearly those along the edges."""
    found = periods(mesh, corners)
    if not len(found):
        return vertex_values(mesh, corners)
    turns, radii = corners @ np.linalg.pinv(found), np.linalg.norm(found, axis=1) / (2 * np.pi)
    across = corners @ np.linalg.svd(found)[2][len(found) :].T
    places = np.concatenate(
        [radii * np.cos(2 * np.pi * turns), radii * np.sin(2 * np.pi * turns), across], axis=2
    )
    # DMPlex breaks ties by the first three coordinates alone, so each must tell of all.
    count = places.shape[2]
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(count, count)))[0]
    return vertex_values(mesh, places @ mixing)
