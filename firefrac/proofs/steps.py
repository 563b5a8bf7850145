"""The mesh and the degree of each attempt at a bound.

At a corner or in a layer, a halving of the cells divides their error by 2^alpha, whatever the
degree. So those are graded geometrically, in one cut. All other error falls by ``GAIN`` with a
further degree or a halving, of which the cheapest mix is taken.
"""

from collections.abc import Iterator
from itertools import product
from math import comb
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function, MeshGeometry
from mpi4py import MPI

from ..data.elliptic import EllipticOperator
from ..estimators.corners import vertex_exponents
from ..estimators.singular import find_singular
from ..meshes import reference
from ..meshes.cells import cell_count, cell_function, nodal_values
from ..meshes.grading import Graded, graded, room
from ..meshes.lagrange import cell_nodes
from ..meshes.refinement import can_refine, refine_mesh
from ..meshes.transfer import Evaluator
from ..powers.norms import Norm
from ..problem.state import MeshState
from ..support.parallel import anywhere, highest_threshold, memory_per_rank, total
from .medium import Medium
from .theorem import Bound

#: The highest degree, by dimension, unless the user's own calls for more.
MOST_DEGREE = {1: 12, 2: 8, 3: 5}
#: How many times a further degree or a halving lowers the error where u is smooth, at the least.
GAIN = 4.0
#: Where a coefficient jumps within the cells, a halving gains this, and a degree nothing.
ROUGH_GAIN = 2**0.5
#: A step adds at most so many degrees, and so many halvings, since those gains are guesses.
MOST_RISE, MOST_TIMES = 2, 4
#: So many unknowns take less time than compiling for another degree does.
FREE = 20_000
#: A step aims at this share of the remainder that is wanted, so as not to miss it narrowly.
AIM = 0.8
#: The share of that which is left to the graded cells, since a further level of them is cheap.
GRADED_SHARE = 0.3
#: About the share of its energy norm that a cell at a crack misses, at the degree 3.
CORNER_SHARE = 0.2
#: Up to so many unknowns an attempt is cheap, by dimension. Sharpening may go on to some multiple
#: of that, or of the first attempt's unknowns. In 3D a factorisation costs their square.
CHEAP, MOST_GROWTH = {1: 50_000, 2: 60_000, 3: 40_000}, {1: 16, 2: 16, 3: 12}
#: The peak bytes for each unknown, by dimension.
BYTES = {1: 1_500, 2: 2_500, 3: 6_000}


def unknowns(dim: int, cells: float, degree: int) -> float:
    """Return about how many potentials and traces the dual problem has."""
    return cells * (comb(degree - 1 + dim, dim) + (dim + 1) / 2 * comb(degree - 2 + dim, dim - 1))


def most_unknowns(mesh: MeshGeometry) -> float:
    """Return how many of those fit in half of the memory."""
    return memory_per_rank(mesh.comm) / 2 * mesh.comm.size / BYTES[mesh.topological_dimension]


def first_degree(operator: EllipticOperator) -> tuple[int, float]:
    """Return the first attempt's degree, and the most unknowns of any.

    Two degrees more than the user's give a bound so much sharper that its mesh can be coarser. In
    3D that outweighs their cost on small meshes only.
    """
    dim, cells, degree = operator.dim, cell_count(operator.mesh), operator.degree + 2
    degree -= dim == 3 and unknowns(dim, cells, degree) > CHEAP[dim]
    limit = MOST_GROWTH[dim] * max(unknowns(dim, cells, degree), CHEAP[dim])
    return degree, min(limit, most_unknowns(operator.mesh))


def _gradable(state: MeshState, alphas: np.ndarray, degree: int, layer: float) -> np.ndarray:
    """Return ``alphas[cell, vertex]`` where grading serves, and infinity elsewhere."""
    alphas = np.where(alphas < degree * can_refine(state.operator.mesh), alphas, np.inf)
    # No cut separates two vertices of one kind. That is right along an edge or a facet only.
    corners = (alphas == alphas.min(axis=1, keepdims=True)) & (alphas < layer)
    alphas[(corners.sum(axis=1) >= state.operator.dim) | np.isfinite(alphas).all(axis=1)] = np.inf
    return alphas


def _halvings(comm: MPI.Comm, squares: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """Return ``halvings[cell, vertex]`` that cut the singular cells' squares to a common level."""
    singular, level = squares[np.isfinite(alphas).any(axis=1)], GRADED_SHARE**2
    while total(comm, np.minimum(singular, level)) > GRADED_SHARE**2:
        level /= 2
    halvings = np.ceil(np.log2(np.maximum(squares / level, 1))[:, None] / (2 * alphas))
    return halvings + (halvings == 1)  # since one would cut nothing


def first_grading(
    state: MeshState, u: Function, norm: Norm, degree: int, expected: float
) -> Graded | None:
    """Grade towards the corners, until those should leave less than the ``expected`` remainder.

    A cell at a corner misses about CORNER_SHARE |sin(pi alpha)| of the energy of u there.
    """
    operator, geometry, dim = state.operator, state.operator.geometry, state.operator.dim
    alphas = _gradable(state, vertex_exponents(operator), degree, np.inf)
    values = nodal_values(u) @ reference.tabulate(u.ufl_element(), reference.vertices(dim)).T
    slopes = values[:, 1:] - values[:, :1]
    energies = geometry.volumes * abs(np.einsum("ci,cij,cj->c", slopes, geometry.metrics, slopes))
    shares = CORNER_SHARE * np.sin(np.pi * alphas.min(axis=1, initial=degree))
    squares = shares**2 * energies * state.bound.sharp() ** (norm.sigma - 1)
    halvings = _halvings(operator.comm, squares / (expected**2 or np.inf), alphas)
    added = dim * total(operator.comm, halvings.max(axis=1))
    most = max(cell_count(operator.mesh), CHEAP[dim] / unknowns(dim, 1, degree))
    return graded(
        operator.mesh, halvings * min(most / (added or 1), 1)
    )  # at twice the cost at most


class _Option(NamedTuple):
    """A degree, and cells to halve some times, with their unknowns and the squared error left."""

    degree: int
    marked: np.ndarray
    times: int
    unknowns: float
    left: float


def _options(medium: Medium, squares: np.ndarray, degree: int, cells: float) -> Iterator[_Option]:
    """Yield ways to take the squares' sum to 1, or near it, each with the fewest marked cells."""
    comm, dim, refinable = medium.comm, medium.operator.dim, can_refine(medium.mesh)
    top = min(max(MOST_DEGREE[dim], medium.operator.degree + 2), degree + MOST_RISE)
    rough = medium.diffusion.rough | medium.reaction.rough
    for higher, times in product(range(degree, top + 1), range(1, MOST_TIMES + 1)):
        kept = np.where(rough, squares, squares / GAIN ** (2 * (higher - degree)))
        gains = kept * (1 - np.where(rough, ROUGH_GAIN, GAIN) ** (-2.0 * times))
        whole, marked = total(comm, kept), np.zeros(len(gains), dtype=bool)
        needed = min(whole - 1, total(comm, gains) * (1 - GAIN ** (-2 * times)))
        if needed > 0 and refinable:
            # Cells that are alike but for rounding are treated alike, on any number of ranks.
            marked = gains >= highest_threshold(comm, gains, gains, needed) * (1 - 1e-3)
        size = unknowns(dim, cells + 2 ** (dim * times) * total(comm, marked), higher)
        yield _Option(higher, marked, times, size, whole - total(comm, gains[marked]))


def _halved(mesh: MeshGeometry, marked: np.ndarray, times: int, frame: Any) -> MeshGeometry:
    """Halve some cells, and then their parts."""
    finer = refine_mesh(mesh, marked, frame=frame)
    if times == 1:
        return finer
    inside = Evaluator(cell_function(mesh, 1.0 * marked))(cell_nodes(finer, 1).mean(axis=1))[0]
    return _halved(finer, inside[:, 0] > 0.5, times - 1, frame)


def next_step(
    state: MeshState,
    medium: Medium,
    norm: Norm,
    degree: int,
    remainder: Bound,
    aim: float,
    limit: float,
) -> tuple[MeshGeometry, int] | str:
    """Return a mesh and a degree on which a remainder should fall to its ``aim``, or towards it.

    Return the obstacle instead if there is one, such as a ``limit`` of the unknowns.
    """
    operator, mesh, layer = state.operator, medium.mesh, 2 * norm.power + 0.5
    # In these units, the cells' squared errors are to sum to 1.
    squares = remainder.parts * remainder.value / (AIM * aim) ** 2
    blurred = room(mesh) < 2
    if total(operator.comm, squares[blurred]) > total(operator.comm, squares) / 2:
        return "it is due to cells that double precision cannot halve again"
    squares[blurred] = 0
    touching = find_singular(state, norm.power, norm.order(degree), aim).touching
    alphas = np.minimum(vertex_exponents(operator), np.where(touching, layer, np.inf))
    halvings = _halvings(operator.comm, squares, _gradable(state, alphas, degree, layer))
    if cut := graded(mesh, halvings):  # whose new cells are smooth, but close to the singularity
        mesh, squares = cut.mesh, np.where(halvings.any(axis=1), squares / GAIN**2, squares)
    best = min(  # of equals, the first has the lowest degree
        _options(medium, squares, degree, cell_count(mesh)),
        key=lambda x: (x.unknowns > limit, max(x.unknowns, FREE) * max(x.left, 1)),
    )
    if best.unknowns <= limit and anywhere(operator.comm, best.marked):
        marked = cut.inherited(best.marked) > 0 if cut else best.marked
        mesh = _halved(mesh, marked, best.times, operator.geometry.frame)
    if max(best.unknowns, unknowns(operator.dim, cell_count(mesh), best.degree)) > limit:
        return f"a sharper one would take more than {limit:.2g} unknowns"
    return mesh, best.degree
