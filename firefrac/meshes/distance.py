"""How far points are from a set of facets, when all ranks hold some of each."""

import numpy as np
from mpi4py import MPI

from ..support.nearest import PointTree

#: Of how many facets with the nearest centres the true distance is taken, by their corners.
CANDIDATES = {1: 2, 2: 6, 3: 12}
#: The points treated at a time.
CHUNK = 50_000


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", a, b)


def _from_segments(points: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    along, offsets = ends - starts, points - starts
    shares = np.clip(_dot(offsets, along) / np.maximum(_dot(along, along), 1e-300), 0, 1)
    return np.linalg.norm(offsets - shares[..., None] * along, axis=-1)


def from_simplices(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Return the distances of ``points[...]`` from points, segments or triangles."""
    ring = np.moveaxis(corners, -2, 0)
    if len(ring) < 3:
        return _from_segments(points, ring[0], ring[-1])
    sides = list(zip(ring, np.roll(ring, -1, axis=0)))
    normals = np.cross(ring[1] - ring[0], ring[2] - ring[0])
    above = np.all([_dot(np.cross(b - a, points - a), normals) >= 0 for a, b in sides], axis=0)
    heights = abs(_dot(points - ring[0], normals)) / np.linalg.norm(normals, axis=-1)
    return np.where(above, heights, np.min([_from_segments(points, *s) for s in sides], axis=0))


def nearest_facets(
    comm: MPI.Comm, points: np.ndarray, facets: np.ndarray, values: np.ndarray, slack: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the points' distances from all ranks' facets, and the nearest facets' values.

    The values lie between 0 and 1. Among facets whose distances differ by far less than ``slack``,
    the highest wins. The facets travel round the ranks, so that none holds them all.
    """
    scores, distances, found = np.full((3, len(points)), np.inf)
    for turn in range(comm.size):
        if turn:
            facets, values = comm.sendrecv(
                (facets, values), (comm.rank + 1) % comm.size, source=(comm.rank - 1) % comm.size
            )
        if not len(facets):
            continue
        low, high = facets.min(axis=(0, 1)), facets.max(axis=(0, 1))
        hopeful = np.flatnonzero(np.linalg.norm(points - points.clip(low, high), axis=1) <= scores)
        tree = PointTree(facets.mean(axis=1))
        count = min(CANDIDATES[facets.shape[1]], len(facets))
        for start in range(0, len(hopeful), CHUNK):
            rows = hopeful[start : start + CHUNK]
            near = tree.nearest(points[rows], count)[1]
            lengths = from_simplices(points[rows, None], facets[near])
            trials = lengths + slack * (1 - values[near])
            best = np.arange(len(rows)), trials.argmin(axis=1)
            better = trials[best] < scores[rows]
            for kept, new in ((scores, trials), (distances, lengths), (found, values[near])):
                kept[rows[better]] = new[best][better]
    return distances, found
