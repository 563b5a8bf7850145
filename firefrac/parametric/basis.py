"""The space that the solutions found so far span."""

from collections.abc import Callable, Iterable, Iterator
from itertools import repeat
from typing import Any

import numpy as np

from ..support.parallel import summed
from .pencil import Pencil

#: A projected matrix, and its right-hand side.
System = tuple[np.ndarray, np.ndarray]


def _with_row(rows: np.ndarray, index: int, row: np.ndarray) -> np.ndarray:
    if index == len(rows):
        rows = np.concatenate([rows, np.empty_like(rows)])
    rows[index] = row
    return rows


def _bordered(gram: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Return the start of a symmetric matrix, with a last column."""
    grown = np.empty((len(column),) * 2)
    grown[:-1, :-1] = gram[: len(column) - 1, : len(column) - 1]
    grown[-1] = grown[:, -1] = column
    return grown


class Basis:
    """Vectors, with the pencil projected onto them.

    Each vector is a correction to a Galerkin solution in the span of those before it. They are
    thus far from dependent without being orthogonalised, and every solution is held exactly.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self._rows = np.empty((64, len(pencil.fixed)))  # memory is only taken as rows are written
        self._mass = self._stiffness = np.empty((0, 0))

    def __len__(self) -> int:
        return len(self._mass)

    @property
    def vectors(self) -> np.ndarray:
        """The vectors, as rows."""
        return self._rows[: len(self)]

    def append(self, vector: np.ndarray) -> None:
        """Add a vector."""
        size = len(self)
        self._rows = _with_row(self._rows, size, vector)
        products = [self._products(size + 1, self.pencil.apply(c, 1 - c, vector)) for c in (1, 0)]
        columns = summed(self.pencil.comm, np.array(products))
        self._mass, self._stiffness = map(_bordered, (self._mass, self._stiffness), columns)

    def truncate(self, size: int) -> None:
        """Keep only the first vectors."""
        self._mass, self._stiffness = self._mass[:size, :size], self._stiffness[:size, :size]

    def project(self, load: np.ndarray) -> np.ndarray:
        """Return the products of the vectors with a load."""
        return summed(self.pencil.comm, self._products(len(self), load))

    def _products(self, size: int, load: np.ndarray) -> np.ndarray:
        return self._rows[:size, : self.pencil.count] @ load[: self.pencil.count]

    def last_energy(self, c: float, b: float) -> float:
        """Return x (c M + b K) x of the last vector."""
        return c * self._mass[-1, -1] + b * self._stiffness[-1, -1]

    @staticmethod
    def _orthonormal(gram: np.ndarray) -> np.ndarray:
        """Return columns that are orthonormal in ``gram``, leaving out what is lost to rounding."""
        scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
        values, vectors = np.linalg.eigh(scale[:, None] * gram * scale)
        kept = values > 1e-10
        return scale[:, None] * vectors[:, kept] / np.sqrt(values[kept])

    def galerkin(self, c: float, b: float, load: np.ndarray) -> np.ndarray:
        """Return the coordinates of the Galerkin solution of (c M + b K) x = load."""
        return self.galerkin_all([c], [b], load)[0]

    def galerkin_all(
        self, c: Iterable[float], b: Iterable[float], load: np.ndarray, sizes: Any = None
    ) -> np.ndarray:
        """Return those of many terms with one load, as rows, or those among the first ``sizes``."""
        sizes, rows = repeat(len(self)) if sizes is None else sizes, []
        for (matrix, products), size in zip(self._systems(zip(c, b), load), sizes):
            frame = self._orthonormal(matrix[:size, :size])
            rows.append(np.append(frame @ (frame.T @ products[:size]), np.zeros(len(self) - size)))
        return np.array(rows)

    def _systems(self, terms: Iterable[tuple[float, float]], load: np.ndarray) -> Iterator[System]:
        products = self.project(load)
        return ((c * self._mass + b * self._stiffness, products) for c, b in terms)

    def ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Ritz values, rising, and the coordinates of M-orthonormal Ritz vectors."""
        # Taking the inverse pencil keeps the small values accurate beside the huge ones.
        frame = self._orthonormal(self._stiffness)
        inverses, vectors = np.linalg.eigh(frame.T @ self._mass @ frame)
        kept = np.flatnonzero(inverses > 0)[::-1]
        return 1 / inverses[kept], frame @ vectors[:, kept] / np.sqrt(inverses[kept])


class LeastSquares(Basis):
    """A basis whose solutions have the least residual in L2, in place of the least energy error.

    ``whitened`` multiplies a load by a root of M^-1.
    """

    def __init__(self, pencil: Pencil, whitened: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(pencil)
        self._whitened, self._images = whitened, np.empty((len(self._rows), pencil.count))
        self._squared = np.empty((0, 0))

    def append(self, vector: np.ndarray) -> None:
        super().append(vector)
        image = self._whitened(self.pencil.apply(0, 1, vector))
        self._images = _with_row(self._images, len(self) - 1, image)
        self._squared = _bordered(self._squared, self._with_images(image))

    def _with_images(self, whitened: np.ndarray) -> np.ndarray:
        return summed(self.pencil.comm, self._images[: len(self)] @ whitened)

    def _systems(self, terms: Iterable[tuple[float, float]], load: np.ndarray) -> Iterator[System]:
        plain, images = self.project(load), self._with_images(self._whitened(load))
        squared = self._squared[: len(self), : len(self)]
        for c, b in terms:
            matrix = c * c * self._mass + 2 * c * b * self._stiffness + b * b * squared
            yield matrix, c * plain + b * images
