"""How singular L's solutions can be at corners."""

import itertools
from typing import NamedTuple

import numpy as np
import ufl
from mpi4py import MPI

from ..data.elliptic import EllipticOperator
from ..meshes.cells import at_vertices, boundary_flags, cell_facets, cell_integrals, cell_values
from ..meshes.connectivity import Neighbourhood
from ..meshes.geometry import edge_vectors
from ..support import internals
from ..support.parallel import anywhere, smallest
from .fans import Sectors, fan_exponents

#: Neighbouring cells whose diffusions differ by this factor are of different materials.
JUMP = 2.0
#: The saturation factor would have no bound if the exponent could fall to zero.
LEAST_EXPONENT = 0.1
#: A Robin condition holds like a Dirichlet one if A / beta is this share of the domain's size.
FIRM = 0.1
#: An angle within this share of a half turn makes no corner.
STRAIGHT = 0.002
#: Any jump counts as a crack at least. That covers what fans do not: points in 3D, and tensors.
CRACK = 0.5


class Corners(NamedTuple):
    """The worst singularities.

    Attributes
    ----------
    exponent
        The least alpha of the singularities r^alpha, from ``LEAST_EXPONENT`` to 1.
    contacts
        For each cell, a factor of its diffusion, below 1 only at singularities that are worse
        still. There a mesh joins a stiff material firmly to another, or to a Dirichlet side. The
        true contact conducts only like the geometric mean of the stiff and the soft diffusion
        (after Keller and Dykhne).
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


def _conditions(operator: EllipticOperator, closure: np.ndarray) -> list[np.ndarray]:
    """Return the flags of the Dirichlet points, and then with the firm Robin ones, if any."""
    firm = [_held_points(operator, closure)] if operator.robin else []
    return [operator.dirichlet_points, *firm]


def _ridges(closure: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells' vertices in 2D or edges in 3D, and which two facets meet at each."""
    sides = np.array(list(itertools.combinations(range(dim + 1), 2)))[:: -1 if dim == 2 else 1]
    return closure[:, :3] if dim == 2 else closure[:, 4:10], sides


def _around(operator: EllipticOperator, ridges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the sums of ``values[cell, ridge]`` around each ridge, by DMPlex point."""
    sums = np.bincount(ridges.ravel(), values.ravel(), len(operator.dirichlet_points))
    return internals.share(operator.mesh.topology_dm, sums.astype(float), MPI.SUM)


def _on_boundary(operator: EllipticOperator, closure: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Return ``exponents[cell, ridge]`` of the boundary's corners, and infinity elsewhere."""
    mesh, (ridges, sides) = operator.mesh, _ridges(closure, operator.dim)
    outer = boundary_flags(mesh, ["on_boundary"]) | held
    cells = np.flatnonzero(outer[ridges].any(axis=1))
    angles = _around(operator, ridges[cells], operator.geometry.angles(cells, sides))
    natural = np.zeros_like(held)
    natural[ridges[cells][(outer & ~held)[cell_facets(mesh)[cells]][:, sides].any(axis=2)]] = True
    mixed = internals.share_flags(mesh.topology_dm, natural) & held
    return np.where(outer, np.pi / angles.clip(1e-9) / np.where(mixed, 2, 1), np.inf)[ridges]


def _has_jumps(operator: EllipticOperator) -> bool:
    """Return whether the diffusion jumps between any two cells, in any direction."""
    diffusion = operator.diffusion
    if diffusion.field.constant() is not None or diffusion.most < JUMP * diffusion.least:
        return False
    values = cell_values(diffusion.expression, operator.mesh, ghosts=True)
    values = values[:, None, None] if values.ndim == 1 else values
    around = Neighbourhood(operator.mesh)
    across, values = around.across, around.extended(values)
    others = np.where(across < 0, np.arange(len(across))[:, None], across // (operator.dim + 1))
    # The trace of A^-1 B is the size of A if they are alike, and large if B exceeds A in some way.
    excess = np.einsum("cij,cfji->cf", np.linalg.inv(values[: len(across)]), values[others])
    return anywhere(operator.comm, excess - values.shape[1] > JUMP - 1)


class _Materials(NamedTuple):
    """The logarithms of the diffusion across each ``[cell, ridge]``, and the extremes around it.

    For a tensor, that is the geometric mean of its values in the plane across the ridge.
    """

    levels: np.ndarray
    highest: np.ndarray
    lowest: np.ndarray


def _materials(operator: EllipticOperator, ridges: np.ndarray) -> _Materials:
    mesh, geometry = operator.mesh, operator.geometry
    values = cell_values(operator.diffusion.expression, mesh)
    levels = np.log(values if values.ndim == 1 else geometry.volumes / geometry.measures)[:, None]
    if values.ndim > 1 and operator.dim == 3:
        # Across a unit vector t, the determinant is det(A) t . A^-1 t.
        edges = cell_values(ufl.Jacobian(mesh), mesh) @ edge_vectors(3).T
        along = np.sum(edges * np.linalg.solve(values, edges), axis=1) / np.sum(edges**2, axis=1)
        levels = levels + np.log(along) / 2
    levels, extremes = np.broadcast_to(levels, ridges.shape), []
    for sign in (1, -1):
        highest = np.full(len(operator.dirichlet_points), -np.inf)
        np.maximum.at(highest, ridges, sign * levels)
        extremes.append(sign * internals.share(mesh.topology_dm, highest, MPI.MAX)[ridges])
    return _Materials(levels, *extremes)


def _at_junctions(
    operator: EllipticOperator, closure: np.ndarray, materials: _Materials, below: float
) -> np.ndarray:
    """Return ``exponents[cell, ridge]`` where materials meet, if they may be ``below`` some value.

    All others are 1. A Robin side counts as a natural one, and if firm as a Dirichlet one too.
    """
    mesh, (ridges, sides) = operator.mesh, _ridges(closure, operator.dim)
    levels, highest, lowest = materials
    names, exponents = internals.global_points(mesh), np.ones(ridges.shape)
    for held in _conditions(operator, closure):
        # By Rayleigh's quotient, a contrast divides the exponent by its root at most.
        least = np.minimum(_on_boundary(operator, closure, held), 1) * np.exp(
            (lowest - highest) / 2
        )
        cells, slots = where = np.nonzero((least < below) & (highest - lowest >= np.log(JUMP)))
        facets = np.take_along_axis(cell_facets(mesh)[cells], sides[slots], axis=1)
        angles = operator.geometry.angles(cells, sides)[np.arange(len(cells)), slots]
        diffusions = np.exp(np.maximum(levels[where] - highest[where], -300))
        sectors = Sectors(names[ridges[where]], names[facets], held[facets], angles, diffusions)
        exponents[where] = np.minimum(exponents[where], fan_exponents(operator.comm, sectors))
    return exponents


def find_corners(operator: EllipticOperator) -> Corners:
    """Return the singularities at corners and edges.

    An inner angle omega, measured in the metric of the diffusion, gives pi / omega, or half of that
    between a Dirichlet side and a natural one. Where materials meet, their fan gives the exponent.
    """
    contacts, comm = np.ones(operator.mesh.cell_set.size), operator.comm
    if operator.dim == 1:
        return Corners(1.0, contacts)
    closure = internals.cell_closure(operator.mesh)[: len(contacts)]
    exponent = min(
        smallest(comm, _on_boundary(operator, closure, _held_points(operator, closure))), 1
    )
    if _has_jumps(operator):
        materials = _materials(operator, _ridges(closure, operator.dim)[0])
        exponents = _at_junctions(operator, closure, materials, CRACK)
        exponent = min(exponent, smallest(comm, exponents), CRACK)
        softer = np.exp((materials.highest + materials.lowest) / 2 - materials.levels)
        contacts = np.where(exponents < 0.999 * LEAST_EXPONENT, softer, 1).min(axis=1, initial=1)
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
    for held in _conditions(operator, closure):
        found = _on_boundary(operator, closure, held)
        whole = np.isclose(found, np.round(found), rtol=0, atol=STRAIGHT)
        exponents = np.minimum(exponents, np.where(whole, np.inf, found))
    if _has_jumps(operator):
        materials = _materials(operator, ridges)
        found = _at_junctions(operator, closure, materials, 1)
        bent = (found < 1 - STRAIGHT) | boundary_flags(mesh, ["on_boundary"])[ridges]
        bent &= materials.highest - materials.lowest >= np.log(JUMP)
        exponents = np.minimum(exponents, np.where(bent, np.minimum(found, CRACK), np.inf))
    # A ridge has the vertices that neither of its facets lies opposite to.
    lying = (np.arange(dim + 1)[:, None, None] != sides).all(axis=2)
    return at_vertices(mesh, np.where(lying, exponents[:, None], np.inf).min(axis=2), np.minimum)
