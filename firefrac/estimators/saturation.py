"""The saturation factors: what even the richer space, of the degree q, misses of the error.

    eta_H = m || (e - P e) / (1 - beta_layer^2)^(1/2) + P e / (1 - beta_corner) ||

Here e = u_q - u_h, and P is the L2 projection on the space of u_h, of the degree p. A saturation
constant beta is the richer solution's error over that of u_h. Where the error falls like h^k, it
falls with the degree about like p^(-2 k).

* The local error e - P e is worst in the layers of L^-s, at Dirichlet boundaries and jumps, where
  k = 2 s + 1/2. A layer that is much thinner than its cell is a jump, with k = 1/2. What the richer
  space leaves there is orthogonal to e. On all other cells beta_layer = 0.
* The pollution error P e is worst behind a corner with the singularity r^alpha, where k = 2 alpha.
  What the richer space leaves there is parallel to e.
"""

from math import log, pi

import numpy as np
from firedrake import TestFunction, assemble

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import at_vertices, boundary_flags, broken_function, cell_values
from ..parametric.solver import ParametricSolver
from ..regularity.corners import JUMP
from ..support import internals
from .error_field import ErrorField
from .oscillation import DataFit


def margin(p: int, q: int) -> float:
    """Return m, which covers the rough solves, and meshes too coarse for these orders to hold.

    Above degree 1 the constants of one degree more are larger, so a fault in them counts for more.
    """
    return 1.2 if p > 1 and q == p + 1 else 1.1


def layer_factor(p: int, q: int, s: np.ndarray) -> np.ndarray:
    """Return (1 - beta^2)^(-1/2), for beta = ((p + 1) / (q + 1))^(4 s + 1)."""
    beta = ((p + 1) / (q + 1)) ** (4 * s + 1)
    return 1 / np.sqrt(1 - beta**2)


def corner_constant(p: int, q: int, alpha: float) -> float:
    """Return beta = ((p + c) / (q + c))^(4 alpha), with c = max(1 - 2 alpha, 0).

    The order is that of high degrees. At singularities worse than a crack's, low degrees gain less
    than it says. The offset c is fitted to their errors at corners with known exponents.
    """
    offset = max(1 - 2 * alpha, 0)
    return ((p + offset) / (q + offset)) ** (4 * alpha)


def corner_factor(p: int, q: int, alpha: float) -> float:
    """Return 1 / (1 - beta), for the :func:`corner_constant` beta."""
    return 1 / (1 - corner_constant(p, q, alpha))


def energy_factor(p: int, q: int, alpha: float, s: float) -> float:
    """Return (1 - beta^2)^(-1/2), where beta^2 is the corner's constant for alpha + 1 - s."""
    return (1 - corner_constant(p, q, alpha + 1 - s)) ** -0.5


def _layer_vertices(operator: EllipticOperator, fit: DataFit, lambda0: float) -> np.ndarray:
    """Flag the cells' vertices that lie on a Dirichlet or Robin boundary, or on a jump in data."""
    mesh, dim, count = operator.mesh, operator.dim, len(fit.nodal)

    def jumps(values: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(values, (count, dim + 1))
        return at_vertices(mesh, values, np.maximum) - at_vertices(mesh, values, np.minimum)

    points = operator.dirichlet_points
    if operator.robin:
        points = points | boundary_flags(mesh, [i for c in operator.robin for i in c.condition.ids])
    flags = points[internals.cell_closure(mesh)[:count, : dim + 1]]
    element = reference.broken_element(dim, fit.degree)
    corners = fit.nodal @ reference.tabulate(element, reference.vertices(dim)).T
    gaps = jumps(corners) - 1e-10 * abs(corners)
    # The fits of smooth data differ at a vertex by less than their own highest terms.
    cells = np.unique(np.flatnonzero(gaps > 0) // (dim + 1))
    highest = fit.nodal[cells] @ reference.surplus(dim, fit.degree, fit.degree - 1).T
    sizes = np.sqrt(reference.squared_norms(highest, dim, fit.degree, np.ones(len(cells))))
    flags[cells] |= gaps[cells] > 10 * sizes[:, None]
    for coefficient in (operator.diffusion, operator.reaction):
        if coefficient.field.constant() is None:
            values = cell_values(coefficient.expression, mesh)
            values = np.einsum("ckk->c", values) if values.ndim > 1 else values
            offset = lambda0 if coefficient is operator.reaction else 0
            flags |= jumps(np.log(values + offset)[:, None]) > log(JUMP)
    return flags


def layer_powers(operator: EllipticOperator, fit: DataFit, s: float, lambda0: float) -> np.ndarray:
    """Return the power that each cell's layer acts with, or infinity where it has none.

    That is s mu / (mu + nu), where mu is the eigenvalue of the shortest wave across the layer that
    the cell holds, and nu is all else in L there. So it is 0 for a layer far thinner than its cell.
    """
    flags = _layer_vertices(operator, fit, lambda0)
    geometry, cells = operator.geometry, np.flatnonzero(flags.any(axis=1) | fit.sharp)
    # A layer is thinner for whatever else L has to do there: a reaction, or variation along it.
    others = np.maximum(operator.reaction.floors()[cells], lambda0)
    depths = geometry.sizes[cells]
    if geometry.any_anisotropic:
        # Whether an anisotropic cell lies along its layer, the facets in the layer around it tell.
        bases = flags.sum(axis=1, keepdims=True) - flags == operator.dim
        heights = np.where(bases, geometry.heights.T, 0).max(axis=1, keepdims=True)
        heights = at_vertices(operator.mesh, heights * flags, np.maximum).max(axis=1)[cells]
        along = geometry.anisotropic[cells] & (heights > 0) & ~fit.sharp[cells]
        depths = np.where(along, np.minimum(heights, depths), depths)
        across = np.maximum(geometry.heights[:, cells].min(axis=0) ** -2.0 - 4 * depths**-2.0, 0)
        others = others + geometry.anisotropic[cells] * pi**2 * across
    own = (pi * (operator.degree + 1) / (2 * depths)) ** 2
    powers = np.full(len(flags), np.inf)
    powers[cells] = s * own / (own + others)
    return powers


def pollution(solver: ParametricSolver, error: ErrorField, tolerance_factor: float) -> np.ndarray:
    """Return P e as ``nodal[cell, node]``, accurate to ``tolerance_factor`` percent."""
    pencil, one = solver.pencil, np.ones(1)
    operator, q = pencil.operator, error.degree
    field = broken_function(operator.mesh, error.nodal, q)
    load = assemble(operator.mass(field, TestFunction(operator.V), q)).dat.data_ro.copy()
    tolerance = 1e-2 * tolerance_factor * pencil.dual_norm(pencil.constrain(load)) * one
    coordinates = solver.solve_terms(one, 0 * one, load, tolerance)
    return reference.broken_values(pencil.function(coordinates[:, 0] @ solver.basis.vectors), q)


def saturated(
    error: ErrorField, pollution: np.ndarray, p: int, powers: np.ndarray, alpha: float
) -> ErrorField:
    """Return the field whose norm is eta_H, given P e, the layers' powers and the least alpha."""
    q = error.degree
    local = layer_factor(p, q, powers)[:, None] * (error.nodal - pollution)
    return ErrorField(margin(p, q) * (local + corner_factor(p, q, alpha) * pollution), q)
