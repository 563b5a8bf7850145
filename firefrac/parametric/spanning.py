"""A small basis that holds the solutions of all terms, from a few factorisations.

Each vector solves one *rung's* system for the residual of a Galerkin solution. So the basis spans a
rational Krylov space, whose poles are the rungs, and only one factorisation is kept at a time.
"""

from collections.abc import Callable, Sequence
from math import ceil, log, sqrt

import numpy as np
from petsc4py import PETSc

from ..support import interrupts
from ..support.ownership import Owner
from .basis import Basis
from .factorisations import cholesky, set_up
from .pencil import Pencil
from .skeleton import LEAST_SHIFT

#: The ratio of the shifts that one rung serves, by dimension. It weighs a factorisation against
#: the further vectors that a wider rung takes.
RUNG_RATIO = {1: 10.0, 2: 150.0, 3: 150.0}
#: A rung is left if so many steps do not halve its error, which is then lost in rounding.
PATIENCE = 4

#: Returns (shift M + K)^-1 load, given the shift and the load.
Inverse = Callable[[float, np.ndarray], np.ndarray]


class Direct(Owner):
    """The inverse of shift M + K, which is factorised anew, in place, when the shift changes."""

    def __init__(self, combination: Callable[[float, float], PETSc.Mat], comm: PETSc.Comm) -> None:
        super().__init__()
        self._combination, self._comm, self._shift = combination, comm, np.nan
        self._pc: PETSc.PC | None = None

    def __call__(self, shift: float, load: np.ndarray) -> np.ndarray:
        if shift != self._shift or self._pc is None:
            with PETSc.Log.Event("firefrac.factorise"):
                matrix, self._shift = self._combination(shift, 1), np.nan
                if self._pc is None:
                    self._pc = self.own(cholesky(matrix))
                    self._vectors = [self.own(vector) for vector in matrix.createVecs()]
                set_up(self._pc, self._comm)
                self._shift = shift
        self._vectors[0].array[:] = load
        self._pc.apply(*self._vectors)
        return self._vectors[1].array.copy()


@PETSc.Log.EventDecorator("firefrac.solves")
def span(
    pencil: Pencil,
    inverse: Inverse,
    loads: Sequence[np.ndarray],
    shifts: np.ndarray,
    tolerances: np.ndarray,
) -> Basis:
    """Return a basis for the solutions of (t M + K) x = load, at all of the rising ``shifts`` t.

    With c M + b K scaled so that c + b lambda0 = 1, each is to have an error of about
    ``tolerances[load, shift]`` in that matrix's norm.
    """
    basis, lower, top = Basis(pencil), pencil.lower, max(pencil.ratio, 2 * pencil.lower)
    if pencil.size <= pencil.operator.singular:
        return basis
    heights = np.log(np.minimum(shifts, top) / lower + 1)
    count = max(ceil(np.ptp(heights) / log(RUNG_RATIO[pencil.operator.dim])), 1)
    edges = np.linspace(heights[0], heights[-1], count + 1)
    for low, high in zip(edges, edges[1:]):
        interrupts.poll(pencil.comm)
        shift = max(
            lower * np.expm1((low + high) / 2), LEAST_SHIFT * lower * pencil.operator.singular
        )
        last = len(shifts) - 1 if high == edges[-1] else np.searchsorted(heights, high)
        ends = list(dict.fromkeys([np.searchsorted(heights, low), last]))
        for load, allowed in zip(loads, tolerances):
            excesses: list[float] = []
            best = np.inf, len(basis)
            while True:
                index, size = ends[len(excesses) % len(ends)], len(basis)
                error = _step(basis, inverse, load, shifts[index], shift, allowed[index])
                excesses.append(error / allowed[index] if error else 0.0)
                worst = max(excesses[-len(ends) :])
                if len(excesses) >= len(ends) and worst <= 1:
                    break
                if len(excesses) >= len(ends):
                    best = min(best, (worst, size))
                earlier = excesses[: -PATIENCE * len(ends)][-len(ends) :]
                if earlier and not worst < max(earlier) / 2:
                    basis.truncate(best[1])  # since vectors of mere rounding spoil the others
                    break
    return basis


def _step(
    basis: Basis, inverse: Inverse, load: np.ndarray, t: float, shift: float, tolerance: float
) -> float:
    """Improve the basis for a term, unless that is plainly needless. Return its error before."""
    pencil = basis.pencil
    c, b = t / (t + pencil.lower), 1 / (t + pencil.lower)
    residual = pencil.admit(load - pencil.apply(c, b, basis.galerkin(c, b, load) @ basis.vectors))
    if (size := pencil.dual_norm(residual)) <= tolerance:
        return size
    correction = pencil.centre(inverse(shift, residual / size))
    basis.append(correction)
    ends = np.array([pencil.lower, max(pencil.ratio, pencil.lower)])
    scale = np.min((c + b * ends) / (shift + ends))
    return size * min(sqrt(abs(pencil.dot(residual / size, correction)) / scale), 1)
