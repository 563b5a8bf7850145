"""Cutting simplices into smaller ones, by array operations on one rank.

Each cut follows an order of the vertices that all cells and ranks share. Neighbours therefore cut
their common facet alike, without talking.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np


class Pieces(NamedTuple):
    """Simplices that fill the owned cells of a mesh.

    Attributes
    ----------
    cells
        ``cells[piece, corner]``, as rows of ``names`` and ``positions``. Some rows may be unused.
    parents, weights
        The cell that each lies in, and ``weights[piece, corner]``: barycentric coordinates there.
    names
        Three integers for each vertex, which are the same on all ranks that have it.
    positions
        The vertices' coordinates.
    """

    cells: np.ndarray
    parents: np.ndarray
    weights: np.ndarray
    names: np.ndarray
    positions: np.ndarray

    @classmethod
    def whole(cls, cells: np.ndarray, numbers: np.ndarray, positions: np.ndarray) -> "Pieces":
        """Return cells as their own pieces, given global numbers of the vertices."""
        names, count = np.zeros((len(numbers), 3), dtype=np.int64), cells.shape[1]
        names[:, 0] = numbers
        weights = np.broadcast_to(np.eye(count), (len(cells), count, count))
        return cls(cells, np.arange(len(cells)), weights, names, positions)


class Columns(NamedTuple):
    """For each vertex, which levels cut its edges. Levels are counted from 1.

    An edge is cut at its lower end's levels ``first, first + stride, ...``, up to its upper end's
    ``top``.
    """

    first: np.ndarray
    stride: np.ndarray
    top: np.ndarray

    @classmethod
    def among(
        cls, levels: np.ndarray, heights: np.ndarray, strides: np.ndarray, snap: float
    ) -> "Columns":
        """Return the columns in which no cut is within ``snap`` spacings of a vertex's height."""
        gaps = np.diff(levels, prepend=0)
        gaps = np.minimum(gaps, np.append(gaps[1:], np.inf))
        nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, heights)
        reach = snap * strides * gaps[nearest] if len(levels) else 0
        passed = np.searchsorted(levels, heights + reach, side="right")
        return cls(
            strides * (passed // strides + 1), strides, np.searchsorted(levels, heights - reach)
        )

    def made(self, vertices: np.ndarray, level: np.ndarray) -> np.ndarray:
        """Return how many of some vertices' levels lie at or below a level."""
        return np.maximum((level - self.first[vertices]) // self.stride[vertices] + 1, 0)


def ranges(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``i`` and ``j`` for all ``0 <= j < counts[i]``."""
    rows = np.repeat(np.arange(len(counts)), counts)
    return rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]


def split_at_centres(
    pieces: Pieces, parents: np.ndarray, corners: np.ndarray, centres: np.ndarray
) -> Pieces:
    """Join new vertices to all that surrounds the edges, faces or cells that they are centres of.

    Entry ``i`` is the part of the cell ``parents[i]`` that the flags ``corners[i]`` span, and
    ``centres[i]`` is its vertex. The entries are sorted by parent, and then in a common order.
    """
    cells, owners, weights = pieces[:3]
    original, turns = cells, np.arange(len(parents)) - np.searchsorted(parents, parents)
    for turn in range(turns.max(initial=-1) + 1):
        entries = np.full(len(original), -1)
        entries[parents[turns == turn]] = np.flatnonzero(turns == turn)
        entry = entries[owners]
        spanning = np.where(corners[entry], original[owners], -1)
        shared = (cells[:, :, None] == spanning[:, None]).any(axis=2)
        hit = (entry >= 0) & (shared.sum(axis=1) == corners[entry].sum(axis=1))
        rows, slots = np.nonzero(shared & hit[:, None])
        new, flags = np.arange(len(rows)), corners[entry[rows]]
        parts, places = cells[rows], weights[rows]
        parts[new, slots] = centres[entry[rows]]
        places[new, slots] = flags / flags.sum(axis=1, keepdims=True)
        cells, owners, weights = (
            np.concatenate([old[~hit], added])
            for old, added in ((cells, parts), (owners, owners[rows]), (weights, places))
        )
    return pieces._replace(cells=cells, parents=owners, weights=weights)


@cache
def _staircases(passed: int, corners: int) -> list[list[tuple[int, int]]]:
    """Return the monotone paths through the table of edges from the first corners to the rest."""
    paths = []
    for downs in itertools.combinations(range(corners - 2), passed - 1):
        rows = np.cumsum([0, *(step in downs for step in range(corners - 2))])
        paths.append([(int(row), passed + step - int(row)) for step, row in enumerate(rows)])
    return paths


class _Sweep:
    """Fills cells with what a front leaves behind on its way from their first vertex to their last.

    The front has a point on each edge from a passed vertex to one ahead, and is triangulated by the
    staircases through the table of those edges. A move takes one point forward, and leaves a
    simplex for each staircase that holds it. Other orders of the moves leave some with no volume.

    Parameters
    ----------
    cells
        Their vertices, sorted.
    starts
        For each pair of corners, the number of each cell's first cut on that edge.
    """

    def __init__(
        self, cells: np.ndarray, starts: dict[tuple[int, int], np.ndarray], columns: Columns
    ) -> None:
        self.cells, self.starts, self.columns = cells, starts, columns
        self.sources: list[np.ndarray] = []
        self.simplices: list[np.ndarray] = []
        tops, everywhere = columns.top[cells], np.arange(len(cells))
        for passed in range(1, cells.shape[1]):
            rows, steps = ranges(tops[:, passed] - tops[:, passed - 1])
            level = tops[rows, passed - 1] + steps
            front = self._front(passed, rows, level)
            for edge, points in self._front(passed, rows, level + 1).items():
                self._move(passed, rows, front, edge, points)
            front = self._front(passed, everywhere, tops[:, passed])
            for low in range(passed):
                self._move(passed, everywhere, front, (low, passed), cells[:, passed])

    def _front(self, passed: int, rows: np.ndarray, level: np.ndarray) -> dict:
        """Return the point on each edge once the cuts up to a level have been made."""
        front = {}
        for low in range(passed):
            vertices = self.cells[rows, low]
            made = self.columns.made(vertices, level)
            for high in range(passed, self.cells.shape[1]):
                front[low, high] = np.where(made, self.starts[low, high][rows] + made - 1, vertices)
        return front

    def _move(
        self, passed: int, rows: np.ndarray, front: dict, edge: tuple[int, int], points: np.ndarray
    ) -> None:
        for path in _staircases(passed, self.cells.shape[1]):
            if edge in path:
                corners = [*(front[step] for step in path), points]
                sound = np.all([a != b for a, b in itertools.combinations(corners, 2)], axis=0)
                self.sources.append(rows[sound])
                self.simplices.append(np.column_stack(corners)[sound])
        front[edge] = points


def sliced(
    pieces: Pieces, depths: np.ndarray, levels: np.ndarray, columns: Columns, ties: np.ndarray
) -> tuple[Pieces, np.ndarray]:
    """Cut pieces where ``depths``, which is linear on each, takes some ``levels``.

    Return the new pieces and their vertices' depths. Vertices of equal depth are ordered by
    ``ties``, and then by name. Only the first integer of the old vertices' names may differ.
    """
    count, corners, names = len(depths), pieces.cells.shape[1], pieces.names[:, 0]
    places = np.empty(count, dtype=np.int64)
    places[np.lexsort((names, ties, depths, columns.top))] = np.arange(count)
    order = np.argsort(places[pieces.cells], axis=1)
    cells = np.take_along_axis(pieces.cells, order, axis=1).astype(np.int64)

    pairs = list(itertools.combinations(range(corners), 2))
    codes, edges = np.unique(cells[:, pairs] @ [count, 1], return_inverse=True)
    lows, highs = np.divmod(codes, count)
    cuts = columns.made(lows, columns.top[highs])
    starts = (count + np.cumsum(cuts) - cuts)[edges.reshape(-1, len(pairs))]
    sweep = _Sweep(cells, dict(zip(pairs, starts.T)), columns)
    sources, simplices = np.concatenate(sweep.sources), np.concatenate(sweep.simplices)

    edges, steps = ranges(cuts)
    lows, highs = lows[edges], highs[edges]
    numbers = columns.first[lows] + steps * columns.stride[lows]
    shares = (levels[numbers - 1] - depths[lows]) / (depths[highs] - depths[lows])
    new_names = np.column_stack([names[lows], names[highs], numbers])
    old = np.arange(count)
    lows, highs, shares = np.append(old, lows), np.append(old, highs), np.append(0.0 * old, shares)

    def weights(ends: np.ndarray) -> np.ndarray:
        slots = (ends[simplices][:, :, None] == pieces.cells[sources][:, None]).argmax(axis=2)
        return pieces.weights[sources[:, None], slots]

    # Written so, a coordinate that an edge's ends share is not changed by rounding.
    below, start = weights(lows), pieces.positions[lows]
    return Pieces(
        simplices,
        pieces.parents[sources],
        below + shares[simplices][:, :, None] * (weights(highs) - below),
        np.concatenate([pieces.names, new_names]),
        start + shares[:, None] * (pieces.positions[highs] - start),
    ), np.append(depths, levels[numbers - 1])
