"""Which cells of a distributed mesh are joined through facets.

The ``Submesh`` of a face has only the ghost cells that its parent's overlap happens to hold, so
nothing here counts on a cell's neighbours being on its rank.
"""

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..support import internals
from ..support.parallel import anywhere
from .cells import cell_facets, is_surface, local_neighbours, neighbours


def reaches_all_cells(mesh: MeshGeometry, seeds: np.ndarray) -> bool:
    """Return whether every cell is joined through facets to one of the flagged owned cells."""
    plex, facets = mesh.topology_dm, cell_facets(mesh)[: mesh.cell_set.size]
    size, firsts = plex.getChart()[1], np.repeat(facets[:, 0], facets.shape[1])
    graph = coo_array((np.ones(facets.size, dtype=bool), (firsts, facets.ravel())), (size, size))
    pieces = connected_components(graph, directed=False)[1]
    reached = seeds
    while True:
        seen = np.zeros(size, dtype=bool)
        seen[facets[reached]] = True
        grown = np.isin(pieces[facets[:, 0]], pieces[internals.share_flags(plex, seen)])
        if not anywhere(mesh.comm, grown != reached):
            return not anywhere(mesh.comm, ~reached)
        reached = grown


class Neighbourhood:
    """The owned cells' neighbours, with those that a face's ``Submesh`` lacks on this rank.

    Attributes
    ----------
    across
        As from :func:`neighbours`. Cells that the rank lacks are numbered after its ghost cells.
    complete
        Whether no rank lacks any.
    """

    def __init__(self, mesh: MeshGeometry) -> None:
        self.comm, self.complete = mesh.comm, True
        if not is_surface(mesh):
            self.across = neighbours(mesh)
            return
        self.across, lacking = local_neighbours(mesh)
        self.complete = not anywhere(self.comm, lacking)
        if not self.complete:
            self._ask_owners(mesh, lacking)

    def _ask_owners(self, mesh: MeshGeometry, lacking: np.ndarray) -> None:
        comm, plex = self.comm, mesh.topology_dm
        facets, size = cell_facets(mesh)[: mesh.cell_set.size], plex.getChart()[1]
        width = facets.shape[1]
        # A facet's name is the same on all ranks. Of its two cells' owners, this rank is one.
        names = internals.share(plex, np.arange(size) * float(comm.size) + comm.rank, MPI.MAX)
        mine = np.zeros(size)
        mine[facets] = comm.rank
        owners = (internals.share(plex, mine, MPI.SUM) - comm.rank)[facets]
        asked = [lacking & (owners == rank) for rank in range(comm.size)]

        names = names[facets]
        order = np.argsort(names, axis=None)
        sides = [
            order[np.searchsorted(names.ravel(), question, sorter=order)]
            for question in comm.alltoall([names[flags] for flags in asked])
        ]
        self._lent = [side // width for side in sides]
        count = mesh.cell_set.total_size
        for flags, opposite in zip(asked, comm.alltoall([side % width for side in sides])):
            self.across[flags] = (count + np.arange(len(opposite))) * width + opposite
            count += len(opposite)

    def extended(self, rows: np.ndarray) -> np.ndarray:
        """Return the owned and ghost cells' rows, then those of the cells that this rank lacks."""
        if self.complete:
            return rows
        return np.concatenate([rows, *self.comm.alltoall([rows[cells] for cells in self._lent])])

    def extended_nodes(self, nodes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return ``nodes[cell]`` and ``values[node]``, with new nodes for the lacking cells."""
        if self.complete:
            return nodes, values
        borrowed = np.concatenate(self.comm.alltoall([values[nodes[c]] for c in self._lent]))
        new = len(values) + np.arange(len(borrowed) * nodes.shape[1], dtype=nodes.dtype)
        return (
            np.concatenate([nodes, new.reshape(-1, nodes.shape[1])]),
            np.concatenate([values, borrowed.reshape(-1, *values.shape[1:])]),
        )
