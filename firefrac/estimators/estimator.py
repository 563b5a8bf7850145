"""What all estimators have in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import nodal_values
from ..powers.discretisation import Discretisation
from ..support.parallel import total


class Estimator(ABC):
    """An estimator of the L2 error that the mesh causes."""

    @abstractmethod
    def _squares(self, discrete: Discretisation) -> np.ndarray:
        """Return the squared indicators of the owned cells."""

    def _check(self, operator: EllipticOperator) -> None:  # noqa: B027
        """Raise if the estimator cannot serve this operator."""

    def _review(self, operator: EllipticOperator, world: MPI.Comm) -> None:  # noqa: B027
        """Warn if the estimate on the last mesh is less to be trusted than usual."""

    def _guides(self, discrete: Discretisation, squares: np.ndarray) -> np.ndarray:
        """Return the squared indicators for ``adapt`` to mark by, given the estimator's own."""
        return squares


def squared_norms(nodal: np.ndarray, dim: int, degree: int, volumes: np.ndarray) -> np.ndarray:
    """Return the squared L2 norms of the polynomials ``nodal[cell, node]``."""
    whitened = nodal @ np.linalg.cholesky(reference.mass_matrix(dim, degree))
    return volumes * np.einsum("cn,cn->c", whitened, whitened)


def broken_values(function: Function, degree: int) -> np.ndarray:
    """Return ``nodal[cell, node]`` of a function, in the broken space of a degree."""
    return nodal_values(function) @ reference.embedding(function.ufl_element(), degree).T


def add_by_triangle_inequality(comm: MPI.Comm, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return squared indicators whose estimate is the sum of the parts' estimates."""
    sizes = [np.sqrt(total(comm, part)) for part in parts]
    return sum(
        (part * (sum(sizes) / size) for part, size in zip(parts, sizes) if size), 0 * parts[0]
    )
