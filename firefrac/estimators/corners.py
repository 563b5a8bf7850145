"""How singular L's solutions can be at corners."""

import itertools

import numpy as np
from mpi4py import MPI

from ..data.elliptic import EllipticOperator
from ..meshes.cells import boundary_flags, cell_facets, cell_values
from ..meshes.connectivity import Neighbourhood
from ..support import internals
from ..support.parallel import anywhere, largest, smallest

#: Neighbouring cells whose diffusions differ by this factor are of different materials.
JUMP = 2.0
#: The safety factor would have no bound if the exponent could fall to zero.
LEAST_EXPONENT = 0.1


def corner_exponent(operator: EllipticOperator) -> float:
    """Return the least alpha, up to 1, of the singularities r^alpha at corners and edges.

    An inner angle omega, measured in the metric of the diffusion, gives pi / omega, or half of that
    between a Dirichlet side and a natural one. Corners of materials count as cracks, with 1/2,
    unless two stiff materials touch in just a point or an edge.
    """
    mesh, dim = operator.mesh, operator.dim
    if dim == 1:
        return 1.0
    closure, plex = internals.cell_closure(mesh)[: mesh.cell_set.size], mesh.topology_dm
    # A ridge is a vertex in 2D and an edge in 3D. In FIAT's order, these two facets meet there.
    sides = np.array(list(itertools.combinations(range(dim + 1), 2)))[:: -1 if dim == 2 else 1]
    ridges = closure[:, :3] if dim == 2 else closure[:, 4:10]
    held = operator.dirichlet_points
    outer = boundary_flags(mesh, ["on_boundary"]) | held
    cells = np.flatnonzero(outer[ridges].any(axis=1))
    ridges, facets = ridges[cells], cell_facets(mesh)[cells]

    gradients = np.vstack([-np.ones(dim), np.eye(dim)])
    gram = gradients @ operator.metrics[cells] @ gradients.T
    i, j = sides.T
    cosines = -gram[:, i, j] / np.sqrt(gram[:, i, i] * gram[:, j, j])
    angles = np.bincount(ridges.ravel(), np.arccos(cosines.clip(-1, 1)).ravel(), len(held))
    angles = internals.share(plex, angles.astype(float), MPI.SUM)
    natural = np.zeros_like(held)
    natural[ridges[(outer & ~held)[facets][:, sides].any(axis=2)]] = True
    mixed = internals.share_flags(plex, natural) & held

    corners = ridges[outer[ridges]]
    exponent = smallest(operator.comm, np.pi / angles[corners] / np.where(mixed[corners], 2, 1))
    return min(
        exponent,
        _material_exponent(operator, closure[:, :3] if dim == 2 else closure[:, 4:10], sides),
    )


def _material_exponent(operator: EllipticOperator, ridges: np.ndarray, sides: np.ndarray) -> float:
    diffusion, plex = operator.diffusion, operator.mesh.topology_dm
    if diffusion.field.constant() is not None or diffusion.most < JUMP * diffusion.least:
        return 1.0
    values = cell_values(diffusion.expression, operator.mesh, ghosts=True)
    values = values[:, None, None] if values.ndim == 1 else values
    around = Neighbourhood(operator.mesh)
    across, values = around.across, around.extended(values)
    others = np.where(across < 0, np.arange(len(across))[:, None], across // (operator.dim + 1))
    # The trace of A^-1 B is the size of A if they are alike, and large if B exceeds A in some way.
    excess = np.einsum("cij,cfji->cf", np.linalg.inv(values[: len(across)]), values[others])
    if not anywhere(operator.comm, excess - values.shape[1] > JUMP - 1):
        return 1.0

    levels = np.linalg.slogdet(values)[1] / values.shape[1]
    extremes = []
    for sign in (1, -1):
        highest = np.full(len(operator.dirichlet_points), -np.inf)
        np.maximum.at(highest, ridges, sign * levels[: len(ridges), None])
        extremes.append(sign * internals.share(plex, highest, MPI.MAX)[ridges])
    # Going round a ridge, count the steps from the stiffer half of its cells to the softer.
    middles = (extremes[0] + extremes[1]) / 2
    steps = (levels[: len(ridges), None, None] > middles[..., None]) & (
        levels[others][:, sides] <= middles[..., None]
    )
    counts = np.bincount(ridges.ravel(), steps.sum(axis=2).ravel(), len(operator.dirichlet_points))
    crossed = internals.share(plex, counts.astype(float), MPI.SUM)[ridges] >= 4
    contrast = np.exp(max(largest(operator.comm, (extremes[0] - extremes[1])[crossed]), 0))
    return min(max(4 / np.pi * np.arctan(contrast**-0.5), LEAST_EXPONENT), 0.5)  # after Kellogg
