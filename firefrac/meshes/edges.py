"""Which edges a refinement splits, and in what order."""

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..support import internals
from ..support.parallel import anywhere
from .cells import is_periodic
from .lagrange import cell_nodes
from .periods import rolled_up
from .placing import vertex_values

#: The vertices of each edge, by dimension, and the edges of a tetrahedron's faces, as in FIAT.
ENDS = {
    1: np.array([[0, 1]]),
    2: np.array([[1, 2], [0, 2], [0, 1]]),
    3: np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]),
}
FACES = np.array([[0, 1, 2], [0, 3, 4], [1, 3, 5], [2, 4, 5]])
#: An edge of less than this share of another in its cell runs across it. That is what makes a cell
#: anisotropic, and a triangle a needle.
SHORT = 0.25
#: Any other triangle is a cap if the way round its obtuse corner is longer by less than this share
#: of its shortest edge.
CAP = 0.1


def in_frame(positions: np.ndarray, frame: np.ndarray | None) -> np.ndarray:
    """Return ``positions @ frame``, rounded alike for a vertex wherever it stands in the array."""
    if frame is None:
        return positions
    return sum((x[:, None] * row for x, row in zip(positions.T, frame)), np.zeros_like(positions))


class Edges:
    """The edges of a mesh's owned and ghost cells, as DMPlex points.

    Attributes
    ----------
    of_cells, ends
        Each cell's edges, and their vertices.
    positions
        The mesh's current coordinates, in the order of the DMPlex's vertices.
    seen
        The places between which edges are measured: in the ``frame``, and with no periodic seam.
    lengths
        For each point that is an edge, its length.
    ranks
        For each point that is an edge, from 1, its place in PETSc's order: by length, and then by
        midpoint. The highest is split first.
    """

    def __init__(self, mesh: MeshGeometry, frame: np.ndarray | None = None) -> None:
        self.plex, self.dim = mesh.topology_dm, mesh.topological_dimension
        self.closure, ends = internals.cell_closure(mesh), ENDS[self.dim]
        self.vertices = self.closure[:, : self.dim + 1]
        self.of_cells = self.closure[:, self.dim + 1 : self.dim + 1 + len(ends)]
        self.ends = self.vertices[:, ends]
        first, last = self.plex.getDepthStratum(0)
        if is_periodic(mesh):
            corners = cell_nodes(mesh, 1)
            self.positions = vertex_values(mesh, corners)
            self.seen = rolled_up(mesh, corners if frame is None else corners @ frame)
        else:
            self.positions = np.empty((last - first, mesh.geometric_dimension))
            self.positions[self.vertices - first] = cell_nodes(mesh, 1, ghosts=True)
            self.seen = in_frame(self.positions, frame)

        start, end = self.plex.getDepthStratum(1)
        pairs = np.empty((end - start, 2), dtype=int)
        pairs[self.of_cells - start] = self.ends - first
        one, other = self.seen[pairs.T]
        lengths = np.sqrt(np.sum((one - other) ** 2, axis=1))
        self.lengths = np.zeros(self.plex.getChart()[1])
        self.lengths[start:end] = lengths
        self.ranks = np.zeros(self.plex.getChart()[1], dtype=np.int64)
        self.ranks[start + np.lexsort((*(one + other).T[2::-1], lengths))] = 1 + np.arange(
            end - start
        )

    def longest(self, rows: np.ndarray) -> np.ndarray:
        """Return the edge of each row that is split first."""
        return rows[np.arange(len(rows)), self.ranks[rows].argmax(axis=1)]

    def flags(self, points: np.ndarray) -> np.ndarray:
        """Return, for each point, whether any rank names it."""
        flags = np.zeros(len(self.ranks), dtype=bool)
        flags[points] = True
        return internals.share_flags(self.plex, flags)

    def closed(self, wanted: np.ndarray) -> np.ndarray:
        """Flag some edges and those that conformity adds: a split face or cell splits its longest.

        PETSc would add them itself, but its queue loses entries if it grows while it is being
        worked off, and the refinement then fails. Given them all, it has nothing to add.
        """
        groups = [self.of_cells, *(self.of_cells[:, face] for face in FACES if self.dim == 3)]
        longest, split = [self.longest(group) for group in groups], self.flags(wanted)
        while True:
            before = np.count_nonzero(split)
            for group, edge in zip(groups, longest):
                split[edge[split[group].any(axis=1)]] = True
            split = internals.share_flags(self.plex, split)
            if not self.plex.comm.tompi4py().allreduce(np.count_nonzero(split) - before):
                return split

    def _anisotropic_faces(self, marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of edges that run side by side, and the long ones of faces cut across."""
        faces = FACES if self.dim == 3 else np.arange(3)[None]
        order = np.argsort(self.lengths[self.of_cells[:, faces]], axis=2)
        places = np.take_along_axis(np.broadcast_to(faces, order.shape), order, axis=2)
        rows, owned = np.arange(len(places))[:, None, None], len(marked)
        edges = self.of_cells[rows, places]
        short, middle, long = np.moveaxis(self.lengths[edges], 2, 0)
        needles = short < SHORT * middle
        caps = ~needles & (short + middle - long < CAP * short)
        pairs = np.concatenate([edges[needles | caps][:, 1:], edges[caps][:, :2]])
        flags = marked[rows[:owned], places[:owned]]
        across = flags[..., 2] & (caps[:owned] | (needles[:owned] & flags[..., 1]))
        return pairs, edges[:owned, :, 2][across]

    def stacked(self, marked: np.ndarray) -> np.ndarray:
        """Flag the edges to halve with ``marked[owned cell, edge]``, through anisotropic stacks.

        What varies along an anisotropic cell reaches far across it, through the cells stacked on
        it. So where an anisotropic face is cut across, all edges in its stack that are as long are
        halved too. Otherwise long cells would hem the short ones in, and hide the error from richer
        spaces.
        """
        (pairs, seeds), size = self._anisotropic_faces(marked), len(self.ranks)
        graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), (size, size))
        stacks, shortest = connected_components(graph, directed=False)[1], np.full(size, np.inf)
        shortest[seeds] = self.lengths[seeds]
        while True:
            least = np.full(size, np.inf)
            np.minimum.at(least, stacks, shortest)
            spread = internals.share(self.plex, least[stacks], MPI.MIN)
            if not anywhere(self.plex.comm.tompi4py(), spread != shortest):
                return self.lengths > 0.7 * shortest
            shortest = spread
