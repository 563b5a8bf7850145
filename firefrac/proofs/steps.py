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
from ..meshes import reference
from ..meshes.cells import at_vertices, cell_count, cell_function, nodal_values
from ..meshes.grading import Graded, graded, room, spread
from ..meshes.lagrange import cell_nodes
from ..meshes.refinement import can_refine, refine_mesh
from ..meshes.transfer import Evaluator
from ..powers.norms import Norm
from ..problem.state import MeshState
from ..regularity.corners import vertex_exponents
from ..regularity.singular import find_singular
from ..support.parallel import anywhere, highest_threshold, memory_per_rank, total
from .certificate import Distance
from .fluxes import MOST_ASPECT, needs_complete
from .medium import Medium

#: The highest degree, by dimension, unless the user's own calls for more.
MOST_DEGREE = {1: 12, 2: 8, 3: 5}
#: How many times a further degree or a halving lowers the error where u is smooth, at the least.
GAIN = 4.0
#: Where data or a coefficient jumps within the cells, a halving gains this, and a degree nothing.
ROUGH_GAIN = 2**0.5
#: A step adds at most so many degrees, and so many halvings, since those gains are guesses.
MOST_RISE, MOST_TIMES = 2, 4
#: Halving a cell adds this many times its own parts, since its neighbours must conform.
CLOSURE = 1.5
#: So many unknowns take less time than compiling for another degree does.
FREE = 20_000
#: A step aims at this share of the remainder that is wanted, so as not to miss it narrowly.
AIM = 0.8
#: The share of that which is left to the graded cells, since a further level of them is cheap.
GRADED_SHARE = 0.3
#: The halvings from one level of a cut to the next, and its largest aspect ratio, by dimension.
#: In 3D levels are dear, and so is BDM.
CUT = {1: (1, np.inf), 2: (1, np.inf), 3: (2, MOST_ASPECT / 8)}
#: About the share of its energy norm that a cell at a crack misses, at the degree 3.
CORNER_SHARE = 0.2
#: Up to so many unknowns an attempt takes a second or two, and up to the second number a minute.
CHEAP, DEAR = {1: 50_000, 2: 60_000, 3: 40_000}, {1: 1_000_000, 2: 1_000_000, 3: 500_000}
#: Beyond that, sharpening may go on to this multiple of the first attempt's unknowns, which takes
#: about ten times as long. In 3D a factorisation costs their square.
MOST_GROWTH = {1: 10, 2: 8, 3: 3}
#: A mesh that has been made may exceed the limit by this factor, since its size was only foretold.
OVERRUN = 1.25
#: The peak bytes for each unknown, by dimension, up to the degree 3.
BYTES = {1: 1_500, 2: 2_500, 3: 6_000}


class Step(NamedTuple):
    """Where to make an attempt, and whether with complete fluxes."""

    mesh: MeshGeometry
    degree: int
    complete: bool


def unknowns(dim: int, cells: float, degree: int, complete: bool = False) -> float:
    """Return about how many potentials and traces the dual problem has, weighted by their cost.

    In 3D, factorising n unknowns with m on each facet takes a time like n^2 m. So beyond the m of
    RT_3, for which the limits are stated, they count by the root of m. Memory grows about alike.
    """
    traces = comb(degree + complete - 2 + dim, dim - 1)
    weight = max(traces / comb(4, 2), 1) ** 0.5 if dim == 3 else 1
    return weight * cells * (comb(degree - 1 + dim, dim) + (dim + 1) / 2 * traces)


def _size(step: Step) -> float:
    dim = step.mesh.topological_dimension
    return unknowns(dim, cell_count(step.mesh), step.degree, step.complete)


def most_unknowns(mesh: MeshGeometry, degree: int) -> float:
    """Return how many of those fit in half of the memory.

    Each has a row in its cell's dense matrices, which grows with the degree. In 3D
    :func:`unknowns` has weighed them for that.
    """
    dim = mesh.topological_dimension
    rows = max(unknowns(dim, 1, degree) / unknowns(dim, 1, 3), 1) if dim < 3 else 1
    return memory_per_rank(mesh.comm) / 2 * mesh.comm.size / (BYTES[dim] * rows)


def first_degree(operator: EllipticOperator) -> tuple[int, float]:
    """Return the first attempt's degree, and the most unknowns that any is worth.

    Two degrees more than the user's give a bound so much sharper that its mesh can be coarser. In
    3D that outweighs their cost on small meshes only.
    """
    dim, cells, degree = operator.dim, cell_count(operator.mesh), operator.degree + 2
    degree -= dim == 3 and unknowns(dim, cells, degree) > CHEAP[dim]
    return degree, max(MOST_GROWTH[dim] * unknowns(dim, cells, degree), DEAR[dim])


def _gradable(mesh: MeshGeometry, alphas: np.ndarray, degree: int, layer: float) -> np.ndarray:
    """Return ``alphas[cell, vertex]`` where grading serves, and infinity elsewhere."""
    alphas = np.where(alphas < degree * can_refine(mesh), alphas, np.inf)
    # No cut separates two vertices of one kind. That is right along an edge or a facet only.
    corners = alphas < min(layer, degree)
    crowded = corners & (corners.sum(axis=1, keepdims=True) > 1) & (mesh.topological_dimension == 2)
    alphas[at_vertices(mesh, 1.0 * crowded, np.maximum) > 0] = np.inf
    stride, most_aspect = CUT[mesh.topological_dimension]
    alphas[np.isfinite(alphas).all(axis=1) | (room(mesh, most_aspect) < 2 * stride)] = np.inf
    return alphas


def _halvings(comm: MPI.Comm, squares: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """Return ``halvings[cell, vertex]`` that cut the singular cells' squares to a common level."""
    singular, level = squares[np.isfinite(alphas).any(axis=1)], GRADED_SHARE**2
    while total(comm, np.minimum(singular, level)) > GRADED_SHARE**2:
        level /= 2
    halvings = np.ceil(np.log2(np.maximum(squares / level, 1))[:, None] / (2 * alphas))
    return np.where(halvings > 0, np.maximum(halvings, 2 * CUT[alphas.shape[1] - 1][0]), 0)


def _added(halvings: np.ndarray) -> np.ndarray:
    """Return about how many cells a cut adds to each."""
    dim = halvings.shape[1] - 1
    return (dim + (dim == 3)) * halvings.max(axis=1) / CUT[dim][0]


def first_grading(
    state: MeshState, u: Function, norm: Norm, degree: int, expected: float
) -> Graded | None:
    """Grade towards the corners, until those should leave less than the ``expected`` remainder.

    A cell at a corner misses about CORNER_SHARE |sin(pi alpha)| of the energy of u there.
    """
    operator, geometry, dim = state.operator, state.operator.geometry, state.operator.dim
    alphas = _gradable(operator.mesh, vertex_exponents(operator), degree, np.inf)
    if not anywhere(operator.comm, np.isfinite(alphas)):
        return None
    values = nodal_values(u) @ reference.tabulate(u.ufl_element(), reference.vertices(dim)).T
    slopes = values[:, 1:] - values[:, :1]
    energies = geometry.volumes * abs(np.einsum("ci,cij,cj->c", slopes, geometry.metrics, slopes))
    shares = CORNER_SHARE * np.sin(np.pi * alphas.min(axis=1, initial=degree))
    squares = shares**2 * energies * state.bound.sharp() ** (norm.sigma - 1)
    halvings = _halvings(operator.comm, squares / (expected**2 or np.inf), alphas)
    # The cut at most doubles the cost.
    most = max(cell_count(operator.mesh), CHEAP[dim] / unknowns(dim, 1, degree))
    share = most / max(total(operator.comm, _added(halvings)), most)
    return graded(operator.mesh, spread(operator.mesh, np.floor(share * halvings)), *CUT[dim])


class _Option(NamedTuple):
    """A degree, and cells to halve some times, with their unknowns and the squared error left."""

    degree: int
    marked: np.ndarray
    times: int
    unknowns: float
    left: float


def _options(
    medium: Medium, squares: np.ndarray, rough: np.ndarray, last: Step, cells: np.ndarray
) -> Iterator[_Option]:
    """Yield ways to take the squares' sum to 1, or near it, each with the fewest marked cells.

    Each owned cell stands for so many ``cells``.
    """
    comm, dim, refinable = medium.comm, medium.operator.dim, can_refine(medium.mesh)
    degree = last.degree
    top = min(max(MOST_DEGREE[dim], medium.operator.degree + 2), degree + MOST_RISE)
    for higher, times in product(range(degree, top + 1), range(1, MOST_TIMES + 1)):
        kept = np.where(rough, squares, squares / GAIN ** (2 * (higher - degree)))
        gains = kept * (1 - np.where(rough, ROUGH_GAIN, GAIN) ** (-2.0 * times))
        whole, marked = total(comm, kept), np.zeros(len(gains), dtype=bool)
        needed = min(whole - 1, total(comm, gains) * (1 - GAIN ** (-2 * times)))
        if needed > 0 and refinable:
            # Cells that are alike but for rounding are treated alike, on any number of ranks.
            marked = gains >= highest_threshold(comm, gains, gains, needed) * (1 - 1e-3)
        count = total(comm, cells * (1 + CLOSURE * 2 ** (dim * times) * marked))
        size = unknowns(dim, count, higher, last.complete)
        yield _Option(higher, marked, times, size, whole - total(comm, gains[marked]))


def _halved(mesh: MeshGeometry, marked: np.ndarray, times: int, frame: Any) -> MeshGeometry:
    """Halve some cells, and then their parts."""
    finer = refine_mesh(mesh, marked, frame=frame)
    if times == 1:
        return finer
    inside = Evaluator(cell_function(mesh, 1.0 * marked))(cell_nodes(finer, 1).mean(axis=1))[0]
    return _halved(finer, inside[:, 0] > 0.5, times - 1, frame)


def _refined(mesh: MeshGeometry, halvings: np.ndarray, option: _Option, frame: Any) -> MeshGeometry:
    """Grade a mesh by ``halvings[cell, vertex]``, and then halve the cells that an option marks."""
    marked = option.marked
    if cut := graded(mesh, halvings, *CUT[mesh.topological_dimension]):
        mesh, marked = cut.mesh, cut.inherited(marked) > 0
    return _halved(mesh, marked, option.times, frame) if anywhere(mesh.comm, marked) else mesh


def next_step(
    state: MeshState,
    medium: Medium,
    norm: Norm,
    last: Step,
    found: Distance,
    aim: float,
    limit: float,
) -> Step | str:
    """Return a mesh and a degree on which a remainder should fall to its ``aim``, or towards it.

    Return the obstacle instead if there is one, such as a ``limit`` of the unknowns.
    """
    operator, mesh, layer = state.operator, medium.mesh, 2 * norm.power + 0.5
    remainder, degree = found.remainder, last.degree
    if not last.complete and needs_complete(operator.geometry, remainder.parts):
        step = last._replace(complete=True)
        if _size(step) <= OVERRUN * min(limit, most_unknowns(mesh, degree)):
            return step
    comm, parts, blurred = operator.comm, remainder.parts, room(mesh) < 2
    if total(comm, parts[blurred]) > total(comm, parts) / 2:
        return "it is due to cells that double precision cannot halve again"
    touching = find_singular(state, norm.power, norm.order(degree), aim).touching
    alphas = np.minimum(vertex_exponents(operator), np.where(touching, layer, np.inf))
    alphas = _gradable(mesh, alphas, degree, layer)
    excess = 1.0  # of a mesh's unknowns over those that were foretold
    while True:
        # In these units, the cells' squared errors are to sum to 1.
        squares = parts * ~blurred * remainder.value / (AIM * aim) ** 2
        halvings = _halvings(comm, squares, alphas)
        # The cells that a cut leaves are smooth, but close to the singularity.
        squares = np.where(halvings.any(axis=1), squares / GAIN**2, squares)
        best = min(  # of equals, the first has the lowest degree
            _options(medium, squares, found.rough, last, 1 + _added(halvings)),
            key=lambda x: max(x.unknowns, FREE) * max(x.left, 1),
        )
        most = min(limit, most_unknowns(mesh, best.degree))
        if excess * best.unknowns <= most:
            halvings = np.maximum(halvings, spread(mesh, halvings * (alphas < layer)))
            finer = _refined(mesh, halvings, best, operator.geometry.frame)
            step = Step(finer, best.degree, last.complete)
            if (size := _size(step)) <= OVERRUN * most:
                return step
            excess = size / best.unknowns
        if (aim := aim * 2**0.5) > remainder.value / 2:
            return f"a sharper one would take more than {most:.2g} unknowns"
