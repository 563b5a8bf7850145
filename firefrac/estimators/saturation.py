"""The safety factors: what even the richer space misses of the error.

Where the error falls like h^k, it falls with the degree about like p^(-2 k), so the richer space
is left with a known share q of it. The difference e between the two solutions is split into its
L2 projection onto the lower space, which has travelled, and the rest, which is local.

* The local part is worst in the layers of L^-s, along Dirichlet boundaries and jumps, where
  k = 2 s + 1/2. A layer that is much thinner than its cell is a jump, with k = 1/2. What is left
  there is orthogonal to e, so on such cells this part is divided by sqrt(1 - q^2).
* The travelling part is worst behind a corner with the singularity r^alpha, where k = 2 alpha. What
  is left there is parallel to e, so this part is divided by 1 - q.
"""

from math import log, pi

import numpy as np
from firedrake import TestFunction, assemble

from ..meshes import reference
from ..meshes.cells import at_vertices, boundary_flags, broken_function, cell_values
from ..powers.discretisation import Discretisation
from ..support import internals
from .corners import JUMP
from .estimator import ErrorField
from .oscillation import DataFit


def margin(degree: int, richer: int) -> float:
    """Return what covers the rough solves, and meshes too coarse for these orders to hold.

    Above degree 1 the shares q of one degree more are larger, so a fault in them counts for more.
    """
    return 1.2 if degree > 1 and richer == degree + 1 else 1.1


def layer_factor(degree: int, richer: int, s: np.ndarray) -> np.ndarray:
    """Return the factor of the local part, in the layer of a power."""
    left = ((degree + 1) / (richer + 1)) ** (4 * s + 1)
    return 1 / np.sqrt(1 - left**2)


def corner_factor(degree: int, richer: int, exponent: float) -> float:
    """Return the factor of the travelling part."""
    return 1 / (1 - (degree / richer) ** (4 * exponent))


def energy_factor(degree: int, richer: int, exponent: float, sigma: float) -> float:
    """Return the factor of the energy norm at a corner, where k = alpha + 1 - s."""
    return (1 - (degree / richer) ** (4 * (exponent + 1 - sigma))) ** -0.5


def _layer_vertices(discrete: Discretisation, fit: DataFit) -> np.ndarray:
    """Flag the cells' vertices that lie on a Dirichlet or Robin boundary, or on a jump in data."""
    operator, dim = discrete.operator, discrete.operator.dim
    mesh, count = operator.mesh, len(fit.nodal)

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
            offset = discrete.lambda0 if coefficient is operator.reaction else 0
            flags |= jumps(np.log(values + offset)[:, None]) > log(JUMP)
    return flags


def _layer_powers(discrete: Discretisation, fit: DataFit) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that hold layers, and the powers that those act with.

    That is s, or 0 for a layer that is much thinner than its cell.
    """
    operator, flags = discrete.operator, _layer_vertices(discrete, fit)
    geometry, cells = operator.geometry, np.flatnonzero(flags.any(axis=1) | fit.sharp)
    # A layer is thinner for whatever else L has to do there: a reaction, or variation along it.
    others, depths = (
        np.maximum(operator.reaction.floors()[cells], discrete.lambda0),
        geometry.sizes[cells],
    )
    if geometry.any_flat:
        # Whether a flat cell lies along its layer, the facets in the layer around it tell.
        bases = flags.sum(axis=1, keepdims=True) - flags == operator.dim
        heights = np.where(bases, geometry.heights.T, 0).max(axis=1, keepdims=True)
        heights = at_vertices(operator.mesh, heights * flags, np.maximum).max(axis=1)[cells]
        along = geometry.flat[cells] & (heights > 0) & ~fit.sharp[cells]
        depths = np.where(along, np.minimum(heights, depths), depths)
        across = np.maximum(geometry.heights[:, cells].min(axis=0) ** -2.0 - 4 * depths**-2.0, 0)
        others = others + geometry.flat[cells] * pi**2 * across
    own = (pi * (operator.degree + 1) / (2 * depths)) ** 2
    return cells, discrete.norm.power * own / (own + others)


def saturated(
    discrete: Discretisation, error: ErrorField, fit: DataFit, exponent: float
) -> ErrorField:
    """Return a difference with its safety factors, given the corners' least exponent."""
    operator, solver, pencil = discrete.operator, discrete.solver, discrete.pencil
    degree, richer, one = operator.degree, error.degree, np.ones(1)
    field = broken_function(operator.mesh, error.nodal, richer)
    load = assemble(operator.mass(field, TestFunction(operator.V), richer)).dat.data_ro.copy()
    tolerance = 1e-2 * discrete.marking_thrift * pencil.dual_norm(pencil.admit(load)) * one
    coordinates = solver.solve_terms(one, 0 * one, load, tolerance)
    travelled = reference.broken_values(
        pencil.function(coordinates[:, 0] @ solver.basis.vectors), richer
    )

    nodal, (cells, powers) = error.nodal - travelled, _layer_powers(discrete, fit)
    nodal[cells] *= layer_factor(degree, richer, powers)[:, None]
    nodal += corner_factor(degree, richer, exponent) * travelled
    return ErrorField(margin(degree, richer) * nodal, richer)
