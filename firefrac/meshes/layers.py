"""Anisotropic cells along a set of facets: a base mesh, cut at some distances from the set."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..support import internals
from ..support.parallel import largest
from .building import Origins, mesh_of
from .cells import cell_facets
from .distance import nearest_facets
from .edges import in_frame
from .geometry import bounding_box
from .lagrange import cell_nodes, entities
from .slicing import Columns, Pieces, sliced, split_at_centres

#: No cell is thinner than this share of the largest coordinate. Rounding then changes it by 1e-5.
THINNEST = 2.0**-36
#: A vertex this close to a level, in units of their spacing, stands in for the cuts near it.
SNAP = {1: 0.1, 2: 0.25, 3: 0.3}
#: The weakest facets take every so many levels.
MAX_STRIDE = 64


class Levels(NamedTuple):
    """The distances to cut at, rising. They are about evenly spaced in distance^(1 / grading)."""

    distances: np.ndarray
    grading: float

    def heights(self, distances: np.ndarray | float) -> np.ndarray:
        """Return where some distances lie on that even scale."""
        return np.power(distances, 1 / self.grading)


class Cut(NamedTuple):
    """How a mesh was cut from a base: its pieces, and their vertices' distances from the set."""

    pieces: Pieces
    depths: np.ndarray
    origins: Origins


def floor(mesh: MeshGeometry) -> float:
    """Return the least thickness that refinement may give a cell."""
    return THINNEST * abs(np.array(bounding_box(mesh))).max()


def slants(mesh: MeshGeometry, known: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return numbers that order DMPlex's points alike on any number of ranks, as names do not."""
    ties = np.full(len(positions), -np.inf)
    ties[known] = positions[known] @ np.sqrt([1, 0.13, 0.017])[: positions.shape[1]]
    return internals.share(mesh.topology_dm, ties, MPI.MAX)


def closure_flags(mesh: MeshGeometry, facets: np.ndarray) -> np.ndarray:
    """Return ``flags[owned cell, entity]`` of what lies in some facets, flagged by DMPlex point."""
    closure = internals.cell_closure(mesh)[: mesh.cell_set.size]
    parts, dim = entities(mesh.topological_dimension), mesh.topological_dimension
    cells, sides = np.nonzero(facets[cell_facets(mesh)[: len(closure)]])
    inside = np.zeros(len(facets), dtype=bool)
    inside[closure[cells][~(~parts[-2 - dim : -1] @ parts.T)[sides]]] = True
    return internals.share_flags(mesh.topology_dm, inside)[closure]


class Base:
    """A mesh, and the set of its facets that layers run along.

    Parameters
    ----------
    mesh
        The mesh.
    needs
        For each DMPlex point that is a facet of the set, the share of the levels that it needs, up
        to 1. It is 0 for all other points, and the same on all ranks.
    frame
        What to multiply rows of coordinates by before measuring distances, if anything.

    Attributes
    ----------
    depths, strides
        For each DMPlex point that is a vertex of ``uncut``, its distance from the set, and every
        how many levels its edges are cut.
    uncut
        The owned cells, split where they would lie wholly in the set, and so could never be cut.
    """

    @PETSc.Log.EventDecorator("firefrac.slice")
    def __init__(self, mesh: MeshGeometry, needs: np.ndarray, frame: np.ndarray | None) -> None:
        self.mesh, self.dim, plex = mesh, mesh.topological_dimension, mesh.topology_dm
        self._closure = closure = internals.cell_closure(mesh)[: mesh.cell_set.size]
        sides, facets = entities(self.dim)[-2 - self.dim : -1], cell_facets(mesh)[: len(closure)]
        self._cells, self._sides = np.nonzero(needs[facets] > 0)
        inside = np.zeros(len(needs), dtype=bool)
        inside[closure] = closure_flags(mesh, needs > 0)

        positions = np.zeros((len(needs), mesh.geometric_dimension))
        self._corners = cell_nodes(mesh, 1)
        positions[closure[:, : self.dim + 1]] = self._corners
        self.uncut = self._split(inside, positions)

        used = np.unique(self.uncut.cells)
        _, once = np.unique(facets[self._cells, self._sides], return_index=True)
        cells, flags = self._cells[once], sides[self._sides[once]]
        simplices = in_frame(self._corners[cells][flags], frame)
        self.floor = floor(mesh)
        self.depths, shares = np.zeros((2, len(needs)))
        self.depths[used], shares[used] = nearest_facets(
            mesh.comm,
            in_frame(positions[used], frame),
            simplices.reshape(len(cells), self.dim, mesh.geometric_dimension),
            needs[facets[cells, self._sides[once]]],
            self.floor,
        )
        self.depths = internals.share(plex, self.depths * ~inside, MPI.MAX)
        shares = internals.share(plex, shares, MPI.MAX).clip(1 / MAX_STRIDE)
        self.strides = 2 ** np.floor(0.25 - np.log2(shares)).astype(np.int64)
        self.deepest = largest(mesh.comm, self.depths)

    def _split(self, inside: np.ndarray, positions: np.ndarray) -> Pieces:
        """Split the edges, faces and cells whose whole boundary is in the set, though they are not.

        Their centres are written into ``positions``.
        """
        closure, parts, count = self._closure, entities(self.dim), self.dim + 1
        bounds = (parts[None] <= parts[:, None]).all(axis=2) & ~np.eye(len(parts), dtype=bool)
        outside = ~inside[closure]
        cells, slots = np.nonzero(outside & ~(outside @ bounds.T) & bounds.any(axis=1))
        centres, corners = closure[cells, slots], parts[slots]
        first = self._corners[cells, corners.argmax(axis=1)]
        offsets = np.einsum("cv,cvk->ck", corners, self._corners[cells] - first[:, None])
        positions[centres] = first + offsets / corners.sum(axis=1, keepdims=True)
        self._ties = slants(self.mesh, np.append(closure[:, :count], centres), positions)

        whole = Pieces.whole(closure[:, :count], internals.global_points(self.mesh), positions)
        order = np.lexsort((whole.names[centres, 0], self._ties[centres], cells))
        return split_at_centres(whole, cells[order], corners[order], centres[order])

    @cached_property
    def bends(self) -> np.ndarray:
        """``flags[owned cell, vertex]`` of where the set has a corner, an edge or an end."""
        vertices, dim = self._closure[:, : self.dim + 1], self.dim
        if dim == 1:
            return np.zeros(vertices.shape, dtype=bool)
        count = self.mesh.geometric_dimension
        flags = entities(dim)[-2 - dim : -1][self._sides]
        points = vertices[self._cells][flags].reshape(-1, dim)
        corners = self._corners[self._cells][flags].reshape(len(points), dim, count)
        edges = corners[:, 1:] - corners[:, :1]
        grams = edges @ edges.swapaxes(1, 2)
        duals, areas = np.linalg.solve(grams, edges), np.sqrt(np.linalg.det(grams))
        # Within a plane set, the facets pull a vertex equally in all directions.
        pulls = areas[:, None, None] * np.append(-duals.sum(axis=1, keepdims=True), duals, axis=1)
        planes = (
            (edges.swapaxes(1, 2) @ duals).reshape(len(points), 1, count**2).repeat(dim, axis=1)
        )

        def summed(values: np.ndarray) -> np.ndarray:
            sums = (np.bincount(points.ravel(), x.ravel(), len(self.depths)) for x in values)
            return np.array(
                [internals.share(self.mesh.topology_dm, 1.0 * x, MPI.SUM) for x in sums]
            )

        def agreement(vectors: np.ndarray) -> np.ndarray:
            sizes = summed(np.linalg.norm(vectors, axis=2)[None])[0]
            return np.linalg.norm(summed(np.moveaxis(vectors, 2, 0)), axis=0) / (sizes + 1e-300)

        planar = agreement(planes)
        return ((agreement(pulls) > 0.2) | ((planar > 0) & (planar < 0.95)))[vertices]

    @PETSc.Log.EventDecorator("firefrac.slice")
    def pieces(self, levels: Levels) -> tuple[Pieces, np.ndarray]:
        """Return the owned cells cut at some levels, and the depths of the vertices."""
        heights = levels.heights(levels.distances), levels.heights(self.depths)
        # A power may be rounded differently in another place of an array.
        shared = internals.share(self.mesh.topology_dm, heights[1], MPI.MAX)
        columns = Columns.among(heights[0], shared, self.strides, SNAP[self.dim])
        return sliced(self.uncut, self.depths, levels.distances, columns, self._ties)

    def as_it_is(self) -> Cut:
        """Return the mesh itself as one that was cut, whose cells stand for their split parts."""
        cells, rows = self._closure[self.uncut.parents, -1], np.arange(len(self.depths))
        return Cut(self.uncut, self.depths, Origins(self.mesh, cells, rows, None))

    def cut(self, levels: Levels) -> tuple[MeshGeometry, Cut]:
        """Return the mesh that is cut at some levels."""
        pieces, depths = self.pieces(levels)
        mesh, origins = mesh_of(self.mesh, pieces)
        return mesh, Cut(pieces, depths, origins)
