"""The lowest eigenvalue of a pencil."""

import numpy as np
from firedrake import ConvergenceError

from ..parametric.backend import Backend, System
from ..parametric.basis import Basis
from ..parametric.multigrid import MultigridCG
from ..parametric.options import Options
from ..parametric.pencil import AssembledPencil

#: The most vectors that are kept, and the most steps.
MAX_VECTORS, MAX_STEPS = 20, 200


def lowest_eigenvalue(
    pencil: AssembledPencil, accuracy: float, backend: Backend | None = None
) -> tuple[float, float]:
    """Return a lower and an upper bound of the lowest eigenvalue, within ``accuracy`` of it.

    This is Davidson's method with rough inverse iterations. The upper bound is a Ritz value. The
    lower one follows from its residual, provided that the start has a part in the first
    eigenvector: a positive start does, and under a zero mean a random one almost surely does.
    """
    singular = pencil.operator.singular
    if pencil.size <= singular:
        return np.inf, np.inf
    if backend is None:
        backend = MultigridCG(pencil, Options(None, "firefrac_spectrum_"))
        try:
            return lowest_eigenvalue(pencil, accuracy, backend)
        finally:
            backend.destroy()

    x = np.where(pencil.fixed, 0.0, 1.0)
    if singular:
        x = pencil.centre(np.random.default_rng(pencil.comm.rank).standard_normal(len(x)))
    basis = Basis(pencil)
    basis.append(x)
    for step in range(MAX_STEPS):
        values, coordinates = basis.ritz_pairs()
        value, x = values[0], coordinates[:, 0] @ basis.vectors
        if len(basis) == MAX_VECTORS:
            basis.truncate(0)
            basis.append(x)
        shift = value / 100 if singular else 0.0
        residual, correction = pencil.admit(pencil.apply(-value, 1, x)), np.zeros_like(x)
        backend.solve([System(shift, 1, residual, correction, 1e-3 * accuracy, 0.03)])
        spread = np.sqrt(abs(pencil.dot(residual, correction)) / value)
        # A few steps are always taken, since a start may by chance be near another eigenvector.
        if spread < accuracy and (step >= 3 or spread == 0 or len(basis) >= pencil.size - singular):
            return value / (1 + 1.1 * spread), value
        basis.append(pencil.centre(correction))
    raise ConvergenceError(
        "The first eigenvalue of L was not found: pass a lower bound as lambda0."
    )
