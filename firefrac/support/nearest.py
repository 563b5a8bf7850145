"""Nearest neighbours among points."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree


class PointTree:
    """SciPy's k-d tree of ``points[row, axis]``, all moved away from the coordinate 0.

    Loading a kernel makes the process flush subnormal numbers to zero. Building a tree on
    coordinates of 0 may then crash.
    """

    def __init__(self, points: np.ndarray) -> None:
        low = points.min(axis=0)
        self._origin = low - (np.ptp(points, axis=0).max() or abs(low).max() or 1)
        self._tree = KDTree(points - self._origin)

    def nearest(self, points: np.ndarray, count: int = 1) -> Any:
        """Return ``distances[point, rank]`` of the nearest ones, and their rows."""
        return self._tree.query(points - self._origin, range(1, count + 1))

    def count_within(self, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Return how many lie within a radius of each point."""
        return self._tree.query_ball_point(points - self._origin, radii, return_length=True)
