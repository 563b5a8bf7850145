"""A small basis that holds the solutions of all terms, from a few factorisations.

Each vector solves one *rung's* system for the residual of a Galerkin solution. So the basis spans a
rational Krylov space, whose poles are the rungs, and one factorisation at a time is enough.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import cycle, pairwise
from math import ceil, inf, log, sqrt

import numpy as np
from petsc4py import PETSc

from ..support import interrupts
from .basis import Basis, LeastSquares
from .factorisations import Factorisations
from .skeleton import LEAST_SHIFT

#: The ratio of the shifts that one rung serves, by dimension. It weighs a factorisation against
#: the further vectors that a wider rung takes.
RUNG_RATIO = {1: 10.0, 2: 150.0, 3: 3_000.0}
#: A rung is left if so many steps do not halve its error, which is then lost in rounding.
PATIENCE = 4
#: A solve is corrected if rounding leaves this share of the tolerance as its relative residual.
#: Other terms take up to some hundred times its vector, and no later step checks those.
DEFECT = 1e-3


@PETSc.Log.EventDecorator("firefrac.solves")
def span(
    basis: Basis,
    direct: Factorisations,
    loads: Sequence[np.ndarray],
    shifts: np.ndarray,
    tolerances: np.ndarray,
) -> np.ndarray:
    """Fill a basis for the solutions of (t M + K) x = load, at all of the rising ``shifts`` t.

    Return how many of its first vectors each term needs.

    With c M + b K scaled so that c + b lambda0 = 1, each is to have an error of about
    ``tolerances[load, shift]`` in the norm that the basis minimises.
    """
    pencil = basis.pencil
    lower, top = pencil.lower, max(pencil.ratio, 2 * pencil.lower)
    sizes = np.zeros(len(shifts), dtype=int)
    if pencil.size <= pencil.operator.singular:
        return sizes
    heights = np.log(np.minimum(shifts, top) / lower + 1)
    count = max(ceil(np.ptp(heights) / log(RUNG_RATIO[pencil.operator.dim])), 1)
    # Each rung serves the terms between two of these.
    edges = abs(heights - np.linspace(heights[0], heights[-1], count + 1)[:, None]).argmin(axis=1)
    edges[-1], least = len(shifts) - 1, LEAST_SHIFT * pencil.operator.singular
    for ends in map(np.unique, pairwise(edges)):
        interrupts.poll(pencil.comm)
        rung = lower * max(np.expm1(heights[ends].mean()), least)
        for load, allowed in zip(loads, tolerances):
            step = partial(_step, basis, direct, rung, load)
            _serve(basis, step, shifts[ends], allowed[ends])
        sizes[ends[0] :] = len(basis)
    return sizes


def _serve(
    basis: Basis, step: Callable[[float, float], float], shifts: np.ndarray, allowed: np.ndarray
) -> None:
    """Take steps for some terms in turn, until all are as accurate as ``allowed``, or stall."""
    count, best = len(shifts), (np.inf, len(basis))
    excesses = [np.inf] * count * PATIENCE
    for t, tolerance in cycle(zip(shifts, allowed)):
        size, error = len(basis), step(t, tolerance)
        excesses.append(error / tolerance if error else 0.0)
        worst, earlier = max(excesses[-count:]), excesses[: -PATIENCE * count][-count:]
        best = min(best, (worst, size))
        if worst <= 1:
            return
        if not worst <= max(earlier) / 2:
            return basis.truncate(best[1])  # since vectors of mere rounding spoil the others


def _step(
    basis: Basis, direct: Factorisations, rung: float, load: np.ndarray, t: float, tolerance: float
) -> float:
    """Improve the basis for a term, unless that is plainly needless. Return its error before."""
    pencil = basis.pencil
    c, b = t / (t + pencil.lower), 1 / (t + pencil.lower)
    residual = pencil.constrain(
        load - pencil.apply(c, b, basis.galerkin(c, b, load) @ basis.vectors)
    )
    if (size := pencil.dual_norm(residual)) <= tolerance:
        return size
    correction = direct.solve(rung, 1, residual / size)
    if isinstance(basis, LeastSquares):
        defect = pencil.constrain(residual / size - pencil.apply(rung, 1, correction))
        if pencil.dual_norm(load) * pencil.dual_norm(defect) > DEFECT * tolerance:
            correction += direct.solve(rung, 1, defect)
        basis.append(pencil.remove_nullspace(correction))
        return size
    basis.append(pencil.remove_nullspace(correction))
    # By Kantorovich's inequality, this is at least half of the error.
    return abs(pencil.dot(residual, correction)) / sqrt(abs(basis.last_energy(c, b)) or inf)
