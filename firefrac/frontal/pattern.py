"""A sparsity pattern, shared out among the ranks, and its nested dissection.

Each rank halves its cells again and again, into *leaves*. An entry (i, j) belongs to the lower of
its nodes' ranks, and there to the lower of their leaves. A node is eliminated in the smallest group
of leaves, or of ranks, that holds all its entries.
"""

from math import floor, log2
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..meshes.cells import cell_nodes, nodal_values

#: The height of a node that other ranks have entries of, and the round of one that they own.
BEYOND = 62


def _bit_lengths(numbers: np.ndarray) -> np.ndarray:
    return np.frexp(numbers)[1].astype(np.int64)


def _leaves(corners: np.ndarray, depth: int) -> np.ndarray:
    """Return which of 2^depth leaves each cell is in, given ``corners[cell, vertex, axis]``."""
    count, corners = len(corners), np.ascontiguousarray(corners.transpose(1, 2, 0))
    if not depth:
        return np.zeros(count, dtype=np.int64)
    # A cut by the cells' lowest corners follows facets. Ties are broken along the other axes.
    places = corners.min(axis=0)
    widths = corners.max(axis=0) - places
    places -= places.min(axis=1, keepdims=True)
    places += 1e-9 * places.sum(axis=0)
    order = np.linspace(0, count - 1, -(-count >> depth) << depth).round().astype(np.int64)
    for level in range(depth):
        order = order.reshape(2**level, -1)
        parts, some = places.take(order, axis=1), order[:, :: max(order.shape[1] // 64, 1)]
        # The axis to cut is that along which the most cells lie.
        lengths = np.ptp(parts, axis=2) / (widths.take(some, axis=1).mean(axis=2) + 1e-300)
        keys = parts[lengths.argmax(axis=0), np.arange(len(order))]
        order = np.take_along_axis(order, keys.argpartition(order.shape[1] // 2, axis=1), axis=1)
    leaves = np.empty(count, dtype=np.int64)
    leaves[order.ravel()] = np.arange(order.size) // (order.size >> depth)
    return leaves


class Pattern:
    """This rank's entries of the symmetric matrices on a space, in the order of elimination.

    Parameters
    ----------
    V, matrix
        The space, and a matrix with an entry for any two nodes of a cell.
    leaf_nodes
        The least number of nodes that a leaf has on average.

    Attributes
    ----------
    numbers
        The global numbers of the nodes that this rank has entries of. A node's *place* is its
        index here.
    owned
        The places of the owned nodes, in the space's order.
    rows, columns
        The places of the entries on and above the diagonal, by rows.
    depth, lasts, heights
        There are 2^depth leaves. A node is eliminated in the group of 2^height of them that ends
        with the leaf ``last``, unless its height is ``BEYOND``.
    rounds
        The r such that a group of 2^r ranks eliminates a node, if this rank owns it.
    """

    def __init__(self, V: Any, matrix: PETSc.Mat, leaf_nodes: float) -> None:
        self.comm, (start, end) = V.comm, matrix.getOwnershipRange()
        pointers, columns, _ = matrix.getValuesCSR()
        count, nodes = end - start, cell_nodes(V)
        rows = np.repeat(np.arange(count), np.diff(pointers))
        owners = np.searchsorted(matrix.getOwnershipRanges(), columns[pointers[:-1]], "right") - 1
        rounds = _bit_lengths(owners ^ self.comm.rank)

        kept = np.flatnonzero(columns >= start + rows)
        rows, columns = rows[kept], columns[kept] - start
        ghosts, index = np.unique(columns[columns >= count], return_inverse=True)
        columns[columns >= count] = count + index

        self.depth = floor(log2(max(min(count / leaf_nodes, len(nodes)), 1)))
        leaves = np.zeros(max(V.node_set.total_size, count + len(ghosts)), dtype=np.int64)
        of_cells = _leaves(nodal_values(V.mesh().coordinates), self.depth)
        np.maximum.at(leaves, nodes.ravel(), of_cells.repeat(nodes.shape[1]))
        leaves = np.append(leaves[:count], np.full(len(ghosts), 2**self.depth - 1))
        firsts = leaves.copy()
        np.minimum.at(firsts, rows, leaves[columns])
        np.minimum.at(firsts, columns, leaves[rows])
        rounds = np.append(rounds, np.full(len(ghosts), BEYOND))
        heights = np.where(rounds > 0, BEYOND, _bit_lengths(firsts ^ leaves))
        lasts = leaves | (1 << heights) - 1

        order = np.lexsort((firsts, leaves, heights, lasts))
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        self.numbers = start + np.append(np.arange(count), ghosts)[order]
        self.owned, self.rounds = places[:count], rounds[order]
        self.lasts, self.heights = lasts[order], heights[order]
        ends = places[rows], places[columns]
        upper = sparse.csr_array(
            (kept, (np.minimum(*ends), np.maximum(*ends))), shape=(len(order),) * 2
        ).tocoo()
        self.rows, self.columns, self._kept = upper.row, upper.col, upper.data

    def entries(self, matrix: PETSc.Mat) -> np.ndarray:
        """Return this rank's entries of a matrix that has the pattern."""
        return matrix.getValuesCSR()[2][self._kept]

    def sampled(self, matrix: sparse.sparray) -> np.ndarray:
        """Return this rank's entries of a SciPy matrix, whose rows and columns are places."""
        return sparse.csr_array(matrix)[self.rows, self.columns] if len(self.rows) else np.zeros(0)

    def matrix(self, entries: np.ndarray) -> sparse.csr_array:
        """Return this rank's summand of a matrix, by places."""
        upper = sparse.csr_array(
            (np.where(self.rows == self.columns, 0.5, 1) * entries, (self.rows, self.columns)),
            shape=(len(self.numbers),) * 2,
        )
        return upper + upper.T

    def diagonal(self, entries: np.ndarray) -> np.ndarray:
        """Return a matrix's diagonal at the owned nodes."""
        diagonal, on = np.zeros(len(self.numbers)), self.rows == self.columns
        diagonal[self.rows[on]] = entries[on]
        return diagonal[self.owned]
