"""Quadrature that finds narrow features: it halves a simplex wherever bounds show roughness."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..meshes import reference
from ..support.parallel import total
from .formula import Formula, Simplices
from .intervals import SMOOTH_RATIO, Interval

#: No simplex is halved more often than this.
MAX_DEPTH = 24
#: The least and the most rough pieces of a simplex that are all halved again, by its dimension.
BREADTH = {0: (1, 1), 1: (16, 256), 2: (8, 64), 3: (6, 64)}
#: Between those, the breadth is what keeps the rough pieces of a whole mesh to this many.
PIECES = 4000
#: Among too many rough pieces, those that are this many times the median are still followed.
OUTSTANDING = 4.0
#: A simplex that stays rough on this share of its volume holds a wave, and no sharp feature.
WAVY = 0.8
#: Roughness below this share of the function's size does not count.
NEGLIGIBLE = 1e-9
#: A dip that no sample met leaves a coefficient this share of its value, if its bounds leave none.
DEEPEST_DIP = 1e-3
#: Simplices shrink by this share, so that a jump along a facet lies in neither of its cells.
INSET = 1e-7
#: The simplices that are bounded at a time, and the rough pieces that are followed at a time.
CHUNK, BATCH = 20_000, 5_000
#: Fewer pieces are followed at high degrees, so that tables by piece, point and polynomial fit.
BATCH_ENTRIES = 20_000_000


class Samples(NamedTuple):
    """A quadrature rule on some rough simplices, with the function's values.

    Attributes
    ----------
    rows
        Which of the quadrature's simplices these are.
    owners
        For each piece, rising, its place in ``rows``.
    points, weights, values
        By piece and point. The points are in the simplex's own reference coordinates, and its
        weights sum to 1. A piece's last point is no sample: it stands for a feature that the bounds
        show and all samples missed, and has no weight otherwise.
    sharp
        Whether each simplex holds a jump, or a feature much narrower than itself.
    narrow
        Whether that is a peak: the finest pieces are too few to cover a line.
    """

    rows: np.ndarray
    owners: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    sharp: np.ndarray
    narrow: np.ndarray

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Combine ``values[piece, ...]`` over each simplex."""
        return operation.reduceat(values, np.searchsorted(self.owners, np.arange(len(self.rows))))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each simplex's mean of ``values[..., piece, point]``, as ``[simplex, ...]``."""
        return self.reduce(np.add, np.einsum("...sp,sp->s...", values, self.weights))

    def worst(self, values: np.ndarray) -> np.ndarray:
        """Return each simplex's point with the highest of ``values[piece, point]``."""
        heights = values.max(axis=1)
        order = np.lexsort((-heights, self.owners))
        pieces = order[np.searchsorted(self.owners, np.arange(len(self.rows)))]
        return self.points[pieces, values[pieces].argmax(axis=1)]


class _Pieces(NamedTuple):
    owners: np.ndarray
    corners: np.ndarray  # barycentric, in the owner
    shares: np.ndarray
    low: np.ndarray
    high: np.ndarray
    rough: np.ndarray


class AdaptiveQuadrature:
    """Where a function is rough, and rules that resolve it there. Making one is collective.

    Parameters
    ----------
    formula, where
        The function, and the cells or facets to look at.
    degree
        That of the rule on each piece.
    offsets
        For a coefficient, which acts through its ratios: what to add to it on each simplex before
        taking those.
    also
        Flags of simplices to count as rough in any case.

    Attributes
    ----------
    rough
        The places in ``where`` of the rough simplices.
    """

    def __init__(
        self,
        formula: Formula,
        where: Simplices,
        degree: int,
        offsets: np.ndarray | None = None,
        also: np.ndarray | bool = False,
    ) -> None:
        self.formula, self.where, self.offsets = formula, where, offsets
        self.dim, comm = formula.dim - (where.facets is not None), formula.mesh.comm
        self._rule = reference.quadrature(self.dim, degree)
        self._root = (1 - INSET) * np.eye(self.dim + 1) + INSET / (self.dim + 1)

        count = len(where.cells)
        heights, sizes = np.zeros((2, count))
        for start in range(0, count, CHUNK):
            rows = np.arange(start, min(start + CHUNK, count))
            bounds = self._bounds(rows, self._root[None])
            heights[rows], sizes[rows] = bounds.rough, np.minimum(abs(bounds.low), abs(bounds.high))
        sizes[~np.isfinite(sizes)] = 0
        typical = total(comm, sizes) / max(comm.allreduce(count), 1)
        self._floors = NEGLIGIBLE * (
            np.full(count, typical) if offsets is None else sizes + np.minimum(offsets, typical)
        )
        self.rough = np.flatnonzero((heights > self._floors) | also)
        breadth = PIECES // max(comm.allreduce(len(self.rough)), 1)
        self._breadth = int(np.clip(breadth, *BREADTH[self.dim]))

    def _bounds(self, rows: np.ndarray, corners: np.ndarray) -> Interval:
        where = self.where.take(rows)
        bounds = self.formula.bounds(where, corners @ self.formula.corners(where))
        with np.errstate(invalid="ignore"):
            if self.offsets is None:
                return bounds
            steep = bounds.high + self.offsets[rows] > SMOOTH_RATIO * (
                bounds.low + self.offsets[rows]
            )
            return bounds._replace(rough=np.where(steep, bounds.width, bounds.rough))

    def _chosen(self, owners: np.ndarray, rough: np.ndarray) -> np.ndarray:
        """Flag the pieces to halve again."""
        order = np.lexsort((-rough, owners))
        owners, rough = owners[order], rough[order]
        firsts = np.searchsorted(owners, owners)
        live = (rough > 0) & ((rough >= NEGLIGIBLE * rough[firsts]) | np.isinf(rough[firsts]))
        counts = np.bincount(owners, live).astype(int)[owners]
        outstanding = (rough > OUTSTANDING * rough[firsts + counts // 2]) & (
            np.arange(len(owners)) - firsts < self._breadth
        )
        chosen = np.empty(len(owners), dtype=bool)
        chosen[order] = live & ((counts <= self._breadth) | outstanding)
        return chosen

    def _subdivide(self, rows: np.ndarray) -> _Pieces:
        children, finished = reference.children(self.dim), []
        owners, corners = np.arange(len(rows)), np.tile(self._root, (len(rows), 1, 1))
        for depth in range(1, MAX_DEPTH + 1):
            owners = np.repeat(owners, len(children))
            corners = (children @ corners[:, None]).reshape(-1, *self._root.shape)
            low, high, rough, _ = self._bounds(rows[owners], corners)
            rough = np.where(rough > self._floors[rows[owners]], rough, 0)
            shares = np.full(len(owners), float(len(children)) ** -depth)
            pieces = _Pieces(owners, corners, shares, low, high, rough)
            chosen = self._chosen(np.append(owners, len(rows)), np.append(rough, 0))[:-1]
            chosen &= depth < MAX_DEPTH
            finished.append([part[~chosen] for part in pieces])
            owners, corners = owners[chosen], corners[chosen]
            if not len(owners):
                break
        parts = [np.concatenate(part) for part in zip(*finished)]
        order = np.argsort(parts[0], kind="stable")
        return _Pieces(*(part[order] for part in parts))

    def samples(self) -> Iterator[Samples]:
        """Yield rules for all rough simplices, some at a time."""
        points, weights = self._rule
        size = max(min(BATCH, BATCH_ENTRIES // len(points) ** 2) // self._breadth, 1)
        places = np.vstack([reference.barycentric(points), self._root.mean(axis=0)])
        for start in range(0, len(self.rough), size):
            rows = self.rough[start : start + size]
            pieces = self._subdivide(rows)
            where, inside = self.where.take(rows[pieces.owners]), places @ pieces.corners
            values = self.formula.values(where, inside @ self.formula.corners(where)).copy()
            missed = self._add_missed(values, pieces)
            # A feature that all points miss is likely to be smaller than one point's share.
            share = missed[:, None] * 0.5 / len(weights)
            all_weights = pieces.shares[:, None] * np.hstack([weights * (1 - share), share])
            left = np.bincount(pieces.owners, pieces.shares * (pieces.rough > 0))
            starts = np.searchsorted(pieces.owners, np.arange(len(rows)))
            least, most = (end.reduceat(pieces.shares, starts) for end in (np.minimum, np.maximum))
            sharp = ((left > 0) & (left < WAVY)) | (least * 4**self.dim <= most)
            finest = np.bincount(pieces.owners, pieces.shares == least[pieces.owners])
            narrow = finest < least ** (-1 / max(self.dim, 1))
            yield Samples(rows, pieces.owners, inside[..., 1:], all_weights, values, sharp, narrow)

    def _add_missed(self, values: np.ndarray, pieces: _Pieces) -> np.ndarray:
        """Give the last point a bound that is far from all samples. Return where there is one."""
        low, high = values.min(axis=1), values.max(axis=1)
        with np.errstate(invalid="ignore"):
            above, below = (
                np.where(np.isfinite(gap), np.minimum(gap, pieces.rough), 0)
                for gap in (pieces.high - high, low - pieces.low)
            )
        if self.offsets is not None:
            below = np.where(below < low, below, np.maximum(low, 0) * (1 - DEEPEST_DIP))
        missed = np.maximum(above, below) > 2 * (high - low)
        values[missed, -1] = np.where(above > below, high + above, low - below)[missed]
        return missed
