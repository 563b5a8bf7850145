"""Sharing the next mesh's cells between the layers and the base.

The error on the last mesh is in two parts. That *across* the layers falls like the levels' spacing
to the power p + 1, on their even scale. The rest falls as the base's cells are halved. Each gets
what removes more than a *price* of squared error for each new cell, and the price is set so that
the error foretold is the one wanted.
"""

from math import ceil
from typing import Any, NamedTuple

import numpy as np

from ..meshes.layers import SNAP, Base, Cut, Levels
from ..meshes.slicing import ranges
from ..support.parallel import smallest, summed, total

#: The cells that one level adds to a cell that it crosses, by dimension.
CELLS_PER_CUT = {1: 1.0, 2: 2.0, 3: 3.4}
#: Conformity makes bisecting a cell this many times dearer, by dimension.
CLOSURE = {1: 1.0, 2: 1.5, 3: 2.5}
#: How often a cell may be halved in one step, and its part at a corner or an edge of the layers.
MOST_HALVINGS, MOST_AT_BENDS = 2, 4
#: Error across the layers counts this much for a bisection, which need not run that way.
ACROSS_WORTH = 0.2
#: The ratio of the spacings that are tried, and their number on each side of a bin's present one.
FINENESS, TRIALS = 2 ** (1 / 8), 64


class Plan(NamedTuple):
    """The next mesh.

    Attributes
    ----------
    bisections, at_bends
        How often to bisect each owned cell of the base, and its part at a bend of the layers.
    squared, cells
        The squared error and the number of cells that are foretold.
    """

    levels: Levels
    bisections: np.ndarray
    at_bends: np.ndarray
    squared: float
    cells: float


def _overlaps(edges: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return which intervals ``ends[i]`` meet which bins, and the share of each that lies there."""
    low, high = ends.min(axis=1), ends.max(axis=1)
    first = np.searchsorted(edges[1:-1], low * (1 + 1e-9), side="right")
    last = np.maximum(np.searchsorted(edges[1:-1], high * (1 - 1e-9)), first)
    rows, steps = ranges(last - first + 1)
    bins = first[rows] + steps
    lengths = np.minimum(high[rows], edges[bins + 1]) - np.maximum(low[rows], edges[bins])
    lengths = np.maximum(lengths, 1e-300)
    return rows, bins, lengths / np.bincount(rows, lengths)[rows]


class Planner:
    """Foretells what other levels and halvings would make of the errors on a cut base.

    Parameters
    ----------
    base, levels, cut
        The last mesh.
    across, along
        The two parts of each piece's squared error.
    s, order
        The ``power`` and the ``order`` of the error's norm.
    """

    def __init__(
        self,
        base: Base,
        levels: Levels,
        cut: Cut,
        across: np.ndarray,
        along: np.ndarray,
        s: float,
        order: float,
    ) -> None:
        self.base, self.levels, self.comm = base, levels, base.mesh.comm
        # The exponents k in eta^2 ~ h^k: where u is smooth, and at a bend of the layers.
        self.exponent, self.bend_exponent = 2 * order, min(4 * s + 2, 2 * order)
        self.count, parents = base.mesh.cell_set.size, cut.pieces.parents
        self.along = np.bincount(parents, along, self.count)
        self.squared = total(self.comm, across + along)

        uncut = base.uncut
        self.uncut = np.bincount(uncut.parents, minlength=self.count)
        heights = levels.heights(base.depths[uncut.cells])
        ends = np.column_stack([np.full(self.count, np.inf), np.zeros(self.count)])
        np.minimum.at(ends[:, 0], uncut.parents, heights.min(axis=1))
        np.maximum.at(ends[:, 1], uncut.parents, heights.max(axis=1))
        strides = np.ones(self.count)
        strides[uncut.parents] = base.strides[uncut.cells].min(axis=1)
        self.edges, spacings = self._bins(smallest(self.comm, ends[:, 1]))
        size = len(spacings)

        # An entry is the part of one of the base's cells that lies in one bin.
        self.cells, self.bins, shares = _overlaps(self.edges, ends)
        self.widths = np.maximum(np.diff(ends)[:, 0] / strides, 1e-3 * self.edges[1])[self.cells]
        self.costs = CELLS_PER_CUT[base.dim] * shares * self.widths
        self.spacings = np.minimum(spacings[self.bins], self.widths)
        rows, bins, shares = _overlaps(self.edges, levels.heights(cut.depths)[cut.pieces.cells])
        entries = np.searchsorted(self.cells * size + self.bins, parents[rows] * size + bins)
        entries = entries.clip(max=len(self.cells) - 1)
        self.errors = np.bincount(entries, across[rows] * shares, len(self.cells))
        self._pieces = self._cells(spacings[self.bins])
        self.present = total(self.comm, self._pieces)
        self.units = np.minimum(spacings, self.edges[-1])

    def _bins(self, nearest: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges of the bins that each get one spacing, and their present spacings."""
        old, top = (
            self.levels.heights(self.levels.distances),
            self.levels.heights(self.base.deepest),
        )
        old = old[old < top]
        edges = [0.0, min(old[0] if len(old) else np.inf, nearest, top)]
        for end in (*old, top):
            if end > 1.001 * edges[-1]:
                parts = int(np.log(end / edges[-1]) / np.log(2.5 if end < top else 1.15)) + 1
                edges += list(np.geomspace(edges[-1], end, parts + 1)[1:])
        middles = (np.array(edges[1:]) + edges[:-1]) / 2
        return np.array(edges), np.append(np.diff(old, prepend=0), np.inf)[
            old.searchsorted(middles)
        ]

    def _best_spacings(self, price: float, widths: np.ndarray) -> np.ndarray:
        """Return the spacing for each bin, if its entries will have some widths before the cuts."""
        steps, units = FINENESS ** np.arange(-TRIALS, TRIALS + 1), self.units[self.bins]
        trials = self.units[:, None] * steps

        def histogram(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
            columns = np.rint(np.log(sizes / units) / np.log(FINENESS)).clip(-TRIALS, TRIALS)
            places = self.bins * len(steps) + columns.astype(int) + TRIALS
            return summed(self.comm, np.bincount(places, values, trials.size)).reshape(trials.shape)

        present = (self.spacings / units).clip(steps[0], 1)
        errors = histogram(self.errors / present**self.exponent, widths)
        errors = errors @ np.minimum(steps[:, None], steps) ** self.exponent
        cuts = np.maximum(1 / steps - 2 * SNAP[self.base.dim] / steps[:, None], 0)
        scores = errors + price * histogram(self.costs / units, self.widths) @ cuts
        lows = self.edges[:-1]
        least = self.levels.heights(lows**self.levels.grading + self.base.floor) - lows
        scores[trials < np.minimum(least, trials[:, -1])[:, None]] = np.inf
        return trials[:, ::-1][np.arange(len(scores)), scores[:, ::-1].argmin(axis=1)]

    def _cells(self, spacings: np.ndarray) -> np.ndarray:
        """Return about how many pieces each cell is cut into, given a spacing for each entry."""
        added = self.costs * np.maximum(1 / spacings - 2 * SNAP[self.base.dim] / self.widths, 0)
        return self.uncut + np.bincount(self.cells, added, self.count)

    def _bisections(
        self, errors: np.ndarray, cells: np.ndarray, price: float, order: float, kept: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return how many bisections pay, and the share of the errors and the cells after them.

        Halving every way divides the error by 2^order, and multiplies the cells that the next
        halving concerns by 2^kept.
        """
        dim = self.base.dim
        order, kept = order / dim, np.maximum(kept, 1e-6) / dim
        first = CLOSURE[dim] * np.maximum(1, (2 ** (1 - 1 / dim) - 1) * cells)
        worth = errors * (1 - 2.0**-order) / (price * first) + 1e-300
        count = np.maximum(np.ceil(np.log2(worth) / (order + kept)), 0)
        added = first * (2 ** (kept * count) - 1) / (2**kept - 1)
        return count.astype(int), 2.0 ** (-order * count), cells + added

    def _levels(self, spacings: np.ndarray) -> Levels:
        """Return the levels that have some spacing in each bin, as far as the floor allows."""
        counts = np.append(0, np.cumsum(np.diff(self.edges) / spacings))
        places = np.linspace(0, counts[-1], ceil(counts[-1] - 0.1) + 1)[1:-1]
        distances = np.interp(places, counts, self.edges) ** self.levels.grading
        distances = np.unique(np.maximum(distances, self.base.floor))
        kept = np.diff(distances, prepend=0) > self.base.floor / 2
        return self.levels._replace(distances=distances[kept])

    def uniform(self) -> Plan:
        """Return the mesh in which all cells are halved, and the levels' spacing too."""
        count, once = 2 * len(self.levels.distances) + 2, np.full(self.count, self.base.dim)
        levels = self._levels(np.full(len(self.edges) - 1, self.edges[-1] / count))
        return Plan(levels, once, once, self.squared / 2**self.exponent, np.nan)

    def plan(self, price: float) -> Plan:
        """Return the mesh in which each new cell removes at least a ``price`` of squared error."""
        # Where the base is bisected anyway, as at a peak, its cells get thinner with no level.
        dim, pieces = self.base.dim, self._pieces
        anyway = self._bisections(self.along, pieces, price, self.exponent, dim - (pieces > 4))[0]
        best = self._best_spacings(price, self.widths * 0.5 ** (anyway[self.cells] / dim))
        spacings = best[self.bins]
        errors = self.errors * (np.minimum(spacings, self.widths) / self.spacings) ** self.exponent
        cells = self._cells(spacings)
        # Where the levels hardly cut a cell, halving it removes the error across them as well.
        loose = spacings > self.widths / 1.5
        missed = np.bincount(self.cells, errors * loose, self.count)
        removable = self.along + ACROSS_WORTH * missed

        # The pieces of a cut cell multiply only along the layers, and at a bend only along that.
        counts, left, after = self._bisections(
            removable, cells, price, self.exponent, dim - (cells > 4)
        )
        bent, at_bends = self.base.bends.any(axis=1), np.zeros_like(counts)
        at_bends[bent], left[bent], after[bent] = self._bisections(
            removable[bent], cells[bent], price, self.bend_exponent, dim - 2
        )
        counts[bent] = np.minimum(at_bends[bent], dim)
        squared = total(self.comm, errors[~loose]) + total(self.comm, (self.along + missed) * left)

        return Plan(
            self._levels(best),
            counts.clip(max=dim * MOST_HALVINGS),
            at_bends.clip(max=dim * MOST_AT_BENDS),
            squared,
            total(self.comm, after),
        )

    def aimed(self, share: float, least: float, most: float) -> Plan:
        """Return the smallest mesh that leaves a share of the squared error.

        It has from ``least`` to ``most`` times as many cells as the last.
        """
        dear, cheap = self.squared, 1e-6 * share * self.squared / (most * self.present)
        while dear > 1.03 * cheap:
            plan = self.plan(price := np.sqrt(dear) * np.sqrt(cheap))
            growth = plan.cells / self.present
            if growth >= most or (growth >= least and plan.squared <= share * self.squared):
                cheap = price
            else:
                dear = price
        return self.plan(cheap)
