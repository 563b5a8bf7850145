"""Geometric grading towards vertices, edges and facets, in one cut."""

from typing import NamedTuple

import numpy as np
from firedrake import MeshGeometry

from ..support import internals
from ..support.parallel import anywhere, largest
from .building import Origins, mesh_of
from .cells import at_vertices
from .lagrange import cell_nodes
from .layers import floor, slants
from .slicing import Columns, Pieces, sliced


class Graded(NamedTuple):
    """A mesh that was made of the pieces of another, which lie in the cells ``parents``."""

    mesh: MeshGeometry
    parents: np.ndarray
    origins: Origins

    def inherited(self, values: np.ndarray) -> np.ndarray:
        """Return the value of each owned cell's parent."""
        return self.origins.to_cells(values[self.parents])

    def summed(self, amounts: np.ndarray) -> np.ndarray:
        """Return the sums of the owned cells' amounts over each parent."""
        return np.bincount(self.parents, self.origins.to_pieces(amounts))


def room(mesh: MeshGeometry, most_aspect: float = np.inf) -> np.ndarray:
    """Return the halvings that rounding and ``most_aspect`` leave to each owned cell."""
    corners = cell_nodes(mesh, 1)
    sides = np.linalg.svd(corners[:, 1:] - corners[:, :1], compute_uv=False)
    least = np.maximum(floor(mesh), sides[:, 0] / most_aspect)
    return np.log2(sides[:, -1] / least)


def spread(mesh: MeshGeometry, halvings: np.ndarray) -> np.ndarray:
    """Pass ``halvings[owned cell, vertex]`` on to the vertices that are near, beside their cells.

    In a stack of anisotropic cells, many that do not touch a corner are far longer than their
    distance. In 3D they may be, along an edge, so nothing is passed on there.
    """
    if mesh.topological_dimension == 3:
        return halvings
    corners = cell_nodes(mesh, 1)
    lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3)
    longest, halvings = (at_vertices(mesh, x, np.maximum) for x in (lengths.max(axis=2), halvings))
    while True:
        sizes = np.where(halvings > 0, longest * 2**-halvings, np.inf)
        reached = np.maximum(sizes[:, None], lengths).min(axis=2)
        passed = np.floor(np.log2(np.maximum(longest / reached, 1)) + 1e-9)
        passed = at_vertices(mesh, passed * (passed > 1), np.maximum)
        if not anywhere(mesh.comm, passed > halvings):
            return halvings
        halvings = np.maximum(halvings, passed)


def graded(
    mesh: MeshGeometry, halvings: np.ndarray, stride: int = 1, most_aspect: float = np.inf
) -> Graded | None:
    """Cut the cells so that they are ``halvings[owned cell, vertex]`` halvings thinner there.

    A vertex gets the most that its cells ask for, as far as they have :func:`room`. An edge whose
    ends differ by n is cut into n / ``stride`` parts, each 2^stride times as long as the last. So
    the cells along an edge whose ends agree stay long. Return nothing if no edge would be cut.
    """
    corners, size = cell_nodes(mesh, 1), mesh.topology_dm.getChart()[1]
    cells = internals.cell_closure(mesh)[: len(corners), : corners.shape[1]]
    allowed = np.broadcast_to(room(mesh, most_aspect)[:, None], cells.shape)
    halvings = np.minimum(
        at_vertices(mesh, halvings, np.maximum), at_vertices(mesh, allowed, np.minimum)
    )
    counts = np.floor(halvings.clip(0) / stride)
    if largest(mesh.comm, np.ptp(counts, axis=1)) < 2:
        return None
    most, ratio = largest(mesh.comm, counts), 2.0**stride
    heights, positions = np.zeros(size), np.zeros((size, corners.shape[2]))
    heights[cells], positions[cells] = most - counts, corners
    levels, ties = np.arange(1, most), slants(mesh, cells, positions)
    columns = Columns.among(levels, heights, np.ones(size, dtype=np.int64), 0.5)
    whole = Pieces.whole(cells, internals.global_points(mesh), positions)
    pieces, _ = sliced(whole, ratio**heights, ratio**levels, columns, ties)
    finer, origins = mesh_of(mesh, pieces)
    return Graded(finer, pieces.parents, origins)
