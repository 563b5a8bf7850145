"""A function of a positive definite matrix times a vector, by Lanczos's tridiagonalisation."""

from collections.abc import Callable

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from scipy.linalg import eigh_tridiagonal

from .kriging import lost_in_rounding

#: With a preconditioner that works, a few tens are enough.
MOST_STEPS = 500


def function_times(
    f: np.ufunc,
    times: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    rtol: float,
    comm: MPI.Comm,
) -> np.ndarray:
    """Return f(T) ``start``, in the Krylov space in which CG's residual has fallen to ``rtol``.

    Each rank has the vectors whole, and the first one's numbers decide.
    """
    if not (size := comm.bcast(np.linalg.norm(start))):
        return start
    rows, diagonal, beside = start[None] / size, list[float](), [0.0]
    residual, pivot = 1.0, 1.0
    while residual > rtol:
        if len(diagonal) == MOST_STEPS:
            raise ConvergenceError(
                f"Lanczos's method has not converged in {MOST_STEPS} steps: raise the noise, or "
                'take method="factors" or "dense".'
            )
        new = times(rows[-1])
        own = rows[-1] @ new
        for _ in range(2):
            new -= rows @ new @ rows
        own, length = comm.bcast((own, np.linalg.norm(new)))
        if not (pivot := own - beside[-1] ** 2 / pivot) > 0:
            raise lost_in_rounding()
        residual *= length / pivot
        diagonal.append(own)
        beside.append(length)
        rows = np.vstack([rows, new / (length or 1)])
    values, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
    return size * (vectors @ (f(values) * vectors[0])) @ rows[:-1]
