"""Features of the data that lie within cells: point sources, narrow peaks and jumps."""

from typing import NamedTuple

import numpy as np

from ..problem.state import MeshState

#: The order of an error that no smoothness helps: that of a jump in u itself.
JUMP_ORDER = 0.5
#: The order of the L2 error from a kink in u that no facet follows.
KINK_ORDER = 1.0


class Features(NamedTuple):
    """For each owned cell, the dimension of its feature, and the order r of the error h^r there.

    That is infinite where there is none.
    """

    dims: np.ndarray
    orders: np.ndarray


def find_features(state: MeshState, power: float) -> Features:
    """Return the features, for the error of L^-power in L2.

    A point source has r = 2 power - d / 2, and a jump of f has r = 2 power + 1 / 2. A peak acts as
    a point source while it is far narrower than its cell.
    """
    operator, source, dim = state.operator, state.source, state.operator.dim
    dims, orders = np.full((2, operator.mesh.cell_set.size), [[dim - 1], [np.inf]])
    at_points = 2 * power - dim / 2
    if source.polynomial_degree == np.inf:
        for samples in source.adaptive_quadrature(0).samples():
            cells, peaks = samples.rows[samples.sharp], samples.narrow[samples.sharp]
            orders[cells] = np.where(peaks, max(at_points, JUMP_ORDER), 2 * power + JUMP_ORDER)
            dims[cells[peaks]] = 0
    if (roughness := operator.diffusion.roughness) is not None:
        kinks = roughness.sharp & (orders > KINK_ORDER)
        dims[kinks], orders[kinks] = dim - 1, KINK_ORDER
    if source.points is not None:
        dims[source.points.cells], orders[source.points.cells] = 0, at_points
    return Features(dims, orders)
