"""Lower bounds from the shape of the domain.

Between two parallel planes a width w apart, take the chords in the direction A n, where n is their
normal. If each ends on the Dirichlet boundary at both ends, the energy along them is at least
pi^2 n.An / w^2 times the squared norm; if at one end, a quarter of that. Directions that are
orthogonal in A add up. With a Dirichlet condition all round, the ball of the same volume gives
another bound (Faber and Krahn).
"""

from math import gamma, pi

import numpy as np

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import (
    boundary_flags,
    cell_facets,
    is_affine,
    is_periodic,
    is_surface,
    nodal_values,
)
from ..meshes.geometry import barycentric_gradients
from ..support.parallel import anywhere, largest, smallest, summed

#: The first eigenvalue of the unit ball, by dimension.
_BALL = {1: pi**2 / 4, 2: 5.783185962946, 3: pi**2}
#: Keeps a bound that is the eigenvalue itself from being rounded above it.
ROUNDED_DOWN = 1 - 1e-12
#: What is given away where coefficients vary within cells, or cells are curved.
SAMPLING_MARGIN = 0.95
#: A facet is parallel to a direction if, along it, it strays by less than this share of the domain.
PARALLEL = 1e-9


def shape_bound(operator: EllipticOperator, turn: bool = False) -> tuple[float, bool]:
    """Return a lower bound, or 0 if there is none, and whether it is the first eigenvalue itself.

    The planes are those of the coordinates. With ``turn``, further ones are tried.
    """
    mesh, dim, diffusion, reaction = (
        operator.mesh,
        operator.dim,
        operator.diffusion,
        operator.reaction,
    )
    uniform = reaction.least == reaction.most
    least = reaction.least * (1 if reaction.cellwise else SAMPLING_MARGIN)
    plain = is_affine(mesh) and not (is_periodic(mesh) or is_surface(mesh))
    if not (plain and diffusion.cellwise and (operator.dirichlet or operator.singular)):
        natural = not (operator.dirichlet or operator.robin)
        return least * ROUNDED_DOWN, uniform and reaction.least > 0 and natural

    tensor = diffusion.field.constant()
    uniform &= not operator.robin and (tensor is not None or diffusion.least == diffusion.most)
    if tensor is None or not tensor.shape:
        tensor = diffusion.least * np.eye(dim)
    best, exact = 0.0, False
    if operator.enclosed:
        volume = operator.geometry.volume / np.sqrt(np.linalg.det(tensor))
        best = _BALL[dim] * (pi ** (dim / 2) / gamma(dim / 2 + 1) / volume) ** (2 / dim)
    frames = [np.eye(dim)]
    if turn:
        frames += [_principal_axes(operator), np.linalg.eigh(tensor)[1]]
    slabs = _Slabs(operator)
    for frame in frames:
        for first in range(1 if np.count_nonzero(tensor) == dim and frame is frames[0] else dim):
            normals = np.roll(frame, -first, axis=1)
            normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ tensor @ normals)).T
            bound, is_box = slabs.bound(normals)
            best, exact = max(best, bound), exact or is_box
    return (best + least) * ROUNDED_DOWN, exact and uniform


class _Slabs:
    """The domain's vertices, and the facets on which chords can end."""

    def __init__(self, operator: EllipticOperator) -> None:
        mesh, self.operator = operator.mesh, operator
        self.points = mesh.coordinates.dat.data_ro.reshape(-1, operator.dim)
        facets = cell_facets(mesh)[: mesh.cell_set.size]
        cells, sides = np.nonzero(
            (boundary_flags(mesh, ["on_boundary"]) | operator.dirichlet_points)[facets]
        )
        self.dirichlet = operator.dirichlet_points[facets[cells, sides]]
        nodes = mesh.coordinates.function_space().cell_node_list[cells]
        self.corners = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, operator.dim)[nodes]
        self.apexes = reference.apexes(operator.dim)[sides]

    def bound(self, normals: np.ndarray) -> tuple[float, bool]:
        """Return the bound for columns that are orthonormal in A, and whether it is attained."""
        operator, comm, dim = self.operator, self.operator.comm, self.operator.dim
        places = normals.T @ self.points.T
        low = np.array([smallest(comm, x) for x in places])
        widths = np.array([largest(comm, x) for x in places]) - low
        # In these coordinates, the box around the domain is the unit box.
        corners = (self.corners @ normals - low) / widths
        gradients = barycentric_gradients(dim)[self.apexes][:, :, None]
        outward = -np.linalg.solve(corners[:, 1:] - corners[:, :1], gradients)[:, :, 0]
        outward /= np.linalg.norm(outward, axis=1, keepdims=True)
        centres = (corners.sum(axis=1) - corners[np.arange(len(corners)), self.apexes]) / dim

        ends, mixed = np.zeros(dim), False
        for axis in range(dim):
            for sign in (1, -1):
                facing = sign * outward[:, axis] > PARALLEL
                if not anywhere(comm, facing & ~self.dirichlet):
                    ends[axis] += 1
                elif anywhere(comm, facing & self.dirichlet):
                    mixed = True
        volume = operator.geometry.volume * abs(np.linalg.det(normals)) / widths.prod()
        inner = np.minimum(centres, 1 - centres).min(axis=1) > PARALLEL
        is_box = volume > 1 - PARALLEL and not mixed and not anywhere(comm, inner)
        if operator.singular:  # whose first positive eigenvalue only a box gives away
            return (pi / widths.max()) ** 2 * is_box, is_box
        return float(np.sum((ends * pi / (2 * widths)) ** 2)), is_box


def _principal_axes(operator: EllipticOperator) -> np.ndarray:
    corners, comm = nodal_values(operator.mesh.coordinates), operator.comm
    volumes = operator.geometry.volumes
    corners = corners - summed(comm, volumes @ corners.mean(axis=1)) / operator.geometry.volume
    # A simplex's second moment is that of its vertices plus that of their sum, times a constant.
    points = np.concatenate([corners, corners.sum(axis=1, keepdims=True)], axis=1)
    return np.linalg.eigh(summed(comm, np.einsum("c,cvi,cvj->ij", volumes, points, points)))[1]
