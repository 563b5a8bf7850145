"""The safety factor: what even the space one degree up misses of the error.

Where the error falls like h^k, it falls with the degree about like p^(-2 k), so the higher space
is left with a known share q of it. The difference e between the two solutions is split into its
L2 projection onto the lower space, which has travelled, and the rest, which is local.

* The local part is worst in the boundary layers of L^-s, where k = 2 s + 1/2. What is left there is
  orthogonal to e, so this part is divided by sqrt(1 - q^2).
* The travelling part is worst behind a corner with the singularity r^alpha, where k = 2 alpha. What
  is left there is parallel to e, so this part is divided by 1 - q.
"""

from math import sqrt

import numpy as np
from firedrake import Function, TestFunction, assemble

from ..powers.discretisation import Discretisation
from .corners import corner_exponent
from .estimator import broken_values, squared_norms


def margin(degree: int) -> float:
    """Return what covers the rough solves, and meshes too coarse for these orders to hold.

    Above degree 1 the shares q are larger, so a fault in them counts for more.
    """
    return 1.1 if degree == 1 else 1.2


def layer_factor(degree: int, s: float) -> float:
    """Return the factor of the local part."""
    left = ((degree + 1) / (degree + 2)) ** (4 * s + 1)
    return margin(degree) / sqrt(1 - left**2)


def corner_factor(degree: int, exponent: float) -> float:
    """Return the factor of the travelling part."""
    return margin(degree) / (1 - (degree / (degree + 1)) ** (4 * exponent))


def corrected_squares(discrete: Discretisation, error: Function) -> np.ndarray:
    """Return the squared norm on each cell of the difference ``error``, with its safety factors."""
    operator, solver, pencil = discrete.operator, discrete.solver, discrete.pencil
    degree, one = operator.degree + 1, np.ones(1)
    load = assemble(operator.mass(error, TestFunction(operator.V), degree)).dat.data_ro.copy()
    tolerance = 1e-2 * np.sqrt(pencil.dot(load, load / pencil.mass_diagonal)) * one
    coordinates = solver.solve_terms(one, 0 * one, pencil.admit(load), tolerance)
    travelled = pencil.function(coordinates[:, 0] @ solver.basis.vectors)

    local = layer_factor(operator.degree, discrete.problem.s)
    far = corner_factor(operator.degree, corner_exponent(operator))
    nodal = local * broken_values(error, degree) + (far - local) * broken_values(travelled, degree)
    return squared_norms(nodal, operator.dim, degree, operator.volumes)
