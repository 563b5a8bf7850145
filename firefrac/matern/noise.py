"""White noise that does not depend on how the mesh is numbered or partitioned.

Firedrake partitions one mesh differently each time that it is made, so a stream of numbers for each
rank would not do. Each number is instead a hash of the seed, the draw and a node's place.
"""

import numpy as np
from finat.ufl import FiniteElement
from firedrake import MeshGeometry
from scipy.special import ndtri

from ..meshes import lagrange, reference
from ..meshes.cells import broken_space, is_simplicial, nodal_values


def _mixed(keys: np.ndarray) -> np.ndarray:
    """Return SplitMix64's output for some 64-bit states."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return keys ^ keys >> np.uint64(31)


class Normals:
    """Independent standard normals on the nodes of the broken space of a degree."""

    def __init__(self, mesh: MeshGeometry, degree: int, seed: int | None) -> None:
        corners = nodal_values(mesh.coordinates) + 0.0
        if is_simplicial(mesh):
            corners = lagrange.cell_nodes(mesh, 1) + 0.0
            weights = reference.embedding(FiniteElement("CG", mesh.ufl_cell(), 1), degree)
        else:
            element = mesh.ufl_coordinate_element().sub_elements[0]
            weights = reference.at_nodes(element, broken_space(mesh, degree).ufl_element())
        vertices = np.zeros(corners.shape[:2], dtype=np.uint64)
        for coordinate in np.moveaxis(corners.view(np.uint64), -1, 0):
            vertices = _mixed(vertices ^ coordinate)
        # A sum of whole numbers, unlike a node's coordinates, has no rounding that follows the
        # order of the vertices.
        self._keys = _mixed(vertices @ np.rint(2**30 * weights.T).astype(np.int64).view(np.uint64))
        self._draws = np.random.default_rng(mesh.comm.bcast(np.random.SeedSequence(seed).entropy))

    def shared(self, count: int) -> np.ndarray:
        """Return some new ones that belong to no node, and are the same on all ranks."""
        return self._draws.standard_normal(count)

    def draw(self) -> np.ndarray:
        """Return new ``normals[owned cell, node]``."""
        salt = self._draws.integers(2**64, dtype=np.uint64)
        return ndtri(((_mixed(self._keys ^ salt) >> np.uint64(12)) + 0.5) / 2**52)
