"""Vecchia's approximation of an inverse covariance, from samples.

The points are put in a random order, and each is regressed on its nearest earlier ones. The
residuals are nearly independent. Since the covariances come from the field's own samples, they
hold its boundaries, barriers and mesh, which Matérn's kernel would not.
"""

import numpy as np
from scipy import sparse

from ..data.elliptic import EPSILON
from ..support.nearest import PointTree

#: The points that one is regressed on. More fit the covariance better, and the samples' noise too.
NEIGHBOURS = 40
#: The points that are taken at once.
CHUNK = 100


def _earlier(points: np.ndarray) -> np.ndarray:
    """Return ``rows[point, k]`` of near points before each, or -1 where it has too few."""
    found, start = np.full((len(points), NEIGHBOURS), -1), 1
    while start < len(points):
        # Half or more of the tree's points are earlier.
        end = min(2 * start, len(points))
        near = PointTree(points[:end]).nearest(points[start:end], min(3 * NEIGHBOURS, end))[1]
        near[near >= np.arange(start, end)[:, None]] = -1
        first = np.argsort(near < 0, axis=1, kind="stable")[:, :NEIGHBOURS]
        found[start:end, : first.shape[1]], start = np.take_along_axis(near, first, axis=1), end
    return found


def inverse_root(points: np.ndarray, samples: np.ndarray) -> sparse.csc_array:
    """Return U, with U U^T near the inverse of I + the covariance of ``samples[point, draw]``.

    It is triangular in some order of the points.
    """
    count, draws = samples.shape
    order = np.random.default_rng(0).permutation(count)
    groups = np.column_stack([np.arange(count), _earlier(points[order])])[np.argsort(order)]
    used, groups, unit = groups >= 0, order[groups], np.eye(NEIGHBOURS + 1)
    weights = np.empty(groups.shape)
    for start in range(0, count, CHUNK):
        part = slice(start, start + CHUNK)
        values = samples[groups[part]] * used[part, :, None]
        covariances = values @ values.swapaxes(1, 2) / draws
        # Rounding must not leave them indefinite.
        covariances += unit * (1 + draws * EPSILON * covariances)
        weights[part] = np.linalg.solve(covariances, unit[:1].T)[..., 0]
    weights /= np.sqrt(weights[:, :1])
    return sparse.csc_array(
        (weights[used], (groups[used], used.nonzero()[0])), shape=(count, count)
    )
