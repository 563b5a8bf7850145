"""Where the error falls more slowly than that of a smooth solution, and at which order."""

from typing import NamedTuple

import numpy as np

from ..meshes.lagrange import entities
from ..powers.norms import Norm
from ..problem.state import MeshState
from ..regularity.corners import vertex_exponents
from ..regularity.features import find_features
from ..regularity.singular import Singular, layer_powers
from ..support.parallel import TIE
from .indicators import Indicators


class Sites(NamedTuple):
    """The owned cells that have one kind of singular site.

    Attributes
    ----------
    orders, dims
        The r of the error h^r at each one's site, and the dimension of that.
    places
        ``flags[site, entity]`` of where it lies in its cell, or ``None`` for a feature of the data.
    shares
        The most of each cell's squared error that may be due to it.
    """

    cells: np.ndarray
    orders: np.ndarray
    dims: np.ndarray | int
    places: np.ndarray | None
    shares: np.ndarray | float = 1.0


def corner_sites(state: MeshState, norm: Norm, bends: np.ndarray | bool = False) -> Sites:
    """Return the corners, or in 3D the edges. Where layers bend, r is 2 s + 1 at most."""
    operator = state.operator
    orders = norm.corner_order(vertex_exponents(operator))
    orders = np.where(bends, np.minimum(orders, 2 * norm.power + 1), orders)
    least = orders.min(axis=1)
    cells = np.flatnonzero(least < norm.order(operator.degree))
    spans = entities(operator.dim)
    places = ~((orders[cells] > least[cells, None] * (1 + TIE)) @ spans.T)
    return Sites(cells, least[cells], operator.dim - 2, places & (spans.sum(axis=1) < operator.dim))


def layer_sites(state: MeshState, norm: Norm, singular: Singular, marking: Indicators) -> Sites:
    """Return the facets with layers, where r = 2 s + 1 / 2 once the cells are as thin as those."""
    operator = state.operator
    orders = 2 * layer_powers(operator, singular.touching, norm.power, state.bound.sharp()) + 0.5
    cells = np.flatnonzero(orders < norm.order(operator.degree))
    shares = marking.local[cells] / (marking.squares[cells] + 1e-300)
    return Sites(cells, orders[cells], operator.dim - 1, singular.places[cells], shares)


def feature_sites(state: MeshState, norm: Norm) -> Sites:
    """Return the point sources, and the peaks and jumps within cells."""
    dims, orders = find_features(state, norm.power)
    cells = np.flatnonzero(orders < norm.order(state.operator.degree))
    return Sites(cells, orders[cells], dims[cells], None)
