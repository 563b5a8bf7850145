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
    integrals = sum(robin.facet_integrals for robin in operator.robin)
    conductances = (operator.dim * geometry.volumes / sizes)[:, None] / geometry.facet_heights
    stiff, closure = np.zeros_like(flags), internals.cell_closure(mesh)[: mesh.cell_set.size]
    stiff[cell_facets(mesh)[: len(closure)][integrals > conductances]] = True
    stiff[closure] = closure_flags(mesh, stiff)
    return flags | internals.share_flags(mesh.topology_dm, stiff)
