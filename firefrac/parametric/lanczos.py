"""The solutions of many terms with one load, from one factorisation.

With T = (sigma M + K)^-1 M and g = (sigma M + K)^-1 load,

    (t M + K) x = load    is    (1 + (t - sigma) T) x = g.

So the Krylov space of T and g serves all shifts t, for the price of CG for one of them.
"""

from collections.abc import Callable
from math import sqrt

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .pencil import Pencil

#: No shift that one factorisation serves takes more steps, unless rounding has stalled them.
MOST_STEPS = 100


def shifted_solutions(
    pencil: Pencil,
    inverse: Callable[[np.ndarray], np.ndarray],
    load: np.ndarray,
    offsets: np.ndarray,
    tolerances: np.ndarray,
) -> np.ndarray:
    """Return a row x for each of the ``offsets`` t - sigma, by Lanczos' method.

    ``inverse`` applies that of sigma M + K. It aims at residuals of the second form whose L2 norms
    are within ``tolerances``. Rounding may spoil that, so the results are only guesses.
    """
    vectors: list[np.ndarray] = []
    diagonal: list[float] = []
    norms: list[float] = []
    vector, weights = pencil.remove_nullspace(inverse(load)), np.empty((len(offsets), 0))
    while len(vectors) < min(MOST_STEPS, pencil.size):
        massed = pencil.apply(1, 0, vector)
        norm = sqrt(max(pencil.dot(vector, massed), 0))
        if not norm > 0 or (vectors and all(abs(offsets * norm * weights[:, -1]) <= tolerances)):
            break
        vectors.append(vector / norm)
        norms.append(norm)
        massed /= norm
        vector = pencil.remove_nullspace(inverse(massed))
        if len(vectors) > 1:
            vector -= norm * vectors[-2]
        diagonal.append(pencil.dot(vector, massed))
        vector -= diagonal[-1] * vectors[-1]
        values, modes = eigh_tridiagonal(diagonal, norms[1:])
        weights = norms[0] * modes[0] / (1 + offsets[:, None] * values) @ modes.T
    return weights @ np.reshape(vectors, (len(vectors), len(load)))
