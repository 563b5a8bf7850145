"""Which side of a surface is its outer one, as ``CellNormal`` has it."""

import numpy as np
import ufl
from firedrake import MeshGeometry

from .cells import cell_function, is_surface


def flips(mesh: MeshGeometry) -> np.ndarray | None:
    """Return whether each owned cell's normal goes against its vertices' order, if that is set."""
    if not is_surface(mesh):
        return None
    try:
        flipped = mesh.cell_orientations()
    except RuntimeError:  # which says that there are none
        return None
    nodes = flipped.function_space().cell_node_list[: mesh.cell_set.size, 0]
    return flipped.dat.data_ro[nodes] != 0


def orient(mesh: MeshGeometry, flipped: np.ndarray) -> None:
    """Give a new mesh its :func:`flips`."""
    first, *others = (ufl.Jacobian(mesh)[:, i] for i in range(mesh.topological_dimension))
    if others:
        direction = ufl.cross(first, others[0])
    else:  # a curve in space is oriented by its tangent
        direction = ufl.perp(first) if mesh.geometric_dimension == 2 else first
    mesh.init_cell_orientations(cell_function(mesh, 1.0 - 2.0 * flipped) * direction)
