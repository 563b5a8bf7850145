"""White noise that does not depend on how the mesh is numbered or partitioned.

Firedrake partitions one mesh differently each time that it is made, so a stream of numbers for each
rank would not do. Each number is instead a hash of the seed, the draw and a node's place.
"""

from typing import Any

import numpy as np
import ufl
from finat.ufl import FiniteElement
from firedrake import Function, MeshGeometry
from scipy.special import ndtri

from ..meshes import lagrange, reference
from ..meshes.cells import broken_space, cell_nodes, cell_volume, is_simplicial, nodal_values


def _mixed(keys: np.ndarray) -> np.ndarray:
    """Return SplitMix64's output for some 64-bit states."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        keys = (keys ^ keys >> np.uint64(shift)) * np.uint64(factor)
    return keys ^ keys >> np.uint64(31)


class Normals:
    """Independent standard normals on the nodes of the broken space of a degree.

    Attributes
    ----------
    space, whitening
        That space, and the inverse root of its reference cell's mass matrix.
    """

    def __init__(self, mesh: MeshGeometry, degree: int, seed: int | None) -> None:
        self.space = broken_space(mesh, degree)
        # The symmetric root treats all orders of the vertices alike.
        values, modes = np.linalg.eigh(reference.element_mass(self.space.ufl_element()))
        self.whitening = modes / np.sqrt(values) @ modes.T
        corners = nodal_values(mesh.coordinates) + 0.0
        if is_simplicial(mesh):
            corners = lagrange.cell_nodes(mesh, 1) + 0.0
            weights = reference.embedding(FiniteElement("CG", mesh.ufl_cell(), 1), degree)
        else:
            element = mesh.ufl_coordinate_element().sub_elements[0]
            weights = reference.at_nodes(element, self.space.ufl_element())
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

    def white(self, normals: np.ndarray) -> Any:
        """Return the white noise that has those as coefficients of each cell's orthonormal basis.

        Its load has the mass matrix as its covariance. Unlike Firedrake's ``WhiteNoiseGenerator``,
        this lets each cell have its own amplitude, which a correlation length that varies needs.
        """
        noise = Function(self.space)
        noise.dat.data_wo[cell_nodes(self.space)] = normals @ self.whitening
        return noise / ufl.sqrt(cell_volume(self.space.mesh()))
