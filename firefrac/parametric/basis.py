"""The space that the solutions found so far span."""

from collections.abc import Iterable

import numpy as np

from ..support.parallel import summed
from .pencil import Pencil


class Basis:
    """Vectors, with the pencil projected onto them.

    Each vector is a correction to a Galerkin solution in the span of those before it. They are
    thus far from dependent without being orthogonalised, and every solution is held exactly.
    """

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self._rows = np.empty((32, len(pencil.fixed)))  # memory is only taken as rows are written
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
        if size == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
        self._rows[size] = vector
        products = [
            self._rows[: size + 1] @ self.pencil.apply(*term, vector) for term in ((1, 0), (0, 1))
        ]
        grown = []
        for gram, column in zip(
            (self._mass, self._stiffness), summed(self.pencil.comm, np.array(products))
        ):
            grown.append(np.pad(gram, (0, 1)))
            grown[-1][-1] = grown[-1][:, -1] = column
        self._mass, self._stiffness = grown

    def truncate(self, size: int) -> None:
        """Keep only the first vectors."""
        self._mass, self._stiffness = self._mass[:size, :size], self._stiffness[:size, :size]

    def project(self, load: np.ndarray) -> np.ndarray:
        """Return the products of the vectors with a load."""
        return summed(self.pencil.comm, self.vectors @ load)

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

    def galerkin_all(self, c: Iterable[float], b: Iterable[float], load: np.ndarray) -> np.ndarray:
        """Return those of many terms with one load, as rows."""
        products = self.project(load)
        frames = (self._orthonormal(x * self._mass + y * self._stiffness) for x, y in zip(c, b))
        return np.array([frame @ (frame.T @ products) for frame in frames])

    def ritz_pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Ritz values, rising, and the coordinates of M-orthonormal Ritz vectors."""
        # Taking the inverse pencil keeps the small values accurate beside the huge ones.
        frame = self._orthonormal(self._stiffness)
        inverses, vectors = np.linalg.eigh(frame.T @ self._mass @ frame)
        kept = np.flatnonzero(inverses > 0)[::-1]
        return 1 / inverses[kept], frame @ vectors[:, kept] / np.sqrt(inverses[kept])
