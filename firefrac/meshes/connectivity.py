"""The connected pieces of a distributed mesh."""

import numpy as np
from firedrake import MeshGeometry
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..support.parallel import anywhere
from .cells import cell_function, neighbours, nodal_values


def reaches_all_cells(mesh: MeshGeometry, seeds: np.ndarray) -> bool:
    """Return whether every cell is joined through facets to one of the flagged owned cells."""
    across, size = neighbours(mesh), mesh.cell_set.total_size
    cells, facets = np.nonzero(across >= 0)
    others = across[cells, facets] // across.shape[1]
    graph = coo_array((np.ones(len(cells), dtype=bool), (cells, others)), shape=(size, size))
    pieces = connected_components(graph, directed=False)[1]
    reached = seeds
    while True:
        seen = nodal_values(cell_function(mesh, reached), ghosts=True)[:, 0] > 0
        grown = np.isin(pieces[: len(seeds)], pieces[seen])
        if not anywhere(mesh.comm, grown != reached):
            return not anywhere(mesh.comm, ~reached)
        reached = grown
