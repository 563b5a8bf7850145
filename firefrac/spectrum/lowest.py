"""The lowest eigenvalue of a pencil."""

from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from ..parametric.backend import Backend, System
from ..parametric.basis import Basis
from ..parametric.choice import default_solver
from ..parametric.cholesky import negative_eigenvalues
from ..parametric.options import Options
from ..parametric.pencil import AssembledPencil, RoundingError

#: The most vectors that are kept, and the most steps.
MAX_VECTORS, MAX_STEPS = 20, 200
#: The relative accuracy of the inverse iterations.
SOLVE_ACCURACY = 0.01


class Lowest(NamedTuple):
    """Bounds of the lowest eigenvalue, and the share by which rounding may have moved it."""

    lower: float
    upper: float
    rounding: float = 0.0


def lowest_eigenvalue(
    pencil: AssembledPencil, accuracy: float, backend: Backend | None = None
) -> Lowest:
    """Return bounds of the lowest eigenvalue, within ``accuracy`` of it if rounding allows.

    This is Davidson's method with rough inverse iterations. The upper bound is a Ritz value. The
    lower one follows from its residual, provided that the start has a part in the first
    eigenvector: a positive start does, and under a zero mean a random one almost surely does.
    """
    singular = pencil.operator.singular
    if pencil.size <= singular:
        return Lowest(np.inf, np.inf)
    if backend is None:
        with default_solver(pencil, Options(None, "firefrac_spectrum_")) as default:
            return lowest_eigenvalue(pencil, accuracy, default)

    def inverse(load: np.ndarray, shift: float) -> np.ndarray:
        x = np.zeros_like(load)
        backend.solve([System(shift * singular, 1, pencil.constrain(load), x, 0, SOLVE_ACCURACY)])
        return pencil.remove_nullspace(x)

    start = np.random.default_rng(pencil.comm.rank).uniform(0.5, 1.5, len(pencil.fixed))
    basis = Basis(pencil)
    basis.append(inverse(pencil.apply(1, 0, start), pencil.bottom / 100))
    for step in range(MAX_STEPS):
        values, coordinates = basis.ritz_pairs()
        if not len(values):  # K has no positive energy
            raise RoundingError
        value, x = values[0], coordinates[:, 0] @ basis.vectors
        rounding = pencil.rounding(value, x, x)
        if len(basis) == MAX_VECTORS:
            basis.truncate(0)
            basis.append(x)
        residual = pencil.apply(-value, 1, x)
        correction = inverse(residual, min(value / 100, 100 * pencil.bottom))
        spread = np.sqrt(abs(pencil.dot(residual, correction)) / value)
        # A few steps are always taken, since a start may by chance be near another eigenvector.
        settled = step >= 2 + 2 * singular or spread == 0 or len(basis) >= pencil.size - singular
        if settled and spread < max(accuracy, 4 * rounding):
            return Lowest(
                value / (1 + 1.1 * spread + 2 * rounding), value * (1 + 2 * rounding), rounding
            )
        basis.append(correction)
    raise ConvergenceError(
        "The first eigenvalue of L was not found: pass a lower bound as lambda0."
    )


def confirmed(pencil: AssembledPencil, value: float) -> float:
    """Return a value that is proven to lie below the spectrum: the one given, or a lower one.

    By Sylvester's law, K - value M has as many negative pivots as there are eigenvalues below it.
    """
    start = pencil.mass.getOwnershipRange()[0]
    for _ in range(MAX_STEPS):
        matrix = pencil.combination(-value, 1)
        matrix.zeroRowsColumns((start + pencil.fixed_nodes).astype(PETSc.IntType))
        if negative_eigenvalues(matrix, pencil.comm) == pencil.operator.singular:
            return value
        value /= 2
    raise RoundingError
