"""An approximation of the error as a broken polynomial, and its norms on the cells."""

from typing import NamedTuple

import numpy as np

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.geometry import CellGeometry


class ErrorField(NamedTuple):
    """The broken polynomials ``nodal[owned cell, node]`` of a degree."""

    nodal: np.ndarray
    degree: int

    def squares(self, geometry: CellGeometry) -> np.ndarray:
        """Return ||e||_T^2 on each cell T."""
        return reference.squared_norms(self.nodal, geometry.dim, self.degree, geometry.volumes)

    def frequencies(self, operator: EllipticOperator, lambda0: float) -> np.ndarray:
        """Return lam_T = max(a_T(e, e) / ||e||_T^2, lambda0) on each cell T."""
        geometry, nodal = operator.geometry, self.nodal
        energies = np.zeros(len(nodal))
        products = reference.slope_products(reference.broken_element(operator.dim, self.degree))
        for index in np.ndindex(products.shape[:2]):
            parts = np.einsum("cn,cn->c", nodal @ products[index], nodal)
            energies += geometry.metrics[(..., *index)] * parts
        squares = self.squares(geometry) / geometry.volumes
        quotients = np.divide(energies, squares, out=np.zeros_like(squares), where=squares > 0)
        return np.maximum(quotients + operator.reaction.floors(), lambda0)

    def local_squares(self, operator: EllipticOperator, sigma: float, lambda0: float) -> np.ndarray:
        """Return lam_T^sigma ||e||_T^2, which is ||L^(sigma/2) e||^2 if e has one frequency."""
        squares = self.squares(operator.geometry)
        return squares * self.frequencies(operator, lambda0) ** sigma if sigma else squares
