"""Making a bound tighter, by a higher degree or by grading a copy of the mesh.

These choices decide what a bound costs and how sharp it is, but never whether it holds.
"""

from collections.abc import Callable
from math import ceil, comb, log
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError, Function, MeshGeometry

from ..data.fields import Field
from ..meshes import lagrange, reference
from ..meshes.cells import at_vertices, broken_function, cell_count
from ..meshes.refinement import can_refine, refine_mesh
from ..meshes.transfer import Evaluator
from ..powers.norms import Norm
from ..problem.problem import FractionalProblem, on_refined_mesh
from ..problem.state import current_state
from ..support.parallel import anywhere, highest_threshold, largest, memory_per_rank, total
from .certificate import Distance, distance
from .medium import Medium
from .spaces import Spaces
from .theorem import Bound

#: The share of the remainder that is wanted which may go to rough solves and to the scheme.
SLACK = 0.1
#: The highest degree, by dimension, unless the user's own calls for more.
MOST_DEGREE = {1: 12, 2: 8, 3: 5}
#: About how many times a further degree lowers the remainder, at boundary layers.
GAIN = 4.0
#: An attempt aims at this share of the remainder that is wanted, so as not to miss it narrowly.
AIM = 0.8
#: Beyond this many times its aim, a remainder that is spread is cheaper to lower by the degree.
RISE_FROM = 2.0
#: The cells that are not halved may keep this share of the aim's square, beside a higher degree.
#: Without one they keep all of it, or the second share of the whole if that is far too large.
KEPT, LEAST_KEPT = 0.6, 0.05
#: An error is local if it lies in this share of the cells. It is then graded towards.
LOCAL = 0.05
#: Halving the cells at a crack halves their squared error, and other corners gain more.
MOST_HALVINGS = 12
#: Up to so many unknowns an attempt is cheap, by dimension. Sharpening may go on to some multiple
#: of that, or of the first attempt's unknowns. In 3D a factorisation costs their square.
CHEAP, MOST_GROWTH = {1: 50_000, 2: 60_000, 3: 40_000}, {1: 16, 2: 16, 3: 6}
#: An attempt is in vain if it leaves this share of the remainder. Two of those in a row end it.
IN_VAIN = 0.8
#: The peak bytes for each unknown, by dimension.
BYTES = {1: 1_500, 2: 2_500, 3: 6_000}


class Proof(NamedTuple):
    """The best bounds of a distance.

    Attributes
    ----------
    first, last
        The attempt on the user's own mesh, and the sharpest.
    obstacle
        Why the remainder is larger than was wanted, if it is.
    """

    lower: float
    upper: float
    first: Distance
    last: Distance
    obstacle: str | None


def unknowns(dim: int, cells: float, degree: int) -> float:
    """Return about how many unknowns the hybridised dual problem has."""
    return cells * (comb(degree - 1 + dim, dim) + (dim + 1) / 2 * comb(degree - 2 + dim, dim - 1))


def most_unknowns(mesh: MeshGeometry) -> float:
    """Return how many of those fit in half of the memory."""
    return memory_per_rank(mesh.comm) / 2 * mesh.comm.size / BYTES[mesh.topological_dimension]


def _graded(mesh: MeshGeometry, frame: np.ndarray | None, excesses: np.ndarray) -> MeshGeometry:
    """Halve the cells whose squared error has an excess over 1, and go on at the worst vertices."""
    dim, comm = mesh.topological_dimension, mesh.comm
    worst = largest(comm, excesses)
    sums = at_vertices(mesh, excesses[:, None].repeat(dim + 1, axis=1), np.add)
    peaks = (sums >= 0.8 * sums.max(axis=1, keepdims=True)) & (excesses**2 > worst)[:, None]
    hats = at_vertices(mesh, 1.0 * peaks, np.maximum)
    nodal = hats @ reference.embedding(lagrange.element(dim, 1), 1).T
    on_peaks = Evaluator(broken_function(mesh, nodal, 1))
    mesh = refine_mesh(mesh, excesses >= 1, frame=frame)
    most = 2 * cell_count(mesh) + 1000
    for _ in range(min(int(log(worst, 2)), MOST_HALVINGS) - 1):
        corners = lagrange.cell_nodes(mesh, 1)
        points = corners + 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
        values = on_peaks(points.reshape(-1, dim))[0].reshape(-1, dim + 1)
        marked = values.max(axis=1) > 1 - 2e-3
        # Nothing is gained once rounding blurs the cells.
        marked &= np.ptp(corners, axis=1).max(axis=1) > 1e-9 * abs(corners).max(axis=(1, 2))
        if cell_count(mesh) > most or not anywhere(comm, marked):
            break
        mesh = refine_mesh(mesh, marked, frame=frame)
    return mesh


def _next(
    medium: Medium, remainder: Bound, wanted: float, degree: int, top: int
) -> tuple[MeshGeometry, int]:
    """Return a mesh and a degree on which the remainder should be as ``wanted``."""
    mesh, comm, parts = medium.mesh, medium.comm, remainder.parts
    # In these units, the cells' squared errors are to sum to less than 1.
    squares = parts * remainder.value / (AIM * wanted) ** 2
    count = cell_count(mesh)
    least = highest_threshold(comm, squares, np.ones(len(squares)), max(LOCAL * count, 2))
    spread = total(comm, squares[squares < least * (1 - 1e-3)])
    rough = np.any([medium.diffusion.rough, medium.reaction.rough], axis=0)
    rise = 0
    if spread > RISE_FROM**2 and total(comm, parts[rough]) < remainder.value / 2:
        rise = min(ceil(log(spread / KEPT) / log(GAIN**2)), top - degree, 2)
    if not can_refine(mesh):
        return mesh, min(degree + max(rise, 1), top)
    rest = KEPT * GAIN ** (2 * rise) if rise else np.clip(spread, KEPT, 1)
    if not rise and spread > RISE_FROM**2:
        rest = max(1, min(spread, LEAST_KEPT * total(comm, squares)))
    if (needed := total(comm, squares) - rest) <= 0:
        return mesh, degree + rise
    level = highest_threshold(comm, squares, squares, needed) * (1 - 1e-3)
    # A higher degree gains little at a corner, so the deepest grading is measured without it.
    excesses = np.where(
        squares >= level, np.maximum(squares / max(level / GAIN ** (2 * rise), 0.03), 1), 0
    )
    return _graded(mesh, medium.operator.geometry.frame, excesses), degree + rise


def has_strong_layers(dim: int, norm: Norm) -> bool:
    """Return whether most of the error may lie in layers, which one degree more bounds loosely."""
    return dim < 3 and norm.power < 0.5 and not norm.sigma


def _first_degree(medium: Medium, norm: Norm) -> int:
    """Return two degrees more than the user's where that is cheap or needed, and else one."""
    operator = medium.operator
    cheap = (
        unknowns(operator.dim, cell_count(medium.mesh), operator.degree + 2) <= CHEAP[operator.dim]
    )
    return operator.degree + 1 + (cheap or has_strong_layers(operator.dim, norm))


def prove(
    problem: FractionalProblem,
    u: Function,
    norm: Norm,
    wanted: Callable[[Distance], float],
    expected: float,
) -> Proof:
    """Bound the error of ``u``, until the remainder is as ``wanted``: about ``expected``."""
    state = current_state(problem.statement)
    medium, dim, given = Medium(state), state.operator.dim, u
    degree, top = _first_degree(medium, norm), max(MOST_DEGREE[dim], state.operator.degree + 2)
    size = unknowns(dim, cell_count(medium.mesh), degree)
    limit = min(MOST_GROWTH[dim] * max(size, CHEAP[dim]), most_unknowns(medium.mesh))
    found: list[Distance] = []
    while True:
        try:
            with Spaces(medium, degree) as spaces:
                found.append(distance(spaces, state.field, given, norm, SLACK * expected))
        except ConvergenceError:
            if not found:
                raise
            obstacle: str | None = "its finer problems are singular in double precision"
            break
        last, values = found[-1], [attempt.remainder.value for attempt in found]
        aim, obstacle = wanted(last), None
        if last.remainder.value <= aim:
            break
        aim = max(aim, last.remainder.value / 100)
        if len(values) > 2 and values[-1] > IN_VAIN**2 * values[-3]:
            obstacle = (
                "finer problems have stopped lowering it, as they do at the level of rounding"
            )
            break
        caused = total(medium.comm, last.remainder.parts)
        expected, hasty = min(expected, aim), expected > 4 * aim or caused < aim / 2
        if hasty:  # the solves may have been too rough to tell
            continue
        mesh, degree = _next(medium, last.remainder, aim, degree, top)
        if unknowns(dim, cell_count(mesh), degree) > limit:
            obstacle = f"a sharper one would take more than {limit:.2g} unknowns"
            break
        if mesh is not medium.mesh:
            problem = on_refined_mesh(problem, mesh)
            state = current_state(problem.statement)
            medium, given = Medium(state), Field("u", u, problem.V, nested={u}).expression
    best = min(found, key=lambda attempt: attempt.upper)
    return Proof(max(attempt.lower for attempt in found), best.upper, found[0], best, obstacle)
