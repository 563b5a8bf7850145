"""Moving a ``Function`` to another mesh.

Firedrake's cross-mesh interpolation sends every point to every rank. Here a point goes only to the
ranks whose part of the source mesh might hold it.
"""

from functools import cached_property
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MeshGeometry, TensorFunctionSpace

from ..support.nearest import PointTree
from ..support.parallel import anywhere, largest, smallest, total
from . import lagrange, reference
from .cells import (
    boundary_flags,
    broken_function,
    broken_space,
    cell_count,
    cell_facets,
    cell_function,
    cell_integrals,
    cell_values,
    cell_volume,
    nodal_values,
)
from .placing import has_origins, origins

#: Points located at a time, which bounds the memory.
CHUNK = 200_000
#: How far outside a cell a point may lie, in units of the cell's size. Two meshes of one curved
#: domain do not quite cover each other.
REACH = 0.5
#: A curved mesh's boundary cells may be far thinner than the gap to another mesh of its domain. So
#: it also reaches this share of a facet's width beyond that facet, with the values there.
BEYOND = 0.25
#: A cell whose polynomial misses this share of the function's range, or of what all cells miss, is
#: sampled again, with its edges cut into so many parts, by dimension.
JUMP, JUMP_PARTS = 0.01, {1: 32, 2: 6, 3: 3}
#: What a polynomial misses of a smooth function is up to this many times larger at a vertex than at
#: the points of a quadrature. More than that is a jump which passes outside all of those.
AT_VERTICES = 4.0


class Moved(NamedTuple):
    """A function on another mesh, and DG0 functions of what that hides on each cell.

    Attributes
    ----------
    misfit
        The root mean square of what the projection misses.
    least, most
        The range of the original.
    drift
        About how far the projection's mean is off, where the original has far smaller cells.
    """

    projection: Function
    misfit: Function
    least: Function
    most: Function
    drift: Function


def is_split(function: Function) -> bool:
    """Return whether a function is of a macro element, and so no polynomial on whole cells."""
    return (
        function.ufl_element().family() != "Real"
        and function.function_space().finat_element.complex.is_macrocell()
    )


def _broken_copy(function: Function) -> tuple[Function, Any]:
    """Return a function in a discontinuous space that holds it, and that space's scalar element."""
    mesh, element = function.function_space().mesh(), function.ufl_element()
    scalar = broken_space(mesh, element.embedded_superdegree).ufl_element()
    if is_split(function):
        variant = None
        for name in (element.variant() or "").split(","):
            variant = name if name.lower().startswith(("iso", "alfeld", "powell")) else variant
        if variant is None:
            raise NotImplementedError(
                f"A Function of the macro element {element.family()} cannot be data: "
                "interpolate it into a Lagrange space."
            )
        scalar = scalar.reconstruct(variant=variant)
    shape = function.ufl_shape
    space = TensorFunctionSpace(mesh, scalar, shape=shape) if shape else FunctionSpace(mesh, scalar)
    return Function(space).interpolate(function), scalar


def has_misfit(moved: Moved) -> bool:
    """Return whether a projection misses more than rounding."""
    comm = moved.misfit.comm
    size = max(largest(comm, abs(end.dat.data_ro)) for end in (moved.least, moved.most))
    return largest(comm, moved.misfit.dat.data_ro) > 1e-11 * size


class Evaluator:
    """Evaluates a function at points that any rank may ask for.

    With ``by_origin``, a point is looked for among the origins of the function's cells. Its row may
    go on with where it has moved to, and the polynomial of its cell is then continued to there.
    """

    def __init__(self, function: Function, by_origin: bool = False) -> None:
        self.home = self.mesh = mesh = function.function_space().mesh()
        if by_origin and has_origins(mesh):
            self.mesh = mesh = lagrange.mesh_with_nodes(mesh, origins(mesh), 1, broken=True)
        self._nodes = nodal_values(self.home.coordinates, ghosts=True)
        broken, self.element = _broken_copy(function)
        values = nodal_values(broken, ghosts=True)
        self.width = int(np.prod(function.ufl_shape))
        self.values = values.reshape(*values.shape[:2], self.width)
        self.least = np.array([smallest(mesh.comm, entry) for entry in self.values.T])
        self.most = np.array([largest(mesh.comm, entry) for entry in self.values.T])
        corners = nodal_values(mesh.coordinates)
        margin = REACH * np.max(np.ptp(corners, axis=1), initial=0)
        low, high = corners.min((0, 1), initial=np.inf), corners.max((0, 1), initial=-np.inf)
        self.boxes = mesh.comm.allgather((low - margin, high + margin))
        self._rim: tuple[np.ndarray, ...] | None = None
        if not by_origin and has_origins(mesh) and mesh.ufl_cell().is_simplex:
            outer = boundary_flags(mesh, ["on_boundary"])[cell_facets(mesh)[: len(corners)]]
            self._rim = np.nonzero(outer) if outer.any() else None

    @cached_property
    def _rim_samples(self) -> tuple[PointTree, np.ndarray, np.ndarray]:
        """A tree of points on the boundary, and the values and the widths there."""
        assert self._rim is not None
        (cells, facets), dim = self._rim, self.mesh.topological_dimension
        points = np.vstack([reference.lattice(side, 8) for side in reference.facet_corners(dim)])
        placement, basis = (
            reference.tabulate(element, points).reshape(dim + 1, len(points) // (dim + 1), -1)
            for element in (lagrange.coordinate_element(self.mesh), self.element)
        )
        places, values = placement[facets] @ self._nodes[cells], basis[facets] @ self.values[cells]
        widths = np.linalg.norm(np.ptp(places, axis=1), axis=1).repeat(places.shape[1])
        return PointTree(places.reshape(len(widths), -1)), values.reshape(len(widths), -1), widths

    def _local(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values from this rank's cells, and the distances to those cells."""
        count, dim = self.mesh.geometric_dimension, self.mesh.topological_dimension
        cells, local, distances = self.mesh.locate_cells_ref_coords_and_dists(points[:, :count])
        found = cells >= 0
        values = np.zeros((len(points), self.width))
        if found.any():
            local = local[found, :dim]
            if points.shape[1] > count:
                local = self._continued(cells[found], local, points[found, count:])
            basis = reference.tabulate(self.element, local)
            values[found] = np.einsum("pn,pnk->pk", basis, self.values[cells[found]])
        distances = np.where(found, distances, np.inf)
        if self._rim is not None and len(lost := np.flatnonzero(~(distances <= REACH))):
            tree, known, widths = self._rim_samples
            lengths, nearest = (x[:, 0] for x in tree.nearest(points[lost]))
            shares = lengths / np.maximum(BEYOND * widths[nearest], 1e-300)
            # Any cell that holds the point, on another rank, is to come first.
            values[lost], distances[lost] = known[nearest], REACH * (0.9 + 0.1 * shares)
        return values, distances

    def _continued(self, cells: np.ndarray, local: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return the reference points nearest to some places, within a cell's width of others."""
        element, nodes = lagrange.coordinate_element(self.home), self._nodes[cells]
        nodes, places, found = nodes - nodes[:, :1], places - nodes[:, 0], local
        for _ in range(1 if element.degree() == 1 else 3):
            misses = places - np.einsum("pn,png->pg", reference.tabulate(element, found), nodes)
            slopes = np.einsum("kpn,png->pgk", reference.tabulate_gradients(element, found), nodes)
            planes, squares = np.linalg.qr(slopes)
            steps = np.linalg.solve(squares, planes.swapaxes(1, 2) @ misses[..., None])[..., 0]
            steps += found - local
            found = local + steps / np.maximum(abs(steps).max(axis=1, keepdims=True), 1)
        return found

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the values at this rank's points, and whether all were found."""
        values, distances = self.nearest(points)
        return values, bool(np.all(distances <= REACH))

    def nearest(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at this rank's points, and how far outside their cells they lie."""
        comm, sought = self.mesh.comm, points[:, : self.mesh.geometric_dimension]
        asked = [
            np.flatnonzero(np.all((sought >= low) & (sought <= high), axis=1))
            for low, high in self.boxes
        ]
        questions = comm.alltoall([points[indices] for indices in asked])
        cuts = np.cumsum([len(question) for question in questions])[:-1]
        answers = zip(*(np.split(part, cuts) for part in self._local(np.vstack(questions))))
        values, nearest = np.zeros((len(points), self.width)), np.full(len(points), np.inf)
        for indices, (answer, distances) in zip(asked, comm.alltoall(list(answers))):
            closer = distances < nearest[indices]
            values[indices[closer]], nearest[indices[closer]] = answer[closer], distances[closer]
        return values, nearest


def _limited(nodal: np.ndarray, means: np.ndarray, source: Evaluator, element: Any) -> np.ndarray:
    """Shrink each cell's polynomial towards its mean, until it is within the source's range.

    A polynomial lies between its Bernstein coefficients. A tensor that leaves the range is
    flattened, since a bound on its entries would not keep it definite.
    """
    points, transform = reference.bernstein(element.cell.topological_dimension, element.degree())
    swings = transform @ reference.tabulate(element, points[:, 1:]) @ (nodal - means)
    room = np.maximum(np.where(swings < 0, means - source.least, source.most - means), 0)
    over = abs(swings) > room + 1e-14 * abs(means)
    shares = np.divide((1 - 1e-9) * room, abs(swings), out=np.ones_like(room), where=over)
    shares = shares.min(axis=(1, 2), keepdims=True)
    return means + (shares if source.width == 1 else np.floor(shares)) * (nodal - means)


def _small_cells(
    function: Function, mesh: MeshGeometry, limit: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Find a function's cells with less volume than ``limit`` on another mesh.

    Return the owned cells that hold their centres, and their volumes, centres and values there.
    """
    source, comm = function.function_space().mesh(), mesh.comm
    volumes = cell_integrals(1, ufl.dx(domain=source))
    # If each rank has the whole of the function, one speaks for it.
    small = (volumes < limit) & (source.comm.size > 1 or comm.rank == 0)
    centres = cell_values(ufl.SpatialCoordinate(source), source)[small]
    values = cell_values(function, source)[small].reshape(
        len(centres), int(np.prod(function.ufl_shape))
    )
    count = mesh.cell_set.size
    addresses = cell_function(mesh, np.column_stack([np.full(count, comm.rank), np.arange(count)]))
    found, distances = Evaluator(addresses).nearest(centres)
    ranks, cells = np.rint(found).astype(int).T
    parts = cells, volumes[small], centres, values
    letters = [
        [part[(ranks == rank) & (distances < 1e-9)] for part in parts] for rank in range(comm.size)
    ]
    cells, volumes, centres, values = map(np.concatenate, zip(*comm.alltoall(letters)))
    return cells, volumes, centres, values


def project(
    name: str, function: Function, mesh: MeshGeometry, degree: int, nested: bool, coefficient: bool
) -> Moved:
    """Project a function onto the broken polynomials of a degree on another mesh.

    Parameters
    ----------
    name
        The argument to blame if the function's mesh does not cover ``mesh``.
    function, mesh, degree
        What to project, and where to.
    nested
        Whether ``mesh`` refines the function's. If not, sampling follows the finer of the two.
        If it does, each cell continues the polynomial of the one that it descends from, wherever
        it has moved. A coefficient that might lose its sign that way moves with the cells instead.
    coefficient
        Whether to keep the result within the range of the original, so that it stays positive.
    """
    source, dim = function.function_space().mesh(), mesh.topological_dimension
    element, corners = reference.broken_element(dim, degree), nodal_values(mesh.coordinates)
    descended = nested and has_origins(mesh)
    evaluate, mass = Evaluator(function, descended), reference.mass_matrix(dim, degree)
    firsts = origins(mesh) if descended else corners
    keeps_sign = not coefficient or (evaluate.width == 1 and evaluate.least[0] > 0)
    nodal = np.empty((len(corners), len(mass), evaluate.width))
    misfit, least, most = np.empty((3, len(corners), evaluate.width))

    drift, spacings = np.zeros_like(misfit), np.ones(len(corners))

    def sample(chosen: np.ndarray, parts: int) -> None:
        points, weights = reference.quadrature(
            dim, 2 * degree + (0 if nested and not descended else 2), parts
        )
        basis, spacings[chosen] = reference.tabulate(element, points), 1 / len(points)
        fit = np.linalg.solve(mass, basis.T * weights)
        placement = reference.tabulate(mesh.ufl_coordinate_element().sub_elements[0], points)
        rounds = max(mesh.comm.allgather(len(chosen) * len(points) // CHUNK + 1))
        for cells in np.array_split(chosen, rounds):
            places = (placement @ corners[cells]).reshape(-1, mesh.geometric_dimension)
            if descended:
                first = (reference.barycentric(points) @ firsts[cells]).reshape(places.shape)
                places = np.hstack([first, places]) if degree and keeps_sign else first
            values, covered = evaluate(places)
            least_kept = evaluate.least / 2 if descended and coefficient and keeps_sign else -np.inf
            if anywhere(mesh.comm, values < least_kept):  # which its own cell may do too
                values = np.maximum(values, np.minimum(least_kept, evaluate(first)[0] / 2))
            if anywhere(mesh.comm, not covered):
                raise ValueError(
                    f"{name} holds a Function on another mesh, which does not cover the mesh of "
                    "V: give it on a mesh that does, in the same units."
                )
            values = values.reshape(len(cells), len(points), evaluate.width)
            fitted, least[cells], most[cells] = fit @ values, values.min(axis=1), values.max(axis=1)
            if coefficient and not nested:
                fitted = _limited(fitted, (weights @ values)[:, None], evaluate, element)
            nodal[cells], misfit[cells] = fitted, np.sqrt(weights @ (values - basis @ fitted) ** 2)
            if not nested:
                probe(cells, abs(values - basis @ fitted).max(axis=1), weights.min() / 2)

    def probe(cells: np.ndarray, largest_miss: np.ndarray, share: float) -> None:
        """Count what the vertices show of a jump, on a ``share`` of each cell."""
        points = reference.probing_rule(dim, 0)[0][-dim - 1 :]
        placement = reference.tabulate(mesh.ufl_coordinate_element().sub_elements[0], points)
        places = (placement @ corners[cells]).reshape(-1, mesh.geometric_dimension)
        values, distances = evaluate.nearest(places)
        fitted = reference.tabulate(element, points) @ nodal[cells]
        values = values.reshape(fitted.shape)
        hidden = abs(values - fitted) > AT_VERTICES * largest_miss[:, None]
        hidden &= (distances < 1e-9).reshape(-1, dim + 1, 1)
        misfit[cells] = np.hypot(
            misfit[cells], np.sqrt(share * np.sum(hidden * (values - fitted) ** 2, axis=1))
        )
        least[cells] = np.minimum(least[cells], values.min(axis=1, where=hidden, initial=np.inf))
        most[cells] = np.maximum(most[cells], values.max(axis=1, where=hidden, initial=-np.inf))

    parts = 1 if nested else min(ceil((cell_count(source) / cell_count(mesh)) ** (1 / dim)), 32)
    if is_split(function):
        parts *= 2  # which follows the most common split exactly
    sample(np.arange(len(corners)), parts)
    if not nested and parts < JUMP_PARTS[dim]:
        # The errors of sampling a jump add up along it, and no later quadrature can see them.
        jumps = misfit > JUMP * (evaluate.most - evaluate.least) + 1e-12 * abs(evaluate.most)
        masses = misfit.sum(axis=1) * cell_values(cell_volume(mesh), mesh)
        jumps |= (masses > JUMP * total(mesh.comm, masses))[:, None]
        sample(np.flatnonzero(jumps.any(axis=1)), parts * ceil(JUMP_PARTS[dim] / parts))
    # Where the function's mesh is graded, the samples could miss all that it was made for.
    if not nested and source.topological_dimension == dim:
        volumes = cell_integrals(1, ufl.dx(domain=mesh))
        sizes = cell_integrals(1, ufl.dx(domain=source))
        limit = largest(mesh.comm, volumes) / parts**dim / 8
        if anywhere(mesh.comm, sizes < limit):
            cells, sizes, centres, values = _small_cells(function, mesh, limit)
            seen = Evaluator(broken_function(mesh, nodal, degree))(centres)[0]
            missed = np.zeros_like(misfit)
            shares = np.where(sizes * parts**dim < volumes[cells], sizes / volumes[cells], 0)
            np.add.at(missed, cells, shares[:, None] * (values - seen) ** 2)
            np.maximum(misfit, np.sqrt(missed), out=misfit)
            # The samples' mean errs by less, the more of them fall into each small cell.
            doubts = np.minimum((spacings[cells] * volumes[cells] / sizes) ** (2 / dim) / 16, 1)
            np.add.at(drift, cells, (doubts * shares)[:, None] * abs(values - seen))
            np.minimum.at(least, cells, values)
            np.maximum.at(most, cells, values)
    shape = function.ufl_shape
    return Moved(
        broken_function(mesh, nodal.reshape(nodal.shape[:2] + shape), degree),
        *(
            cell_function(mesh, a.reshape(a.shape[:1] + shape))
            for a in (misfit, least, most, drift)
        ),
    )
