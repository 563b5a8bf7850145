"""The sizes of quadrilaterals, hexahedra and extruded cells, as the diffusion sees them."""

from functools import cached_property

import numpy as np

from .geometry import CellGeometry


class BoxGeometry(CellGeometry):
    """The part of a ``CellGeometry`` that needs no simplices: all but edges and aspect ratios."""

    @cached_property
    def heights(self) -> np.ndarray:
        """``heights[axis, cell]`` along the axes of the reference cell."""
        return np.einsum("ckk->kc", self.metrics) ** -0.5

    @cached_property
    def stretches(self) -> np.ndarray:
        """The most that each cell stretches the reference cell."""
        return np.sqrt(np.linalg.eigvalsh(self.grams)[:, -1])
