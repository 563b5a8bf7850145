"""Guaranteed lower bounds from Crouzeix-Raviart elements, after Carstensen and Gedicke, and Liu.

If every function with zero facet means on a cell has ``|w|^2 <= C a(w, w)`` there, then the first
eigenvalue is at least ``1 / (1 / lam + C)``, where ``lam`` is that of the Crouzeix-Raviart space.
"""

from functools import cache
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, FunctionSpace, TestFunction, TrialFunction
from scipy.linalg import eigh, null_space
from ufl import dot, dx, grad

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import cell_function, cell_integrals, cell_values, is_affine
from ..parametric.pencil import AssembledPencil
from ..support.parallel import anywhere, largest
from .lowest import confirmed, lowest_eigenvalue
from .shapes import SAMPLING_MARGIN

#: What is given away for rounding.
ROUNDING_MARGIN = 0.999
#: The roots of C that are proven for any simplex of unit diameter, by dimension (Liu, 2015).
PROVEN_ROOTS = {1: 1 / np.pi, 2: 0.1893, 3: 0.3804}


@cache
def regular_constant(dim: int) -> float:
    """Return C for the Laplacian on a simplex with unit edges.

    Polynomials of degree 8 give it to five digits, from below, and one percent is added.
    """
    element, corners = reference.broken_element(dim, 8), reference.vertices(dim)
    points, weights = reference.quadrature(dim, 16)
    gradients = np.tensordot(
        np.linalg.inv(reference.regular_simplex(dim)).T,
        reference.tabulate_gradients(element, points),
        1,
    )
    stiffness = sum(g.T @ (weights[:, None] * g) for g in gradients)
    means = [
        reference.quadrature(dim - 1, 8)[1]
        @ reference.tabulate(element, reference.facet_points(dim, facet, 8))
        for facet in range(len(corners))
    ]
    space = null_space(np.array(means))
    mass = reference.mass_matrix(dim, 8)
    return 1.01 / eigh(space.T @ stiffness @ space, space.T @ mass @ space, eigvals_only=True)[0]


def nonconforming_bound(
    operator: EllipticOperator, proven: bool = False
) -> tuple[float, np.ndarray]:
    """Return a lower bound of the first eigenvalue, and each owned cell's C, which it pays for.

    If it is to be ``proven``, C is the published one, and a factorisation confirms the eigenvalue.
    """
    mesh, dim, reaction = operator.mesh, operator.dim, operator.reaction
    constant = PROVEN_ROOTS[dim] ** 2 if proven else regular_constant(dim)
    constants = constant * operator.geometry.stretches**2

    space = FunctionSpace(mesh, "CR" if dim > 1 else "CG", 1)
    u, v = TrialFunction(space), TestFunction(space)
    diffusion = operator.diffusion.expression
    if not operator.diffusion.cellwise:
        # By Jensen's inequality, the harmonic mean over a cell understates the energy.
        rule = reference.quadrature(dim, 4, 2)
        shape = diffusion.ufl_shape
        inverses = reference.sample(ufl.inv(diffusion) if shape else 1 / diffusion, mesh, rule)
        means = np.tensordot(rule[1], inverses, (0, 1))
        means = np.linalg.inv(means) if shape else 1 / means
        # Where samples could miss a soft part, only the least value is safe.
        roughness, floors = operator.diffusion.roughness, operator.diffusion.floors()
        assert roughness is not None
        means[roughness.rough] = floors[roughness.rough]
        entry: tuple[Any, ...] = (slice(None), *(0 for _ in shape))
        constants *= cell_values(diffusion, mesh)[entry] / floors[entry]
        diffusion = cell_function(mesh, means)
    form = dot(diffusion * grad(u), grad(v)) * dx(degree=0 if is_affine(mesh) else 4)
    anchors = reaction.floors()
    for robin in operator.robin:
        # The midpoint rule takes u's mean on the facet, which is all that the space keeps.
        beta, measure = robin.expression, robin.condition.measure(1)
        if robin.roughness is not None:
            floors = np.where(robin.roughness.rough, np.maximum(robin.roughness.floors, 0), 1e300)
            beta = ufl.min_value(beta, cell_function(mesh, floors))
        form += beta * u * v * measure
        anchors += cell_integrals(beta, measure)
    if not (operator.dirichlet or operator.singular or anywhere(mesh.comm, anchors > 0)):
        return 0.0, constants
    if reaction.most > reaction.least:
        # The reaction sees the interpolation error too. Half of that error's energy pays for it.
        constants = 2 * constants
        excess = np.maximum(reaction.floors() - reaction.least, 0)
        form += cell_function(mesh, excess / (1 + excess * constants)) * u * v * dx(degree=2)
    # The uniform part of the reaction only shifts the spectrum, but it keeps the matrix definite.
    form += Constant(reaction.least) * u * v * dx(degree=2)

    with AssembledPencil(operator, space, form) as pencil:
        lowest = lowest_eigenvalue(pencil, 1e-3).lower
        if proven and np.isfinite(lowest):
            lowest = confirmed(pencil, ROUNDING_MARGIN * lowest)
        lowest = max(lowest - reaction.least, 0)
    bound = 1 / (1 / lowest + largest(operator.comm, constants)) if lowest else 0
    exact = operator.diffusion.cellwise and reaction.cellwise and is_affine(mesh)
    return (bound + reaction.least) * (ROUNDING_MARGIN if exact else SAMPLING_MARGIN), constants
