"""Integrals over simplices of functions with layers and peaks far thinner than the cells.

No rule on the cells finds those at a bearable cost in 3D. So points are drawn both in the cells and
in boxes about the known features, and each is weighted by the density of all points about it.
"""

from collections.abc import Callable, Sequence
from math import factorial

import numpy as np


class Nest:
    """Boxes ``centre ± reach[box]``, each within the next, cut to the domain of ``sides``."""

    def __init__(self, centre: np.ndarray, reach: np.ndarray, sides: np.ndarray) -> None:
        self.centre, self.reach = centre, reach
        self.starts = np.maximum(centre - reach, 0)
        self.sizes = np.minimum(centre + reach, sides) - self.starts
        self._narrow = np.flatnonzero(self.sizes[0] < sides)

    def density(self, points: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return how many points a unit of volume gets, if each box gets its count."""
        smallest = np.zeros(len(points), dtype=int)
        for i in self._narrow:
            box = np.searchsorted(self.reach[:, i], abs(points[:, i] - self.centre[i]))
            smallest = np.maximum(smallest, box)
        return np.append(np.cumsum((counts / self.sizes.prod(axis=1))[::-1])[::-1], 0)[smallest]


def integrate(
    integrand: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    corners: np.ndarray,
    nests: Sequence[Nest],
    budget: float,
) -> float:
    """Return the integral of a function that is not negative, by about ``budget`` points.

    Parameters
    ----------
    integrand
        A function of the points' cells, reference coordinates and coordinates.
    corners
        The cells, as ``[cell, vertex, axis]``.
    nests
        Where the function may vary quickly.
    budget
        The points beside the three that each cell and box gets anyway.
    """
    count, _, dim = corners.shape
    if not count:
        return 0.0
    edges = corners[:, 1:] - corners[:, :1]
    volumes, inverses = abs(np.linalg.det(edges)) / factorial(dim), np.linalg.inv(edges)
    starts, sizes = np.vstack([n.starts for n in nests]), np.vstack([n.sizes for n in nests])
    cuts = np.cumsum([len(nest.starts) for nest in nests])[:-1]
    rng = np.random.default_rng(0)

    even = np.append(np.full(count, 0.7 / count), np.full(len(starts), 0.3 / len(starts)))
    shares = even
    # Two small rounds learn where the integral lies. The last alone counts, so it has no bias.
    for part in (1 / 6, 1 / 6, 2 / 3):
        counts = np.ceil(part * budget * shares).astype(int)
        source, unit = _spread(counts, dim, rng)
        cells, boxes = source[source < count], source[source >= count] - count
        local = np.diff(np.sort(unit[: len(cells)], axis=1), axis=1, prepend=0)
        points = corners[cells, 0] + np.einsum("ni,nij->nj", local, edges[cells])

        extra = starts[boxes] + unit[len(cells) :] * sizes[boxes]
        homes = _locate(extra, corners, inverses)
        extra, boxes, homes = extra[homes >= 0], boxes[homes >= 0], homes[homes >= 0]
        inner = np.einsum("ni,nij->nj", extra - corners[homes, 0], inverses[homes])
        source, cells = np.append(cells, boxes + count), np.append(cells, homes)
        local, points = np.vstack([local, inner]), np.vstack([points, extra])

        density = counts[cells] / volumes[cells]
        for nest, own in zip(nests, np.split(counts[count:], cuts)):
            density += nest.density(points, own)
        found = np.bincount(source, integrand(cells, local, points) / density, len(even))
        shares = 0.25 * even + 0.75 * found / (found.sum() or 1)
    return float(found.sum())


def _spread(counts: np.ndarray, dim: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Return the group and place of each point: a shifted Kronecker sequence for each group."""
    # Powers of these roots of x^(d + 1) = x + 1 fill the cube evenly from any start.
    root = (1.618033988749895, 1.324717957244746, 1.220744084605760)[dim - 1]
    group = np.repeat(np.arange(len(counts)), counts)
    steps = np.outer(np.arange(len(group)), root ** -np.arange(1.0, dim + 1))
    return group, (rng.random((len(counts), dim))[group] + steps) % 1


def _locate(points: np.ndarray, corners: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """Return the cell of each point, or -1, by halving the points until few cells are near them."""
    lows, highs, points = (
        corners.min(axis=1).T.copy(),
        corners.max(axis=1).T.copy(),
        points.T.copy(),
    )
    homes = np.full(points.shape[1], -1)
    waiting = [(np.arange(points.shape[1]), np.arange(len(corners)))]
    while waiting:
        which, cells = waiting.pop()
        # Unlike indexing, take and compress keep the long axis contiguous, which is far quicker.
        x, low, high = points.take(which, 1), lows.take(cells, 1), highs.take(cells, 1)
        near = ((low <= x.max(axis=1)[:, None]) & (high >= x.min(axis=1)[:, None])).all(axis=0)
        cells, low, high = cells[near], low.compress(near, 1), high.compress(near, 1)
        if len(which) * len(cells) > 50_000 and len(which) > 8:
            # Anisotropic cells make the longest axis a poor choice: take the one that parts them
            # best.
            half = len(which) // 2
            middle = np.partition(x, half, axis=1)[:, half, None]
            axis = ((low <= middle).sum(axis=1) ** 2 + (high >= middle).sum(axis=1) ** 2).argmin()
            which = which[np.argpartition(x[axis], half)]
            waiting += [(which[:half], cells), (which[half:], cells)]
            continue
        boxed = ((low[:, None] <= x[..., None]) & (high[:, None] >= x[..., None])).all(axis=0)
        point, cell = np.nonzero(boxed)
        cell = cells[cell]
        local = np.einsum("ni,nij->nj", x.T[point] - corners[cell, 0], inverses[cell])
        inside = (local.min(axis=1) >= -1e-13) & (local.sum(axis=1) <= 1 + 1e-13)
        homes[which[point[inside]]] = cell[inside]
    return homes
