"""Lower bounds from the shape of a domain that has a Dirichlet condition all round."""

from math import gamma, pi

import numpy as np

from ..data.elliptic import EllipticOperator
from ..meshes.cells import is_affine, nodal_values
from ..support.parallel import largest, smallest, summed, total

#: The first eigenvalue of the unit ball, by dimension.
_BALL = {1: pi**2 / 4, 2: 5.783185962946, 3: pi**2}
#: Keeps a bound that is the eigenvalue itself from being rounded above it.
ROUNDED_DOWN = 1 - 1e-12


def shape_bound(operator: EllipticOperator, turn: bool = False) -> tuple[float, bool]:
    """Return a lower bound, or 0 if there is none, and whether it is the first eigenvalue itself.

    The eigenvalue is at least that of a box around the domain, and that of a ball of its volume
    (Faber and Krahn). With ``turn``, a box along the domain's principal axes is tried too.
    """
    mesh, comm, dim = operator.mesh, operator.comm, operator.dim
    diffusion, reaction = operator.diffusion, operator.reaction
    uniform = reaction.least == reaction.most
    if not operator.enclosed or not is_affine(mesh) or not diffusion.cellwise:
        return reaction.least * ROUNDED_DOWN, uniform and reaction.least > 0 and not (
            operator.dirichlet or operator.robin
        )

    volumes = operator.volumes
    volume = total(comm, volumes)
    best, fills = _BALL[dim] * (pi ** (dim / 2) / gamma(dim / 2 + 1) / volume) ** (2 / dim), False
    points = mesh.coordinates.dat.data_ro.reshape(-1, dim)
    for axes in [np.eye(dim)] + ([_principal_axes(operator, volumes)] if turn else []):
        sides = np.array([largest(comm, x) - smallest(comm, x) for x in axes.T @ points.T])
        best = max(best, pi**2 * np.sum(sides**-2.0))
        fills |= bool(volume > (1 - 1e-9) * sides.prod()) and _bounds_box(operator, axes)
    exact = fills and uniform and diffusion.least == diffusion.most
    return (diffusion.least * best + reaction.least) * ROUNDED_DOWN, exact


def _bounds_box(operator: EllipticOperator, axes: np.ndarray) -> bool:
    """Return whether all Dirichlet nodes lie on the box's sides, so that there is no slit."""
    space, comm = operator.mesh.coordinates.function_space(), operator.comm
    points = axes.T @ operator.mesh.coordinates.dat.data_ro.reshape(-1, operator.dim).T
    inside = operator.fixed_nodes(space)
    for x in points:
        low, high = smallest(comm, x), largest(comm, x)
        inside &= np.minimum(x - low, high - x) > 1e-9 * (high - low)
    return total(comm, inside) == 0


def _principal_axes(operator: EllipticOperator, volumes: np.ndarray) -> np.ndarray:
    corners, comm = nodal_values(operator.mesh.coordinates), operator.comm
    corners = corners - summed(comm, volumes @ corners.mean(axis=1)) / total(comm, volumes)
    # A simplex's second moment is that of its vertices plus that of their sum, times a constant.
    points = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1)
    return np.linalg.eigh(summed(comm, np.einsum("c,cvi,cvj->ij", volumes, points, points)))[1]
