"""The energy norm ||L^(s/2) e|| of a finite element function."""

from collections.abc import Callable
from math import log, pi, sin

import numpy as np
from petsc4py import PETSc

from ..parametric.solver import ParametricSolver

#: The ratio of the shifts at which the norm's integral is sampled. Its error is then below 1%.
SHIFT_RATIO = 16.0
#: The relative accuracy of the solves there, and of the bound that ends the integral.
SOLVE_ACCURACY = 0.02


@PETSc.Log.EventDecorator("firefrac.energy")
def squared_energy(
    solver: ParametricSolver,
    error: np.ndarray,
    s: float,
    form: Callable[[np.ndarray], float] | None = None,
) -> float:
    """Return a close upper bound of (e, L^s e) for a vector of a solver's pencil.

    That is sin(pi s) / pi times the integral of t^(s - 1) K(t), where K(t) is the least of
    ||e - v||^2 + a(v, v) / t. So any v errs on the safe side, be it discrete or roughly solved for.
    A ``form`` returns a(v, v), in place of the pencil's stiffness.
    """
    pencil, one = solver.pencil, np.ones(1)
    form = form or (lambda v: pencil.dot(v, pencil.apply(0, 1, v)))
    error = pencil.remove_nullspace(error.copy())
    loads = [pencil.constrain(pencil.apply(c, b, error)) for c, b in ((1, 0), (0, 1))]
    mass, energy = pencil.dot(error, loads[0]), form(error)
    if s == 1 or not energy > 0:
        return max(energy, 0)
    solver.basis.truncate(0)
    shift, step = pencil.bottom / SHIFT_RATIO, log(SHIFT_RATIO)
    integral, smooth = mass * shift**s / np.expm1(s * step), True
    while True:
        # Whichever part is the smaller is solved for, since the other is its difference from e.
        load = shift * loads[0] if smooth else loads[1]
        found = solver.solve_terms(shift * one, one, load, 0 * one, SOLVE_ACCURACY)
        part = found[:, 0] @ solver.basis.vectors
        kept, rest = (part, error - part) if smooth else (error - part, part)
        missed = pencil.dot(rest, pencil.apply(1, 0, rest))
        value = missed + form(kept) / shift
        integral += shift**s * min(value, mass, energy / shift)
        beyond = energy * shift ** (s - 1) / np.expm1((1 - s) * step)
        slack = min(1 - value * shift / energy, beyond / integral)
        ended = shift > pencil.upper or slack < SOLVE_ACCURACY
        if solver.members.agree(ended):
            return sin(pi * s) / pi * step * (integral + beyond)
        shift, smooth = shift * SHIFT_RATIO, solver.members.agree(missed > mass / 4)
