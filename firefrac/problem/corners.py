"""How singular L's solutions can be at corners."""

import itertools

import numpy as np
from mpi4py import MPI

from .. import _internals
from ..meshes.cells import boundary_flags, cell_facets, cell_values, neighbours
from ..parallel import anywhere, smallest
from .elliptic import EllipticOperator

#: Neighbouring cells whose diffusions differ by this factor are of different materials.
JUMP = 2.0


def corner_exponent(operator: EllipticOperator) -> float:
    """Return the least alpha, up to 1, of the singularities r^alpha at corners and edges.

    An inner angle omega, measured in the metric of the diffusion, gives pi / omega, or half of that
    between a Dirichlet side and a natural one. Corners of materials count as cracks, with 1/2.
    """
    mesh, dim = operator.mesh, operator.dim
    if dim == 1:
        return 1.0
    closure, plex = _internals.cell_closure(mesh)[: mesh.cell_set.size], mesh.topology_dm
    # A ridge is a vertex in 2D and an edge in 3D. In FIAT's order, these two facets meet there.
    sides = np.array(list(itertools.combinations(range(dim + 1), 2)))[:: -1 if dim == 2 else 1]
    ridges = closure[:, :3] if dim == 2 else closure[:, 4:10]
    held = operator.dirichlet_points
    outer = boundary_flags(mesh, ["on_boundary"]) | held
    cells = np.flatnonzero(outer[ridges].any(axis=1))
    ridges, facets = ridges[cells], cell_facets(mesh)[cells]

    gradients = np.vstack([-np.ones(dim), np.eye(dim)])
    gram = gradients @ operator.metrics()[cells] @ gradients.T
    i, j = sides.T
    cosines = -gram[:, i, j] / np.sqrt(gram[:, i, i] * gram[:, j, j])
    angles = np.bincount(ridges.ravel(), np.arccos(cosines.clip(-1, 1)).ravel(), len(held))
    angles = _internals.share(plex, angles.astype(float), MPI.SUM)
    natural = np.zeros_like(held)
    natural[ridges[(outer & ~held)[facets][:, sides].any(axis=2)]] = True
    mixed = _internals.share_flags(plex, natural) & held

    corners = ridges[outer[ridges]]
    exponent = smallest(operator.comm, np.pi / angles[corners] / np.where(mixed[corners], 2, 1))
    return min(exponent, 0.5 if _has_materials(operator) else 1.0)


def _has_materials(operator: EllipticOperator) -> bool:
    diffusion = operator.diffusion
    if diffusion.field.constant() is not None or diffusion.most < JUMP * diffusion.least:
        return False
    values = cell_values(diffusion.expression, operator.mesh, ghosts=True)
    values = values.reshape(len(values), int(np.prod(values.shape[1:])))
    across = neighbours(operator.mesh)
    cells, facets = np.nonzero(across >= 0)
    own, other = values[cells], values[across[cells, facets] // (operator.dim + 1)]
    return anywhere(operator.comm, abs(own - other).max(axis=1) > (JUMP - 1) * abs(own).max(axis=1))
