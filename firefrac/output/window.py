"""The part of a picture that lies in a window, which may be a billionth of the domain."""

from typing import Any

import numpy as np


def checked_window(window: Any, graph: bool) -> np.ndarray:
    """Return the argument ``window`` as ``limits[axis, end]``."""
    form = "(xmin, xmax)" if graph else "(xmin, xmax, ymin, ymax)"
    try:
        limits = np.array(window, dtype=float).reshape(1 if graph else 2, 2)
    except (TypeError, ValueError):
        raise TypeError(f"window must be {form}, not {window!r:.60}.") from None
    if not (np.isfinite(limits).all() and (limits[:, 0] < limits[:, 1]).all()):
        raise ValueError(f"window must be {form}, with each min below its max, not {window}.")
    return limits


def _crossings(inner: np.ndarray, outer: np.ndarray, axis: int, limit: float) -> np.ndarray:
    shares = (limit - inner[:, axis]) / (outer[:, axis] - inner[:, axis])
    return inner + shares[:, None] * (outer - inner)


def clipped(simplices: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return what lies within some limits of segments or triangles ``[simplex, corner, entry]``.

    The entries after the coordinates are interpolated. Matplotlib's own clipping of colours fails
    once a triangle is far larger than the picture.
    """
    count = simplices.shape[1]
    for (axis, end), limit in np.ndenumerate(limits):
        beyond = (simplices[..., axis] - limit) * (2 * end - 1)
        simplices = np.take_along_axis(simplices, beyond.argsort(axis=1)[..., None], axis=1)
        inside = np.count_nonzero(beyond < 0, axis=1)
        whole = (beyond.max(axis=1) <= 0) & (inside > 0)
        first, *rest = simplices[(inside == 1) & ~whole].swapaxes(0, 1)
        parts = [[first, *(_crossings(first, other, axis, limit) for other in rest)]]
        if count == 3:
            a, b, c = simplices[(inside == 2) & ~whole].swapaxes(0, 1)
            near, far = _crossings(a, c, axis, limit), _crossings(b, c, axis, limit)
            parts += [[a, b, far], [a, far, near]]
        simplices = np.concatenate([simplices[whole], *(np.stack(p, axis=1) for p in parts)])
    return simplices
