"""Whether anisotropic cells along the layers would save much."""

import numpy as np
from firedrake import Function

from ..data.elliptic import EPSILON
from ..meshes.cells import nodal_values
from ..problem.state import MeshState
from ..regularity.singular import Singular
from ..support.parallel import total
from .indicators import Indicators

#: Layers pay if their cells would be this many halvings thinner than long, by dimension.
LEAST_ANISOTROPY = {1: 3.0, 2: 2.3, 3: 1.5}
#: Until their error is this share of the square of all, the base has other work to do.
LEAST_SHARE = 0.2
#: Anisotropic cells that stand on the set would be cut askew, and bisection thins them as cheaply.
#: They may be this share of the cells that have a facet there.
STANDING = 0.25
#: They matter if shape-regular cells along them, at so many for each facet, would outnumber the
#: rest.
CELLS_PER_FACET = 20


def layers_pay(
    state: MeshState,
    s: float,
    order: float,
    singular: Singular,
    marking: Indicators,
    u: Function,
    goal: float,
    error: float,
) -> bool:
    """Return whether anisotropic cells would save much on the way from ``error`` to ``goal``.

    The error of the cells at the layers falls slowly as they are halved, and the rest at the best
    rate. Levels take the place of the halvings that the former would need beyond the latter.
    """
    operator, squares, ring = state.operator, marking.squares, singular.touching.any(axis=1)
    comm, dim, order = operator.comm, operator.dim, 2 * order
    left = goal / (error or goal)
    # A cell with just one vertex off the set tells which way is across.
    lying = np.count_nonzero(~singular.touching, axis=1) == 1
    heights = operator.geometry.heights.T
    standing = (heights * ~singular.touching).max(axis=1) > 4 * heights.min(axis=1)
    if total(comm, lying & standing) > STANDING * total(comm, lying):
        return False
    crossing = marking.across(operator.geometry, 1.0 * ~singular.touching, operator.degree)
    share = total(comm, crossing[lying]) / (total(comm, squares[lying]) or np.inf)
    whole, near = total(comm, squares), share * total(comm, squares[ring])
    if not near > LEAST_SHARE * whole or not 0 < left < 1:
        return False
    lambda0 = state.bound.sharp()
    weights, halvings = share * squares[ring] / near, np.arange(0, 45, 0.1)
    size = np.exp(total(comm, weights * np.log(operator.geometry.sizes[ring])))
    reaction = total(comm, weights * np.maximum(operator.reaction.floors()[ring], lambda0))
    # A layer that is much thinner than its cell is as high in each half of it.
    frequencies = (reaction + (np.pi * 2**halvings / size) ** 2) / (reaction + (np.pi / size) ** 2)
    errors = near / whole * 0.5**halvings * frequencies ** -min(2 * s, order / 2)
    across = halvings[np.count_nonzero(errors[:-1] > left**2 / 2)]
    along = max(np.log2(2 * max(1 - near / whole, 0.01) / left**2) / order, 0)
    # A 1D mesh grades for next to no cells, but takes a step for each halving.
    graded = CELLS_PER_FACET * singular.sides * 2 ** ((dim - 1) * across)
    counts = dim == 1 or graded > total(comm, len(squares)) * 2 ** (dim * along)
    # Levels cut both sides of an interface, and thin cells of a very stiff material round badly.
    values, geometry = abs(nodal_values(u)), operator.geometry
    energies = geometry.volumes * (values.min(axis=1) / geometry.heights.min(axis=0)) ** 2
    scale = lambda0 * total(comm, geometry.volumes * values.max(axis=1) ** 2) ** 0.5
    sound = 4 * EPSILON * total(comm, energies[ring]) * 2**across <= scale * goal
    return counts and sound and across - along > LEAST_ANISOTROPY[dim]
