"""The block factorisation of J = sum over k of A_k (x) C_k.

The A_k have a tree's pattern, and the small symmetric C_k couple the fields at two nodes. A front
[[P, Q^T], [Q, R]] keeps P's LU factors and X = P^-1 Q^T, and hands R - Q X on. Rows are exchanged
only within P. So J may be indefinite, but must stay regular when any of the nodes are taken out.
"""

from collections.abc import Callable, Sequence
from itertools import product

import numpy as np
from firedrake import ConvergenceError
from scipy.linalg.lapack import dgetrf, dgetrs

from ..support.parallel import total
from .tree import Tree

#: A child's matrix is added by slices if its runs of neighbouring unknowns average this length.
LONG_RUN = 24
#: Assembling an entry of a front takes as long as so many floating-point operations.
ENTRY_COST = 200


def leaf_nodes(fields: int) -> int:
    """Return the least nodes of a leaf. Fewer take fewer operations, but more calls from Python."""
    return 32 if fields <= 4 else 8


def _unknowns(places: np.ndarray, fields: int) -> np.ndarray:
    return (places[:, None] * fields + np.arange(fields)).ravel()


def _extend_add(front: np.ndarray, update: np.ndarray, places: np.ndarray, fields: int) -> None:
    """Add a child's matrix to the rows and columns of some nodes."""
    jumps = (places[1:] != places[:-1] + 1).nonzero()[0] + 1
    if len(update) < LONG_RUN * (len(jumps) + 1):
        unknowns = _unknowns(places, fields)
        np.add.at(
            front.ravel(), (unknowns[:, None] * len(front) + unknowns).ravel(), update.ravel()
        )
        return
    cuts = [0, *jumps.tolist(), len(places)]
    runs = [
        (slice(a * fields, b * fields), slice(start * fields, (start + b - a) * fields))
        for a, b, start in zip(cuts, cuts[1:], places[cuts[:-1]].tolist())
    ]
    for (rows, to_rows), (columns, to_columns) in product(runs, runs):
        front[to_rows, to_columns] += update[rows, columns]


def needed_bytes(tree: Tree, fields: int) -> float:
    """Return about the most memory that this rank takes for the factors and their inverse."""
    kept = sum(front.width * front.pivots for front in tree.fronts)
    return 8.0 * fields**2 * (kept + 4 * max(front.width for front in tree.fronts) ** 2)


def operations(tree: Tree, fields: int) -> float:
    """Return this rank's time for the factors, in floating-point operations."""
    widths, pivots = np.array([(front.width, front.pivots) for front in tree.fronts], dtype=float).T
    dense = 2 * pivots @ (pivots**2 / 3 + widths * (widths - pivots))
    return float(fields**3 * dense + fields**2 * ENTRY_COST * widths @ widths)


class Factors:
    """The factors of J, given ``entries[k]`` of the A_k and ``couplings[k]``.

    Attributes
    ----------
    log_determinant
        log |det J|.
    """

    def __init__(self, tree: Tree, entries: Sequence[np.ndarray], couplings: np.ndarray) -> None:
        self.tree, self.fields = tree, couplings.shape[-1]
        self._kept: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        table, flat = np.column_stack(entries), couplings.reshape(len(couplings), -1)
        square = self._workspace()

        def eliminate(index: int, updates: list[np.ndarray]) -> np.ndarray:
            front, m = tree.fronts[index], self.fields
            matrix, e = square(front.width), front.pivots * m
            matrix.fill(0)
            blocks = matrix.reshape(front.width, m, front.width, m)
            values = (table[front.entries] @ flat).reshape(-1, m, m)
            blocks[front.rows, :, front.columns] = blocks[front.columns, :, front.rows] = values
            for child in reversed(front.children):
                _extend_add(matrix, updates.pop(), child.places, m)
            lu, swaps = dgetrf(matrix[:e, :e])[:2] if e else (np.zeros((0, 0)), np.zeros(0))
            solved = _solved(lu, swaps, matrix[:e, e:])
            self._kept.append((lu, swaps, solved))
            update = matrix[e:, :e] @ solved
            return np.subtract(matrix[e:, e:], update, out=update)

        with np.errstate(all="ignore"):
            tree.upward(eliminate)
            pivots = np.concatenate([lu.diagonal() for lu, _, _ in self._kept])
            self.log_determinant = total(tree.comm, np.log(abs(pivots)))
        if not np.isfinite(self.log_determinant):
            raise ConvergenceError("The covariance's equations are singular in double precision.")

    def _workspace(self) -> Callable[[int], np.ndarray]:
        """Return what gives each front a matrix in the same memory, since new pages are slow."""
        m = self.fields
        space = np.empty((m * max(front.width for front in self.tree.fronts)) ** 2)
        return lambda width: space[: (m * width) ** 2].reshape(m * width, m * width)

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """Return ``x[place, field, column]`` at all places, for the sum of the ranks' ``loads``."""
        fronts, shape, x = self.tree.fronts, loads.shape[1:], np.empty_like(loads)
        reduced: list[np.ndarray] = []

        def forward(index: int, parts: list[np.ndarray]) -> np.ndarray:
            front, solved = fronts[index], self._kept[index][2]
            load, own = np.zeros((front.width, *shape)), loads[front.nodes]
            load[: len(own)] = own
            for child, part in zip(front.children, parts):
                load[child.places] += part
            reduced.append(load[: front.pivots].reshape(-1, shape[1]).copy())
            return load[front.pivots :] - (solved.T @ reduced[-1]).reshape(-1, *shape)

        def backward(index: int, border: np.ndarray) -> list[np.ndarray]:
            front, (lu, swaps, solved) = fronts[index], self._kept[index]
            inner = _solved(lu, swaps, reduced[index]) - solved @ border.reshape(-1, shape[1])
            values = np.concatenate([inner.reshape(-1, *shape), border])
            x[front.nodes] = values[: front.nodes.stop - front.nodes.start]
            return [values[child.places] for child in front.children]

        self.tree.upward(forward)
        self.tree.downward(backward, np.zeros((0, *shape)))
        return x

    def inverse(self, weights: np.ndarray) -> np.ndarray:
        """Return the pattern's entries of w^T J^-1 w, for some ``weights`` w of the fields.

        By Takahashi's recurrence, a front of the inverse is [[P^-1 + X Z X^T, -X Z], [., Z]], where
        Z is part of its parent's.
        """
        entries, m = np.empty(len(self.tree.pattern.rows)), self.fields
        square = self._workspace()

        def invert(index: int, border: np.ndarray) -> list[np.ndarray]:
            front, (lu, swaps, solved) = self.tree.fronts[index], self._kept[index]
            matrix, e = square(front.width), len(lu)
            side = -solved @ border
            matrix[:e, :e] = _solved(lu, swaps, np.eye(e)) - side @ solved.T
            matrix[:e, e:], matrix[e:, :e], matrix[e:, e:] = side, side.T, border
            blocks = matrix.reshape(front.width, m, front.width, m)
            entries[front.entries] = blocks[front.rows, :, front.columns] @ weights @ weights
            parts = (_unknowns(child.places, m) for child in front.children)
            return [matrix.take(part, axis=0).take(part, axis=1) for part in parts]

        self.tree.downward(invert, np.zeros((0, 0)))
        return entries


def _solved(lu: np.ndarray, swaps: np.ndarray, loads: np.ndarray) -> np.ndarray:
    return dgetrs(lu, swaps, loads)[0] if loads.size else np.zeros(loads.shape)
