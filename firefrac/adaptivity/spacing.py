"""The spacing of the levels: how the error across the layers, and their cells, follow it.

In a layer u is like x^(2 s), at the distance x from the set. The levels cut each cell into *slabs*
a < x < b, of the width t = log(b / a). Polynomials of the degree n - 1 miss there

    error^2 = C phi(t) (b^(4 s + 1) - a^(4 s + 1)),

where phi comes from the n-th Legendre coefficient. It is like t^(2 n) in a thin slab, and tends to
a constant in one that reaches the set. The last mesh gives C, for each cell and bin of distances.
Each bin then gets the t that makes error^2 + price * cells least.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import hyp2f1

from ..data.formula import NOISE
from ..meshes.layers import SNAP, Base, Cut, Levels
from ..meshes.slicing import Columns, ranges
from ..support.parallel import smallest, summed, total

#: The widths t that are tried. The last stands for no cut.
WIDTHS = 2.0 ** np.arange(-14, 5, 1 / 8)
#: The most ratio of a bin's ends. Below the nearest level or vertex it is the square of that.
BIN_RATIO = 2**0.5


def missed(widths: np.ndarray, s: float, order: float) -> np.ndarray:
    """Return phi(t), up to a factor, from Rodrigues' formula for the coefficient of that order."""
    thickness = -np.expm1(-widths)
    coefficients = thickness**order * hyp2f1(order - 2 * s, order + 1, 2 * order + 2, thickness)
    return coefficients**2 * thickness / -np.expm1(-(4 * s + 1) * widths)


class Spaced(NamedTuple):
    """Some levels, and what they make of each owned cell of the base.

    Attributes
    ----------
    pieces
        How many pieces it is cut into.
    within, beyond
        The squared error across the layers, if the levels cut it and if they do not.
    """

    levels: Levels
    pieces: np.ndarray
    within: np.ndarray
    beyond: np.ndarray


def _overlaps(edges: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which intervals ``ends[i]`` meet which bins, and the ends of what lies in both."""
    low, high = ends.min(axis=1), ends.max(axis=1)
    first = np.searchsorted(edges[1:-1], low * (1 + NOISE), side="right")
    last = np.maximum(np.searchsorted(edges[1:-1], high * (1 - NOISE)), first)
    rows, steps = ranges(last - first + 1)
    bins = first[rows] + steps
    return rows, bins, np.clip([edges[bins], edges[bins + 1]], low[rows], high[rows])


def _widths(lows: np.ndarray, highs: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.log(highs / lows)).clip(WIDTHS[0], WIDTHS[-1])


def _column(widths: np.ndarray) -> np.ndarray:
    """Return the places in ``WIDTHS`` of some widths, which need not be whole numbers."""
    return (np.log(widths / WIDTHS[0]) / np.log(WIDTHS[1] / WIDTHS[0])).clip(0, len(WIDTHS) - 1)


class Spacing:
    """Foretells what other levels would make of a cut base.

    Parameters
    ----------
    base, levels, cut
        The last mesh.
    across
        Each piece's squared error across the layers.
    s, order
        The ``power`` and the ``order`` of the error's norm.

    Attributes
    ----------
    last
        What the last levels make of it.
    """

    def __init__(
        self, base: Base, levels: Levels, cut: Cut, across: np.ndarray, s: float, order: float
    ) -> None:
        self.base, self.levels, self.comm = base, levels, base.mesh.comm
        self.count, uncut = base.mesh.cell_set.size, base.uncut
        self.phi = missed(WIDTHS, s, order)
        self.uncut, depths = (
            np.bincount(uncut.parents, minlength=self.count),
            base.depths[uncut.cells],
        )
        self.lows, self.highs = np.full(self.count, np.inf), np.zeros(self.count)
        np.minimum.at(self.lows, uncut.parents, depths.min(axis=1))
        np.maximum.at(self.highs, uncut.parents, depths.max(axis=1))
        self.strides = np.ones(self.count, dtype=np.int64)
        self.strides[uncut.parents] = base.strides[uncut.cells].min(axis=1)
        self.edges = self._bins()

        # An entry is the part of one of the base's cells that lies in one bin.
        self.cells, self.bins, ends = _overlaps(
            self.edges, np.column_stack([self.lows, self.highs])
        )
        self.middles, self.spans = ends.mean(axis=0), _widths(*ends) * (self.bins > 0)
        rows, bins, ends = _overlaps(self.edges, cut.depths[cut.pieces.cells])
        shares = np.diff((ends / base.deepest) ** (4 * s + 1), axis=0)[0] + 1e-300
        shares /= np.bincount(rows, shares)[rows]
        keys = cut.pieces.parents[rows] * len(self.edges) + bins
        entries = np.searchsorted(self.cells * len(self.edges) + self.bins, keys)
        errors = np.bincount(
            entries.clip(max=len(self.cells) - 1), across[rows] * shares, len(self.cells)
        )
        # Where slabs are very thin their errors may be noise, which says little of far wider ones.
        self.constants, self.most = errors / self._slabs(levels)[1], 4**order * errors
        self.last = self.cut_at(levels)

    def _bins(self) -> np.ndarray:
        """Return the edges of the bins, among which are the last levels."""
        top, old = self.base.deepest, self.levels.distances
        nearest = old.min(initial=smallest(self.comm, self.highs[self.highs > 0]))
        count = max(int(np.log(nearest / self.base.floor) / np.log(BIN_RATIO**2)), 0)
        edges = [0.0, *np.geomspace(nearest, self.base.floor, count + 1)[::-1]]
        for end in (*old[old < top], top):
            if end > edges[-1]:
                parts = int(np.log(end / edges[-1]) / np.log(BIN_RATIO)) + 1
                edges += list(np.geomspace(edges[-1], end, parts + 1)[1:])
        return np.array(edges)

    def _slabs(self, levels: Levels) -> tuple[np.ndarray, np.ndarray]:
        """Return how often some levels cut each cell, and phi of the slab that holds each entry."""
        heights, snap = levels.heights(levels.distances), SNAP[self.base.dim]
        low, high = (
            Columns.among(heights, levels.heights(ends), self.strides, snap)
            for ends in (self.lows, self.highs)
        )
        cuts, cells = low.made(np.arange(self.count), high.top), self.cells
        below = np.minimum(
            low.made(cells, levels.distances.searchsorted(self.middles)), cuts[cells]
        )
        above = low.first[cells] + below * self.strides[cells]
        distances = np.append(0, levels.distances)
        lows, highs = (distances.take(i, mode="clip") for i in (above - self.strides[cells], above))
        widths = _widths(
            np.where(below > 0, lows, self.lows[cells]),
            np.where(below < cuts[cells], highs, self.highs[cells]),
        )
        # What a vertex leaves of a gap is part of a wider piece, so its own width tells nothing.
        gaps = _widths(distances, np.append(levels.distances, self.base.deepest))
        whole = _widths(self.lows, self.highs)[cells]
        usual = gaps[levels.distances.searchsorted(self.middles)] * self.strides[cells]
        widths = np.maximum(widths, np.minimum(usual, whole))
        return cuts, np.exp(np.interp(_column(widths), np.arange(len(WIDTHS)), np.log(self.phi)))

    def cut_at(self, levels: Levels) -> Spaced:
        """Return what some levels would make of the base."""
        cuts, phi = self._slabs(levels)
        errors = np.bincount(self.cells, np.minimum(self.constants * phi, self.most), self.count)
        pieces = self.uncut + self.base.dim * cuts  # a prism makes d simplices
        return Spaced(levels, pieces, errors * (cuts > 0), errors * (cuts == 0))

    def best(self, price: float, shrinkage: np.ndarray) -> Spaced:
        """Return the best levels at a price, if the base's cells shrink by some factors anyway.

        Those may be the last ones, since whole levels can follow the best widths only roughly.
        """
        return min(
            self.cut_at(self._proposed(price, shrinkage)),
            self.last,
            key=lambda x: total(self.comm, x.within + x.beyond + price * x.pieces),
        )

    def _proposed(self, price: float, shrinkage: np.ndarray) -> Levels:
        shape, strides = (len(self.edges) - 1, len(WIDTHS)), self.strides[self.cells]

        def histogram(values: np.ndarray, widths: np.ndarray) -> np.ndarray:
            places = self.bins * len(WIDTHS) + _column(widths).round().astype(int)[self.cells]
            return summed(self.comm, np.bincount(places, values, np.prod(shape))).reshape(shape)

        # To a cell that takes every n-th level, t is n times as large.
        widths = _widths(self.lows, self.highs) / self.strides
        own = _widths(self.lows, self.lows + shrinkage * (self.highs - self.lows)) / self.strides
        powers = self.phi[_column(WIDTHS[0] * strides).round().astype(int)] / self.phi[0]
        errors = histogram(self.constants * powers, own) @ np.minimum(self.phi[:, None], self.phi)
        cuts = np.maximum(1 / WIDTHS - 2 * SNAP[self.base.dim] / WIDTHS[:, None], 0)
        cells = self.base.dim * histogram(self.spans / strides, widths) @ cuts
        scores = errors + price * cells * (WIDTHS < WIDTHS[-1])
        scores[WIDTHS * self.edges[1:, None] < self.base.floor] = np.inf
        chosen = len(WIDTHS) - 1 - scores[1:, ::-1].argmin(axis=1)
        logs = np.log(self.edges[1:])
        counts = np.cumsum([0, *np.diff(logs) / WIDTHS[chosen] * (chosen < len(WIDTHS) - 1)])
        if not counts[-1]:
            return self._kept(np.empty(0))
        # The outermost levels are at the ends of the range in which cuts pay.
        gaps = round(counts[-1])
        places = np.linspace(NOISE, 1 - NOISE, gaps + 1) if gaps else np.array([0.5])
        return self._kept(np.exp(np.interp(places * counts[-1], counts, logs)))

    def _kept(self, distances: np.ndarray) -> Levels:
        """Return some distances as levels, as far as the floor allows."""
        distances = np.unique(np.maximum(distances, self.base.floor))
        kept = np.diff(distances, prepend=0) > self.base.floor / 2
        return self.levels._replace(distances=distances[kept & (distances < self.base.deepest)])

    def doubled(self) -> Levels:
        """Return levels that are even on their scale, with twice as many gaps as the last had."""
        places = np.linspace(0, 1, 2 * len(self.levels.distances) + 3)[1:-1]
        return self._kept(self.base.deepest * places**self.levels.grading)
