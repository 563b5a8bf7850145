"""Where a mesh meets its shapes, and the displacement that puts it on them.

The displacement is built up in turn from the vertices, edges and faces that lie on shapes. What
each adds is carried into the cells by polynomials of no higher degree than it has itself, which
keeps the order of the elements (after Lenoir, and Szabo and Babuska).
"""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI

from ..meshes import lagrange, reference
from ..meshes.cells import boundary_flags, cell_facets, is_surface
from ..support import internals
from ..support.parallel import anywhere, raising_together
from .shapes import Piece, Shape, place, projectors

#: A shape is far if it misses a vertex, or another point, by this share of the facet's width.
FAR_VERTEX, FAR = 0.25, 0.75
#: Two shapes are tangent, or two facets in one plane, if the square of their angle is below this.
TANGENT = 1e-8
#: The most steps towards where several shapes meet.
MAX_STEPS = 25


@cache
def closures(dim: int) -> np.ndarray:
    """Return ``flags[entity, other]`` of whether a cell's entity has another in its closure."""
    spans = lagrange.entities(dim)
    return ~(spans[None] & ~spans[:, None]).any(axis=2)


@cache
def blending(dim: int, degree: int) -> np.ndarray:
    """Return ``values[node, mode]`` of a hierarchical basis.

    A mode is 1 at its own node, and 0 at the entity's others and on all that does not hold it.
    """
    points = reference.barycentric(lagrange.node_points(lagrange.element(dim, degree)))
    owners, table = lagrange.node_entities(dim, degree)[0], np.zeros((len(points), len(points)))
    for entity in np.unique(owners):
        own, inside = points[:, lagrange.entities(dim)[entity]], owners == entity
        # Differences keep the result the same in whatever order the vertices come.
        modes = reference.monomials(own[:, 1:] - own[:, :1], degree - own.shape[1]).T
        modes = own.prod(axis=1, keepdims=True) * modes
        table[:, inside] = modes @ np.linalg.inv(modes[inside])
    return np.where(abs(table - table.round()) < 1e-13, table.round(), table)


def differing(mesh: MeshGeometry, values: np.ndarray) -> np.ndarray:
    """Flag the DMPlex points that are facets between cells with unlike ``values[owned cell]``."""
    plex, facets = mesh.topology_dm, cell_facets(mesh)[: len(values)]
    ends = np.full((2, plex.getChart()[1]), -np.inf)
    for sign, end in zip((1, -1), ends):
        np.maximum.at(end, facets, sign * values[:, None])
    return np.add(*(internals.share(plex, end, MPI.MAX) for end in ends)) > 0


def borders(mesh: MeshGeometry) -> np.ndarray:
    """Flag the owned cells' facets that are on the boundary, have ids, or lie between tags."""
    ids = internals.label_values(mesh, internals.FACET_LABEL)
    flags, owned = boundary_flags(mesh, ["on_boundary", *ids]), mesh.cell_set.size
    tags = np.full(len(flags), -1.0)
    for tag in internals.label_values(mesh, internals.CELL_LABEL):
        tags[internals.labelled_points(mesh, internals.CELL_LABEL, tag)] = tag
    flags |= differing(mesh, tags[internals.cell_closure(mesh)[:owned, -1]])
    own = np.zeros_like(flags)
    own[cell_facets(mesh)[:owned]] = True
    return flags & own


def _met(
    shapes: Sequence[Shape], points: np.ndarray, walls: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """Return the nearest points on all of some shapes, by no step across the projectors ``walls``.

    Shapes that only touch may not quite meet. The result is then the best that was found.
    """
    best, least = points.copy(), np.full(len(points), np.inf)
    rows, here, free = np.arange(len(points)), points, np.eye(points.shape[1]) - walls
    for _ in range(MAX_STEPS):
        feet = np.array([shape.nearest(here) for shape in shapes])
        misses = np.linalg.norm(feet - here, axis=2).max(axis=0)
        near = np.linalg.norm(here - points[rows], axis=1) < FAR * sizes[rows]
        better = near & (misses < least[rows])
        best[rows[better]], least[rows[better]] = here[better], misses[better]
        going = better & (misses > 1e-15 * abs(here).max(axis=1))
        rows, here, feet = rows[going], here[going], feet[:, going]
        if not len(rows):
            break
        normals = sum(shape.normal_projectors(at, sizes[rows]) for shape, at in zip(shapes, feet))
        values, vectors = np.linalg.eigh(free[rows] @ normals @ free[rows])
        inverses = vectors / np.where(values > TANGENT, values, np.inf)[:, None]
        pulls = (feet - here).sum(axis=0)
        here = here + np.einsum("nik,njk,nj->ni", inverses, vectors, pulls)
    return best


class Contact:
    """The owned cells that touch some shapes. Making one is collective, and so are its methods.

    Attributes
    ----------
    cells, closure
        Those cells, and their DMPlex points.
    named
        ``flags[piece, cell, entity]`` of the facets, or the cells of a surface, that a piece names.
    on
        The same with their closures.
    on_any
        ``flags[cell, entity]`` of what is on any piece.
    """

    def __init__(self, mesh: MeshGeometry, pieces: Sequence[Piece]) -> None:
        self.mesh, self.pieces, self.dim = mesh, pieces, mesh.topological_dimension
        self._plex, self._all = mesh.topology_dm, internals.cell_closure(mesh)[: mesh.cell_set.size]
        self._sizes = lagrange.entities(self.dim).sum(axis=1)
        self._named = np.array([self._flags(piece) for piece in pieces])
        on = np.array([self._closed(flags) for flags in self._named])
        touched: np.ndarray = np.logical_or.reduce(on)
        self.cells = np.flatnonzero(touched[self._all[:, : self.dim + 1]].any(axis=1))
        self.closure = self._all[self.cells]
        self.named, self.on = self._named[:, self.closure], on[:, self.closure]
        self.on_any: np.ndarray = touched[self.closure]
        self._corners = lagrange.cell_nodes(mesh, 1)[self.cells]

    def _flags(self, piece: Piece) -> np.ndarray:
        """Flag the DMPlex points that a piece names."""
        flags = np.zeros(self._plex.getChart()[1], dtype=bool)
        flags[self._all[:, self._sizes == self.dim + piece.cells]] = True
        if not piece.cells:
            return flags & boundary_flags(self.mesh, piece.ids)
        tagged = [
            internals.labelled_points(self.mesh, internals.CELL_LABEL, int(i)) for i in piece.ids
        ]
        return flags & np.isin(np.arange(len(flags)), np.concatenate(tagged)) if tagged else flags

    def _closed(self, flags: np.ndarray) -> np.ndarray:
        """Return flags of DMPlex points, with their closures."""
        rows, closed = self._all[flags[self._all].any(axis=1)], np.zeros_like(flags)
        closed[rows[flags[rows] @ closures(self.dim)]] = True
        return internals.share_flags(self._plex, closed)

    @cached_property
    def borders(self) -> np.ndarray:
        """Flags of the DMPlex points that are facets on the boundary, with ids, or between tags."""
        return borders(self.mesh)

    @cached_property
    def pinned(self) -> np.ndarray:
        """``flags[owned cell, entity]`` of all that lies on shapes or on borders."""
        return self._closed(self.borders | self._named.any(axis=0))[self._all]

    @cached_property
    def widths(self) -> np.ndarray:
        """``widths[cell, entity]``: the longest edge of the widest named part around each."""
        spans, corners = lagrange.entities(self.dim), self._corners
        lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
        if self.dim == 1:  # whose facets have no width
            spans = np.ones_like(spans)
        own = np.column_stack([lengths[:, span][:, :, span].max(axis=(1, 2)) for span in spans])
        own = np.where(self.named.any(axis=0), own, 0)
        widths = np.zeros(self._plex.getChart()[1])
        for entity, around in enumerate(closures(self.dim).T):
            np.maximum.at(widths, self.closure[:, entity], own[:, around].max(axis=1))
        return internals.share(self._plex, widths, MPI.MAX)[self.closure]

    @cached_property
    def _walls(self) -> tuple[np.ndarray, np.ndarray]:
        """The points where shapes meet planar parts that have none, and those parts' normals.

        A point stays in their planes. On a surface that has a shape, the boundary just follows it.
        """
        count, unnamed = self.mesh.geometric_dimension, ~self.named.any(axis=0)
        planar: np.ndarray = self.borders[self.closure] & unnamed
        if is_surface(self.mesh):
            planar[:, -1] = True
            planar &= ~self.named[:, :, -1:].any(axis=0)
        points, normals = [np.empty(0, dtype=int)], [np.empty((0, count, count))]
        for entity in np.flatnonzero(planar.any(axis=0)):
            cells = np.flatnonzero(planar[:, entity])
            corners = self._corners[cells][:, lagrange.entities(self.dim)[entity]]
            along = np.linalg.qr((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))[0]
            rows, parts = np.nonzero(self.on_any[cells] & closures(self.dim)[entity])
            points.append(self.closure[cells[rows], parts])
            normals.append((np.eye(count) - along @ along.swapaxes(1, 2))[rows])
        where, size = np.concatenate(points), self._plex.getChart()[1]
        walled = internals.share_flags(self._plex, np.bincount(where, minlength=size) > 0)
        if not anywhere(self.mesh.comm, walled):
            return where, normals[0]
        sums = [
            internals.share(self._plex, np.bincount(where, entry, size) + 0.0, MPI.SUM)[walled]
            for entry in np.concatenate(normals).reshape(-1, count**2).T
        ]
        return np.flatnonzero(walled), projectors(
            np.transpose(sums).reshape(-1, count, count), TANGENT
        )

    def _targets(
        self, cells: np.ndarray, entities: np.ndarray, points: np.ndarray, on: np.ndarray
    ) -> np.ndarray:
        """Return where points of some cells' entities belong. It is not collective."""
        (walled, normals), names = self._walls, self.closure[cells, entities]
        beside, targets = np.isin(names, walled), np.empty_like(points)
        keys = np.vstack([np.packbits(on[:, cells, entities], axis=0), beside])
        kinds = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        order = np.argsort(kinds, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1):
            first = rows[0]
            shapes = [
                self.pieces[int(i)].shape
                for i in np.flatnonzero(on[:, cells[first], entities[first]])
            ]
            if len(shapes) == 1 and not beside[first]:
                targets[rows] = shapes[0].nearest(points[rows])
                continue
            walls = np.zeros((len(rows), *normals.shape[1:]))
            if beside[first]:
                walls = normals[np.searchsorted(walled, names[rows])]
            targets[rows] = _met(
                shapes, points[rows], walls, self.widths[cells[rows], entities[rows]]
            )
        return targets

    def steps(self, nodal: np.ndarray, degree: int, surface_only: bool = False) -> np.ndarray:
        """Return the displacement of these cells' nodes, in the modes of :func:`blending`."""
        owners, places = lagrange.node_entities(self.dim, degree)
        modes = blending(self.dim, degree)
        steps, on = np.zeros_like(nodal), self.on
        if surface_only:
            on = on & np.array([piece.cells for piece in self.pieces])[:, None, None]
        _ = self._walls, self.widths  # which take all ranks
        with raising_together(self.mesh.comm):
            for size in np.unique(self._sizes[owners]):
                cells, nodes = np.nonzero(
                    on[:, :, owners].any(axis=0) & (self._sizes[owners] == size)
                )
                if not len(cells):
                    continue
                # Cells order their vertices alike, and so too the nodes of what they share.
                keys = self.closure[cells, owners[nodes]].astype(np.int64) * len(owners)
                _, once, copies = np.unique(keys + places[nodes], True, True)
                rows, own = cells[once], nodes[once]
                points = nodal[rows, own] + (modes @ steps)[rows, own]
                moves = self._targets(rows, owners[own], points, on) - points
                moves[abs(moves).max(axis=1) < 1e-15 * abs(points).max(axis=1)] = 0
                steps[cells, nodes] = moves[copies]
        return steps

    def placed(self, cells: np.ndarray, entities: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return where points of some cells' entities belong. Those on no shape stay."""
        rows, points = np.flatnonzero(self.on_any[cells, entities]), points.copy()
        _ = self._walls, self.widths  # which take all ranks
        with raising_together(self.mesh.comm):
            if len(rows):
                points[rows] = self._targets(cells[rows], entities[rows], points[rows], self.on)
        return points

    def samples(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return points of what a piece names, the widths there, and which points are vertices.

        Only the first call is collective.
        """
        owners = lagrange.node_entities(self.dim, 3)[0]
        cells, nodes = np.nonzero(self.on[index][:, owners])
        entities = owners[nodes]
        return self._cubic[cells, nodes], self.widths[cells, entities], entities <= self.dim

    @cached_property
    def _cubic(self) -> np.ndarray:
        return lagrange.cell_nodes(self.mesh, 3)[self.cells]

    def check(self) -> None:
        """Raise unless each facet has one shape at most, and each shape is sound and near."""
        comm = self.mesh.comm
        for index, piece in enumerate(self.pieces):
            name, (points, widths, vertices) = piece.shape.name, self.samples(index)
            if anywhere(comm, self.named[index] & self.named[:index].any(axis=0)):
                raise ValueError(f"{name} names facets that have a shape already: give each one.")
            if not anywhere(comm, self.named[index]):
                raise ValueError(
                    f'{name} names no facet of the mesh. The key for a closed surface is "surface".'
                )
            with raising_together(comm):
                feet = piece.shape.nearest(points)
                gaps = np.linalg.norm(feet - points, axis=1)
                shares = gaps / widths / np.where(vertices, FAR_VERTEX, FAR)
                if len(shares) and shares[worst := shares.argmax()] > 1:
                    raise ValueError(
                        f"{name} is far from the facets that it names: {gaps[worst]:.3g} from the "
                        f"point {place(points[worst])}, where they are {widths[worst]:.3g} wide. "
                        "Check its size, its centre and the ids."
                    )
                piece.shape.check(feet, widths)
