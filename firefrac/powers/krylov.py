"""Any smooth functions of L, by Ritz's approximation in one rational Krylov space.

Its error is at most twice that of the best rational function with the same poles (Beckermann and
Reichel), so the number of solves is known before any is made. Unlike that function's partial
fractions, it has no large weights to magnify the errors of the solves.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import cho_factor, cho_solve

from ..parametric.backend import System
from ..parametric.pencil import Pencil
from ..parametric.skeleton import ROUNDING
from ..rational import AccuracyError
from ..rational.checks import brief, rounded_up
from ..rational.poles import Poles, choose_poles, sample_points
from ..support import interrupts
from ..support.parallel import raising_together, smallest, summed
from .engine import Engine

#: The shares of rtol for the best rational function, and for each solve.
POLE_SHARE, SOLVE_SHARE = 0.25, 0.01
#: No solve is rougher than this.
ROUGHEST = 1e-2
#: Functions are followed down to this share of the lowest eigenvalue.
MARGIN = 0.98

ScalarFunction = Callable[[np.ndarray], Any]


def _values(g: ScalarFunction, lam: np.ndarray) -> np.ndarray:
    """Return what a user's function makes of some eigenvalues."""
    with np.errstate(all="ignore"):
        values = np.asarray(g(lam.copy()))
    if values.dtype.kind not in "fiub" or values.shape not in ((), lam.shape):
        raise TypeError(
            "g must take a NumPy array of eigenvalues and return a real one of the same shape, "
            f"not {brief(values)}. Take real and imaginary parts as two functions."
        )
    return np.broadcast_to(values.astype(float), lam.shape)


class SmoothFunctions:
    """Functions of one engine's L, with the poles that they need. Making one is collective.

    Attributes
    ----------
    at_zero
        If L is singular, their values at 0, which need not be finite. Otherwise zeros.
    """

    def __init__(self, engine: Engine, functions: Sequence[ScalarFunction], rtol: float) -> None:
        self.engine, self.functions, self.rtol = engine, functions, rtol
        self.at_zero = np.zeros(len(functions))
        self.poles: Any = None
        if engine.operator.singular:
            with raising_together(engine.pencil.comm):
                self.at_zero = self._at(np.zeros(1))[:, 0]
        if np.isfinite(engine.lowest.lower):  # or else there is no positive eigenvalue
            self._fit(engine.lowest.lower)

    def _fit(self, lowest: float) -> None:
        """Choose the poles, for a spectrum that starts at about ``lowest``."""
        pencil, poles = self.engine.pencil, None
        self.ends = MARGIN * lowest, max(pencil.upper, self.engine.lowest.upper / MARGIN)
        with raising_together(pencil.comm):
            poles = self._choose_poles()
        self.poles = pencil.comm.bcast(poles)

    def _at(self, lam: np.ndarray) -> np.ndarray:
        return np.array([_values(g, lam) for g in self.functions]).reshape(-1, len(lam))

    def _choose_poles(self) -> Poles:
        points, where = sample_points(*self.ends), "between {:.4g} and {:.4g}".format(*self.ends)
        # The spectrum surely reaches this far, and g's size beyond must not loosen the accuracy.
        inner = self.engine.lowest.upper, max(self.engine.pencil.ratio, self.engine.lowest.upper)
        sampled = np.append(points, inner)
        values = self._at(sampled)
        if not np.isfinite(values).all():
            raise ValueError(
                f"g must be finite {where}, where the spectrum of L lies, but is not at "
                f"{sampled[~np.isfinite(values).all(axis=0)].min():.4g}: mend it."
            )
        sizes = abs(values[:, (sampled >= inner[0]) & (sampled <= inner[1])]).max(axis=1)
        sizes = np.maximum(sizes, np.where(np.isfinite(self.at_zero), abs(self.at_zero), 0))
        scaled = values[:, : len(points)] / np.maximum(sizes, 1e-290)[:, None]
        try:
            return choose_poles(points, np.clip(scaled, -1e100, 1e100), POLE_SHARE * self.rtol)
        except AccuracyError as error:
            reachable = error.reachable / POLE_SHARE
            raise AccuracyError(
                f"g jumps, swings or grows too fast {where}, where the spectrum of L lies, to be "
                f"followed to rtol={self.rtol:g}: smooth it, or apply a milder function several "
                "times" + f", or raise rtol to {rounded_up(reachable)}" * (reachable < 0.09) + ".",
                reachable,
            ) from None

    @PETSc.Log.EventDecorator("firefrac.solves")
    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return a row g(L) x for each function. If L is singular, the mean of x is left out."""
        pencil = self.engine.pencil
        x = pencil.remove_nullspace(x.copy())
        load = pencil.apply(1, 0, x)
        if self.poles is None or not (square := pencil.dot(x, load)) > 0:
            return np.zeros((len(self.functions), len(x)))
        values, vectors = _ritz_pairs(pencil, *self._span(x / np.sqrt(square), self.poles))
        # Of two close eigenvalues, the search for the lowest may have found the other.
        if (lowest := smallest(pencil.comm, values)) < self.ends[0]:
            self._fit(max(lowest, self.engine.lambda0))
            values, vectors = _ritz_pairs(pencil, *self._span(x / np.sqrt(square), self.poles))
        with raising_together(pencil.comm):
            factors = self._at(np.clip(values, MARGIN * self.engine.lambda0, self.ends[1]))
        return (factors * summed(pencil.comm, vectors @ load)) @ vectors

    def _span(self, start: np.ndarray, poles: Poles) -> tuple[np.ndarray, np.ndarray]:
        """Return M-orthonormal rows that span the rational Krylov space, and K between them."""
        pencil, backend = self.engine.pencil, self.engine.backends.chosen
        steps = min(len(poles.shifts), pencil.size - pencil.operator.singular - 1)
        rows, gram = np.empty((steps + 1, len(start))), np.zeros((steps + 1, steps + 1))
        new = start
        for k in range(steps + 1):
            rows[k], known = new, rows[: k + 1]
            gram[k, : k + 1] = gram[: k + 1, k] = summed(
                pencil.comm, known @ pencil.apply(0, 1, new)
            )
            if k == steps:
                break
            interrupts.poll(pencil.comm)
            # Only what the space lacks of the next solution is solved for, so that the accuracy is
            # relative to what is new. It may fall as the vectors come to matter less.
            shift, unit = poles.shifts[k], np.eye(k + 1)
            guess = np.linalg.solve(gram[: k + 1, : k + 1] + shift * unit, unit[k]) @ known
            residual = pencil.constrain(pencil.apply(1, 0, new) - pencil.apply(shift, 1, guess))
            accuracy = np.clip(SOLVE_SHARE * self.rtol / poles.errors[k], 10 * ROUNDING, ROUGHEST)
            new = np.zeros_like(new)
            backend.solve([System(shift, 1.0, residual, new, 0, accuracy)])
            if not _orthonormalise(pencil, pencil.remove_nullspace(new), known):
                return known, gram[: k + 1, : k + 1]
        return rows, gram


def _orthonormalise(pencil: Pencil, new: np.ndarray, known: np.ndarray) -> bool:
    """Make a vector orthonormal to some rows, in place. Return whether they did not span it."""
    before = pencil.norm(new)
    for _ in range(2):
        new -= summed(pencil.comm, known @ pencil.apply(1, 0, new)) @ known
    size = np.sqrt(max(pencil.dot(pencil.remove_nullspace(new), pencil.apply(1, 0, new)), 0))
    if size <= 100 * ROUNDING * before:
        return False
    new /= size
    return True


def _ritz_pairs(
    pencil: Pencil, rows: np.ndarray, gram: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Ritz values and vectors in the span of M-orthonormal rows.

    One eigensolve has errors in proportion to the largest value, which on a graded mesh may exceed
    the smallest. So a second one mends the first, on the inverse about the middle of the spectrum.
    """
    values, turn = np.linalg.eigh(gram)
    rows = turn.T @ rows
    gram = summed(pencil.comm, np.array([rows @ pencil.apply(0, 1, row) for row in rows]))
    middle, unit = np.sqrt(pencil.bottom * abs(values[-1])), np.eye(len(rows))
    inverses, turn = np.linalg.eigh(cho_solve(cho_factor(gram + middle * unit), unit))
    return 1 / inverses - middle, turn.T @ rows
