"""Where a Robin side acts as a Dirichlet one."""

import numpy as np

from ..data.elliptic import EllipticOperator
from ..meshes.cells import cell_facets
from ..meshes.layers import closure_flags
from ..support import internals


def essential_points(operator: EllipticOperator, sizes: np.ndarray | float) -> np.ndarray:
    """Flag the DMPlex points on Dirichlet facets, and on Robin facets with beta h > A.

    A Robin condition is a Dirichlet one at the distance A / beta outside the domain. So on a
    larger scale h, it is as good as one on the facet. ``sizes`` has h / sqrt(A), for each cell or
    for all.
    """
    flags, geometry, mesh = operator.dirichlet_points, operator.geometry, operator.mesh
    if not operator.robin:
        return flags
    opposite = slice(None, None, 1 if operator.dim > 1 else -1)
    conductances = operator.dim * geometry.volumes / (geometry.heights[opposite] * sizes)
    stiff, closure = np.zeros_like(flags), internals.cell_closure(mesh)[: mesh.cell_set.size]
    for robin in operator.robin:
        facets = robin.condition.facets()  # a cell's integral is over all of its own
        facets = facets & (robin.integrals > (facets * conductances.T).sum(axis=1))[:, None]
        stiff[cell_facets(mesh)[: len(facets)][facets]] = True
    stiff[closure] = closure_flags(mesh, stiff)
    return flags | internals.share_flags(mesh.topology_dm, stiff)
