"""How singular L's solutions can be at corners."""

import itertools
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..data.elliptic import EllipticOperator
from ..meshes.cells import at_vertices, boundary_flags, cell_facets, cell_integrals, cell_values
from ..meshes.connectivity import Neighbourhood
from ..support import internals
from ..support.parallel import anywhere, smallest

#: Neighbouring cells whose diffusions differ by this factor are of different materials.
JUMP = 2.0
#: The saturation factor would have no bound if the exponent could fall to zero.
LEAST_EXPONENT = 0.1
#: A Robin condition holds like a Dirichlet one if A / beta is this share of the domain's size.
FIRM = 0.1
#: An angle within this share of a half turn makes no corner.
STRAIGHT = 0.002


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


def _angles(operator: EllipticOperator, cells: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Return ``angles[cell, ridge]`` of some cells, in the metric of the diffusion."""
    gram, (i, j) = operator.geometry.gradient_products(cells), sides.T
    return np.arccos((-gram[:, i, j] / np.sqrt(gram[:, i, i] * gram[:, j, j])).clip(-1, 1))


def _around(operator: EllipticOperator, ridges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the sums of ``values[cell, ridge]`` around each ridge, by DMPlex point."""
    sums = np.bincount(ridges.ravel(), values.ravel(), len(operator.dirichlet_points))
    return internals.share(operator.mesh.topology_dm, sums.astype(float), MPI.SUM)


def _on_boundary(operator: EllipticOperator, closure: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return ``exponents[cell, ridge]`` of the boundary's corners, and infinity elsewhere."""
    mesh, (ridges, sides) = operator.mesh, _ridges(closure, operator.dim)
    outer = boundary_flags(mesh, ["on_boundary"]) | held
    cells = np.flatnonzero(outer[ridges].any(axis=1))
    angles = _around(operator, ridges[cells], _angles(operator, cells, sides))
    natural = np.zeros_like(held)
    natural[ridges[cells][(outer & ~held)[cell_facets(mesh)[cells]][:, sides].any(axis=2)]] = True
    mixed = internals.share_flags(mesh.topology_dm, natural) & held
    return np.where(outer, np.pi / angles.clip(1e-9) / np.where(mixed, 2, 1), np.inf)[ridges]


class _Materials(NamedTuple):
    """The logarithms of the diffusion, in each cell and at its ridges.

    Attributes
    ----------
    levels, highest, lowest
        The cell's own, and the extremes around each ridge.
    crossed
        Whether stiff materials touch in just that ridge.
    """

    levels: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray
    crossed: np.ndarray

    @property
    def exponents(self) -> np.ndarray:
        """Kellogg's where they do, and else that of a crack."""
        kellogg = 4 / np.pi * np.arctan(np.exp((self.lowest - self.highest) / 2))
        return np.where(self.crossed, np.minimum(kellogg, 0.5), 0.5)


def _materials(operator: EllipticOperator, closure: np.ndarray) -> _Materials | None:
    """Return how the materials meet, unless the diffusion has no jumps."""
    diffusion, plex = operator.diffusion, operator.mesh.topology_dm
    if diffusion.field.constant() is not None or diffusion.most < JUMP * diffusion.least:
        return None
    values = cell_values(diffusion.expression, operator.mesh, ghosts=True)
    values = values[:, None, None] if values.ndim == 1 else values
    around, (ridges, sides) = Neighbourhood(operator.mesh), _ridges(closure, operator.dim)
    across, values = around.across, around.extended(values)
    others = np.where(across < 0, np.arange(len(across))[:, None], across // (operator.dim + 1))
    # The trace of A^-1 B is the size of A if they are alike, and large if B exceeds A in some way.
    excess = np.einsum("cij,cfji->cf", np.linalg.inv(values[: len(across)]), values[others])
    if not anywhere(operator.comm, excess - values.shape[1] > JUMP - 1):
        return None

    levels = np.linalg.slogdet(values)[1] / values.shape[1]
    own, extremes = levels[: len(ridges), None], []
    for sign in (1, -1):
        highest = np.full(len(operator.dirichlet_points), -np.inf)
        np.maximum.at(highest, ridges, sign * own)
        extremes.append(sign * internals.share(plex, highest, MPI.MAX)[ridges])
    # Going round a ridge, count the steps from the stiffer half of its cells to the softer.
    middles = (extremes[0] + extremes[1])[..., None] / 2
    steps = (own[..., None] > middles) & (levels[others][:, sides] <= middles)
    crossed = _around(operator, ridges, steps.sum(axis=2))[ridges] >= 4
    return _Materials(own, extremes[0], extremes[1], crossed)


def find_corners(operator: EllipticOperator) -> Corners:
    """Return the singularities at corners and edges.

    An inner angle omega, measured in the metric of the diffusion, gives pi / omega, or half of that
    between a Dirichlet side and a natural one. Corners of materials count as cracks, with 1/2,
    unless two stiff materials touch in just a point or an edge.
    """
    contacts, comm = np.ones(operator.mesh.cell_set.size), operator.comm
    if operator.dim == 1:
        return Corners(1.0, contacts)
    closure = internals.cell_closure(operator.mesh)[: len(contacts)]
    exponent = min(
        smallest(comm, _on_boundary(operator, closure, _held_points(operator, closure))), 1
    )
    if materials := _materials(operator, closure):
        exponent = min(exponent, smallest(comm, materials.exponents))
        softer = np.exp((materials.highest + materials.lowest) / 2 - materials.levels)
        contacts = np.where(materials.exponents < 0.999 * LEAST_EXPONENT, softer, 1)
        contacts = contacts.min(axis=1, initial=1)
    return Corners(max(exponent, LEAST_EXPONENT), contacts)


def vertex_exponents(operator: EllipticOperator) -> np.ndarray:
    """Return the least alpha at each ``[owned cell, vertex]``, or infinity where u is smooth.

    A whole alpha is no singularity. A Robin side counts as a natural one, and if firm as held too.
    """
    mesh, dim = operator.mesh, operator.dim
    closure = internals.cell_closure(mesh)[: mesh.cell_set.size]
    if dim == 1:
        return np.full((len(closure), 2), np.inf)
    ridges, sides = _ridges(closure, dim)
    exponents = np.full(ridges.shape, np.inf)
    for held in (operator.dirichlet_points, _held_points(operator, closure))[
        : 1 + bool(operator.robin)
    ]:
        found = _on_boundary(operator, closure, held)
        whole = np.isclose(found, np.round(found), rtol=0, atol=STRAIGHT)
        exponents = np.minimum(exponents, np.where(whole, np.inf, found))
    if materials := _materials(operator, closure):
        levels, highest, lowest, crossed = materials
        angles = _angles(operator, np.arange(len(closure)), sides)
        # A plane interface has half of the turn at each of the two levels.
        excess = _around(operator, ridges, angles * (levels - (highest + lowest) / 2))[ridges]
        bent = abs(excess) > np.pi * STRAIGHT * (highest - lowest)
        bent |= crossed | boundary_flags(mesh, ["on_boundary"])[ridges]
        bent &= highest - lowest >= np.log(JUMP)
        exponents = np.minimum(exponents, np.where(bent, materials.exponents, np.inf))
    # A ridge has the vertices that neither of its facets lies opposite to.
    lying = (np.arange(dim + 1)[:, None, None] != sides).all(axis=2)
    return at_vertices(mesh, np.where(lying, exponents[:, None], np.inf).min(axis=2), np.minimum)
