"""Geometric grading towards vertices, edges and facets, in one cut."""

from typing import NamedTuple

import numpy as np
from firedrake import MeshGeometry

from ..support import internals
from ..support.parallel import largest
from .building import Origins, mesh_of
from .cells import at_vertices
from .lagrange import cell_nodes
from .layers import THINNEST, slants
from .slicing import Columns, Pieces, sliced


class Graded(NamedTuple):
    """A mesh that was cut from another, whose owned cells have the pieces that ``parents`` says."""

    mesh: MeshGeometry
    parents: np.ndarray
    origins: Origins

    def inherited(self, values: np.ndarray) -> np.ndarray:
        """Return the value of each owned cell's parent."""
        return self.origins.to_cells(values[self.parents])

    def summed(self, amounts: np.ndarray) -> np.ndarray:
        """Return the sums of the owned cells' amounts over each parent."""
        return np.bincount(self.parents, self.origins.to_pieces(amounts))


def room(mesh: MeshGeometry) -> np.ndarray:
    """Return how many halvings each owned cell could take before rounding blurs it."""
    corners = cell_nodes(mesh, 1)
    thickness = np.linalg.svd(corners[:, 1:] - corners[:, :1], compute_uv=False)[:, -1]
    return np.log2(thickness / (THINNEST * abs(corners).max(axis=(1, 2))))


def graded(mesh: MeshGeometry, halvings: np.ndarray) -> Graded | None:
    """Cut the cells so that they are ``halvings[owned cell, vertex]`` halvings thinner there.

    A vertex gets the most that its cells ask for. An edge whose ends differ by n is cut into n
    parts, each twice as long as the last. So the cells along an edge whose ends agree stay long.
    Return nothing if no edge would be cut.
    """
    corners, size = cell_nodes(mesh, 1), mesh.topology_dm.getChart()[1]
    cells = internals.cell_closure(mesh)[: len(corners), : corners.shape[1]]
    allowed = at_vertices(mesh, room(mesh)[:, None].repeat(cells.shape[1], axis=1), np.minimum)
    halvings = np.floor(np.minimum(at_vertices(mesh, halvings, np.maximum), allowed).clip(0))
    if largest(mesh.comm, np.ptp(halvings, axis=1)) < 2:
        return None
    most, heights, positions = (
        largest(mesh.comm, halvings),
        np.zeros(size),
        np.zeros((size, corners.shape[2])),
    )
    heights[cells], positions[cells] = most - halvings, corners
    names, levels = np.zeros((size, 3), dtype=np.int64), np.arange(1, most)
    names[:, 0] = internals.global_points(mesh)
    weights = np.broadcast_to(np.eye(cells.shape[1]), (*cells.shape, cells.shape[1]))
    whole = Pieces(cells, np.arange(len(cells)), weights, names, positions)
    columns = Columns.among(levels, heights, np.ones(size, dtype=np.int64), 0.5)
    pieces, _ = sliced(whole, 2**heights, 2**levels, columns, slants(mesh, cells, positions))
    finer, origins = mesh_of(mesh, pieces)
    return Graded(finer, pieces.parents, origins)
