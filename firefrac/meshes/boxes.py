"""The sizes of quadrilaterals, hexahedra and extruded cells, as the diffusion sees them."""

from functools import cached_property

import numpy as np
import ufl

from .cells import cell_values, cell_volume
from .geometry import CellGeometry


class BoxGeometry(CellGeometry):
    """The part of a ``CellGeometry`` that needs no simplices: all but edges and aspect ratios."""

    @cached_property
    def volumes(self) -> np.ndarray:
        """The ordinary volumes, as the Jacobian at the centroid has them."""
        return cell_values(cell_volume(self.mesh), self.mesh)

    @cached_property
    def metrics(self) -> np.ndarray:
        """The diffusion, pulled back to the reference cell."""
        inverse = ufl.JacobianInverse(self.mesh)
        return cell_values(inverse * self.diffusion * inverse.T, self.mesh)

    @cached_property
    def heights(self) -> np.ndarray:
        """``heights[axis, cell]`` along the axes of the reference cell."""
        return np.einsum("ckk->kc", self.metrics) ** -0.5

    @cached_property
    def stretches(self) -> np.ndarray:
        """The most that each cell stretches the reference cell."""
        return np.sqrt(np.linalg.eigvalsh(self.grams)[:, -1])
