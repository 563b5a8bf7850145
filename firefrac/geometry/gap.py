"""The gap between a mesh and its shapes, at the points of quadrature rules."""

from collections.abc import Sequence
from functools import cached_property
from math import factorial
from typing import Any

import numpy as np
import ufl
from firedrake import MeshGeometry

from ..data.fields import evaluated
from ..data.formula import Formula, Simplices
from ..data.program import flatten
from ..meshes import lagrange, reference
from ..meshes.geometry import barycentric_gradients
from ..support.parallel import total
from .contact import Contact, blending, closures
from .shapes import Piece

#: The shapes are followed by polynomials of this many degrees more than the cells have.
EXTRA_DEGREE = 2
#: At so many further points in all, and for each facet at least, they are compared with the shapes.
PROBES, LEAST_PROBES = 3000, 3
#: What they miss of a smooth shape is below this share of the gap, and within the doubt about that.
USUAL_MISS = 0.3


def _inverted(jacobians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the left inverses of some Jacobians, and the factors by which they scale volumes."""
    if jacobians.shape[-1] == jacobians.shape[-2]:
        return np.linalg.inv(jacobians), abs(np.linalg.det(jacobians))
    planes, squares = np.linalg.qr(jacobians)
    return np.linalg.inv(squares) @ planes.swapaxes(-1, -2), abs(np.linalg.det(squares))


class Gap:
    """How far the cells at a mesh's shapes would have to move. Making one is collective.

    Attributes
    ----------
    nodal, moves
        The nodes of the ``contact``'s cells in the ``element``, and their ways to the shapes.
    lifts
        The part of those that is due to the shape of a surface, and not to that of its boundary.
    """

    def __init__(self, mesh: MeshGeometry, pieces: Sequence[Piece]) -> None:
        self.mesh, self.pieces, self.dim = mesh, pieces, mesh.topological_dimension
        self.contact = contact = Contact(mesh, pieces)
        degree = mesh.ufl_coordinate_element().degree() + EXTRA_DEGREE
        self.element, modes = lagrange.element(self.dim, degree), blending(self.dim, degree)
        own = mesh.ufl_coordinate_element().degree()
        self._own = lagrange.element(self.dim, own), lagrange.cell_nodes(mesh, own)[contact.cells]
        self.nodal = lagrange.converted(self._own[1], self._own[0], self.element)
        self.moves = modes @ contact.steps(self.nodal, degree)
        self.lifts = self.moves
        if not all(piece.cells for piece in pieces):
            self.lifts = modes @ contact.steps(self.nodal, degree, surface_only=True)

    def jacobians(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the Jacobians of some of the cells, as they are."""
        return lagrange.jacobians(self._own[1][rows], self._own[0], points)

    @cached_property
    def distances(self) -> np.ndarray:
        """About the widest gap at each of the cells."""
        middles = reference.tabulate(
            self.element, reference.lattice(reference.vertices(self.dim), 2)
        )
        moves = np.concatenate([self.moves, middles @ self.moves], axis=1)
        return np.linalg.norm(moves, axis=2).max(axis=1)

    @cached_property
    def bends(self) -> np.ndarray:
        """Those over the widths of the facets: for a chord, an eighth of the angle it spans."""
        return self.distances / self.contact.widths.max(axis=1, initial=0)

    @cached_property
    def unseen(self) -> np.ndarray:
        """How far a shape strays from the polynomials at each of the cells, as a notch would."""
        contact, comm, spans = self.contact, self.mesh.comm, lagrange.entities(self.dim)
        rows, parts = np.nonzero(contact.named.any(axis=0))
        count = max(int(PROBES / total(comm, len(rows))), LEAST_PROBES)
        # Irrational steps keep out of step with any regular pattern.
        steps = (np.arange(count)[:, None] + 0.5) * np.sqrt([2, 3, 5]) % 1
        points = np.empty((len(rows), count, self.nodal.shape[2]))
        for part in np.unique(parts):
            corners, here = reference.vertices(self.dim)[spans[part]], parts == part
            weights = np.diff(np.sort(steps[:, : len(corners) - 1]), prepend=0, append=1)
            basis = reference.tabulate(self.element, weights @ corners)
            points[here] = basis @ (self.nodal + self.moves)[rows[here]]
        rows, flat = rows.repeat(count), points.reshape(-1, points.shape[2])
        misses = np.linalg.norm(contact.placed(rows, parts.repeat(count), flat) - flat, axis=1)
        most = np.zeros(len(self.nodal))
        np.maximum.at(most, rows, misses - 1e-12 * abs(flat).max(axis=1))
        return np.maximum(most - USUAL_MISS * self.distances, 0)

    def integral(self, expression: Any, degree: int) -> tuple[float, float]:
        """Return what the true domain adds to an integral over the mesh, and the doubt of that."""
        sides, face = Sides(self, degree), Face(self, degree)
        parts = (
            sides.weights * sides.depths * sides.values(expression),
            face.true_weights * face.values(expression, True)
            - face.weights * face.values(expression),
        )
        doubt = sum(
            abs(part).sum(axis=1) @ np.minimum(4 * self.bends[rule.rows], 1)
            for rule, part in zip((sides, face), parts)
        )
        return total(self.mesh.comm, sum(map(np.sum, parts))), total(self.mesh.comm, doubt)


class Rule:
    """Quadrature on parts of the cells at the shapes. Arrays are by part and point.

    Parameters
    ----------
    gap, groups
        The cells, and for each set of reference points the rows of those that have it.

    Attributes
    ----------
    rows, cells
        Each part's place among the gap's cells, and in the mesh.
    places, moves
        The points, and their ways to the shapes.
    """

    inverses: np.ndarray
    weights: np.ndarray

    def __init__(self, gap: Gap, groups: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self.gap, self._points = gap, [points for _, points in groups]
        self.rows = np.concatenate([rows for rows, _ in groups])
        ends = np.cumsum([len(rows) for rows, _ in groups])
        self._slices = [slice(start, end) for start, end in zip([0, *ends], ends)]
        self.cells, self._tables = gap.contact.cells[self.rows], dict[Any, list[np.ndarray]]()
        self.places, self.moves = self.at_points(gap.nodal), self.at_points(gap.moves)
        self.jacobians = np.concatenate([gap.jacobians(*group) for group in groups])

    def moved_jacobians(self, moves: np.ndarray) -> np.ndarray:
        """Return the Jacobians after a move of the gap's nodes."""
        return self.jacobians + np.concatenate(
            [
                lagrange.jacobians(moves[self.rows[part]], self.gap.element, points)
                for part, points in zip(self._slices, self._points)
            ]
        )

    def at_points(self, nodal: np.ndarray) -> np.ndarray:
        """Return the values of a vector that is given at the gap's nodes."""
        return np.concatenate(
            [
                reference.tabulate(self.gap.element, points) @ nodal[self.rows[part]]
                for part, points in zip(self._slices, self._points)
            ]
        )

    def _table(self, element: Any) -> list[np.ndarray]:
        """Return each group's ``table[node, point, jet]``."""
        if element not in self._tables:
            self._tables[element] = [
                np.array(
                    [reference.tabulate(element, x), *reference.tabulate_gradients(element, x)]
                ).T.copy()
                for x in self._points
            ]
        return self._tables[element]

    def jets(self, element: Any, nodal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the reference gradients of ``nodal[gap's cell, node]``."""
        jets = np.concatenate(
            [
                np.tensordot(nodal[self.rows[part]], table, 1)
                for part, table in zip(self._slices, self._table(element))
            ]
        )
        return jets[..., 0], jets[..., 1:]

    def tested(self, element: Any, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Return ``sums[gap's cell, node]`` of the products with an element's :meth:`jets`."""
        jets, tables = np.concatenate([values[..., None], slopes], axis=2), self._table(element)
        sums = np.zeros((len(self.gap.nodal), len(tables[0])))
        for part, table in zip(self._slices, tables):
            sums[self.rows[part]] += np.tensordot(jets[part], table, ((1, 2), (1, 2)))
        return sums

    def values(self, expression: Any, moved: bool = False) -> np.ndarray:
        """Return data at the points, or where they are ``moved`` to. It is collective."""
        places, shape = self.places + moved * self.moves, expression.ufl_shape

        def leaf(node: Any, component: tuple[int, ...]) -> np.ndarray:
            if isinstance(node, ufl.SpatialCoordinate):
                return places[..., component[0]]
            points = np.concatenate(
                [np.tile(x, (p.stop - p.start, 1, 1)) for p, x in zip(self._slices, self._points)]
            )
            if moved:  # a cell's polynomial tells of its surroundings, as far as it is wide
                steps = np.einsum("cpkg,cpg->cpk", self.inverses, self.moves)
                points += steps / np.maximum(abs(steps).max(axis=2, keepdims=True), 1)
            formula = Formula(node[component] if component else node, self.gap.mesh)
            return formula.values(self.where, points)

        entries = [
            np.broadcast_to(
                evaluated(flatten(expression[i] if i else expression), leaf), places.shape[:2]
            )
            for i in np.ndindex(shape)
        ]
        return np.stack(entries, axis=-1).reshape(places.shape[:2] + shape)

    @property
    def where(self) -> Simplices:
        """The parts."""
        return Simplices(self.cells)


class Face(Rule):
    """The cells of a surface that has a shape, with their weights and inverse Jacobians on it."""

    def __init__(self, gap: Gap, degree: int) -> None:
        points, weights = reference.quadrature(gap.dim, degree)
        rows = np.flatnonzero(gap.lifts.any(axis=(1, 2)))
        super().__init__(gap, [(rows, points)])
        self.moves = self.at_points(gap.lifts)
        lifted = self.moved_jacobians(gap.lifts)
        (self.inverses, own), (self.true_inverses, true) = map(_inverted, (self.jacobians, lifted))
        self.weights, self.true_weights = (x * weights / factorial(gap.dim) for x in (own, true))


class Sides(Rule):
    """The facets on boundaries and interfaces that would move, each with its cell.

    Attributes
    ----------
    facets, points
        Their numbers in their cells, and their DMPlex points.
    normals, heights
        The outward normals, and the cells' heights along them.
    shifts, depths
        The moves within the domain's own plane, and their parts along the normals.
    stretches
        The ratios of the true areas to the facets'.
    """

    def __init__(self, gap: Gap, degree: int) -> None:
        dim, contact = gap.dim, gap.contact
        columns = np.flatnonzero(lagrange.entities(dim).sum(axis=1) == dim)
        moving = contact.on_any @ closures(dim)[columns].T
        self.facets, rows = np.nonzero((moving & contact.borders[contact.closure[:, columns]]).T)
        self.points = contact.closure[rows, columns[self.facets]]
        super().__init__(
            gap,
            [
                (rows[self.facets == f], reference.facet_points(dim, f, degree))
                for f in range(dim + 1)
            ],
        )
        self.inverses, volumes = _inverted(self.jacobians)
        apexes = barycentric_gradients(dim)[reference.apexes(dim)[self.facets]]
        outward = -np.einsum("ck,cpkg->cpg", apexes, self.inverses)
        self.heights = 1 / np.linalg.norm(outward, axis=2)
        self.normals = outward * self.heights[..., None]
        weights = reference.quadrature(dim - 1, degree)[1] / factorial(dim - 1)
        self.weights = weights * volumes / self.heights
        self.shifts = self.moves - self.at_points(gap.lifts)
        self.depths = np.sum(self.shifts * self.normals, axis=2)

        corners = reference.facet_corners(dim)[self.facets]
        edges = (corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)[:, None]
        plane, own = np.linalg.qr(self.jacobians @ edges)
        true = self.moved_jacobians(gap.moves) @ edges
        # A thin facet beside a shape may have to give up more than it has.
        signs = np.sign(np.linalg.det(plane.swapaxes(2, 3) @ true))
        self.stretches = signs * abs(np.linalg.det(np.linalg.qr(true)[1])) / np.linalg.det(own)

    @property
    def where(self) -> Simplices:
        return Simplices(self.cells, self.facets)
