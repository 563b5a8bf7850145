"""How singular L's solutions can be at corners."""

import itertools
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..data.elliptic import EllipticOperator
from ..meshes.cells import boundary_flags, cell_facets, cell_integrals, cell_values
from ..meshes.connectivity import Neighbourhood
from ..support import internals
from ..support.parallel import anywhere, smallest

#: Neighbouring cells whose diffusions differ by this factor are of different materials.
JUMP = 2.0
#: The safety factor would have no bound if the exponent could fall to zero.
LEAST_EXPONENT = 0.1
#: A Robin condition holds like a Dirichlet one if A / beta is this share of the domain's size.
FIRM = 0.1


class Corners(NamedTuple):
    """The worst singularities.

    Attributes
    ----------
    exponent
        The least alpha of the singularities r^alpha, from ``LEAST_EXPONENT`` to 1.
    contacts
        For each cell, a factor of its diffusion, below 1 only at singularities that are worse
        still. There a mesh joins two stiff materials firmly, whose true contact conducts only like
        the geometric mean of theirs and the soft ones' diffusions (after Keller and Dykhne).
    """

    exponent: float
    contacts: np.ndarray


def _held_points(operator: EllipticOperator, closure: np.ndarray) -> np.ndarray:
    """Flag the facets with a Dirichlet or a firm Robin condition, and their ridges."""
    held, geometry, mesh = operator.dirichlet_points, operator.geometry, operator.mesh
    if not operator.robin:
        return held
    firm, (ridges, sides) = np.zeros_like(held), _ridges(closure, operator.dim)
    diffusions = (geometry.volumes / geometry.measures) ** (2 / operator.dim)
    for robin in operator.robin:
        areas = cell_integrals(1, robin.condition.measure(0))
        strong = robin.integrals * FIRM * geometry.extent > areas * diffusions
        facets = robin.condition.facets() & strong[:, None]
        firm[cell_facets(mesh)[: len(facets)][facets]] = True
        firm[ridges[facets[:, sides].any(axis=2)]] = True
    return held | internals.share_flags(mesh.topology_dm, firm)


def _ridges(closure: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' vertices in 2D or edges in 3D, and which two facets meet at each."""
    sides = np.array(list(itertools.combinations(range(dim + 1), 2)))[:: -1 if dim == 2 else 1]
    return closure[:, :3] if dim == 2 else closure[:, 4:10], sides


def find_corners(operator: EllipticOperator) -> Corners:
    """Return the singularities at corners and edges.

    An inner angle omega, measured in the metric of the diffusion, gives pi / omega, or half of that
    between a Dirichlet side and a natural one. Corners of materials count as cracks, with 1/2,
    unless two stiff materials touch in just a point or an edge.
    """
    mesh, dim = operator.mesh, operator.dim
    if dim == 1:
        return Corners(1.0, np.ones(mesh.cell_set.size))
    closure, plex = internals.cell_closure(mesh)[: mesh.cell_set.size], mesh.topology_dm
    (ridges, sides), held = _ridges(closure, dim), _held_points(operator, closure)
    materials = _material_corners(operator, ridges, sides)
    outer = boundary_flags(mesh, ["on_boundary"]) | held
    cells = np.flatnonzero(outer[ridges].any(axis=1))
    ridges, facets = ridges[cells], cell_facets(mesh)[cells]

    gram, (i, j) = operator.geometry.gradient_products(cells), sides.T
    cosines = -gram[:, i, j] / np.sqrt(gram[:, i, i] * gram[:, j, j])
    angles = np.bincount(ridges.ravel(), np.arccos(cosines.clip(-1, 1)).ravel(), len(held))
    angles = internals.share(plex, angles.astype(float), MPI.SUM)
    natural = np.zeros_like(held)
    natural[ridges[(outer & ~held)[facets][:, sides].any(axis=2)]] = True
    mixed = internals.share_flags(plex, natural) & held

    corners = ridges[outer[ridges]]
    exponent = smallest(
        operator.comm, np.pi / angles[corners].clip(1e-9) / np.where(mixed[corners], 2, 1)
    )
    return materials._replace(exponent=max(min(exponent, materials.exponent), LEAST_EXPONENT))


def _material_corners(operator: EllipticOperator, ridges: np.ndarray, sides: np.ndarray) -> Corners:
    contacts = np.ones(len(ridges))
    diffusion, plex = operator.diffusion, operator.mesh.topology_dm
    if diffusion.field.constant() is not None or diffusion.most < JUMP * diffusion.least:
        return Corners(1.0, contacts)
    values = cell_values(diffusion.expression, operator.mesh, ghosts=True)
    values = values[:, None, None] if values.ndim == 1 else values
    around = Neighbourhood(operator.mesh)
    across, values = around.across, around.extended(values)
    others = np.where(across < 0, np.arange(len(across))[:, None], across // (operator.dim + 1))
    # The trace of A^-1 B is the size of A if they are alike, and large if B exceeds A in some way.
    excess = np.einsum("cij,cfji->cf", np.linalg.inv(values[: len(across)]), values[others])
    if not anywhere(operator.comm, excess - values.shape[1] > JUMP - 1):
        return Corners(1.0, contacts)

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
    exponents = 4 / np.pi * np.arctan(np.exp((extremes[1] - extremes[0]) / 2))  # after Kellogg
    cells, places = np.nonzero(crossed & (exponents < 0.999 * LEAST_EXPONENT))
    np.minimum.at(contacts, cells, np.exp(middles[cells, places] - levels[cells]))
    return Corners(min(smallest(operator.comm, exponents[crossed]), 0.5), contacts)
