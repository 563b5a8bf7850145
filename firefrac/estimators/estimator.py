"""What all estimators have in common."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.geometry import CellGeometry
from ..powers.discretisation import Discretisation


class ErrorField(NamedTuple):
    """An approximation of the error: the broken polynomials ``nodal[owned cell, node]``."""

    nodal: np.ndarray
    degree: int

    def squares(self, geometry: CellGeometry) -> np.ndarray:
        """Return its squared L2 norm on each cell."""
        return reference.squared_norms(self.nodal, geometry.dim, self.degree, geometry.volumes)


class Estimator(ABC):
    """An estimator of the error that the mesh causes. An ``Assessment`` makes a number of it."""

    #: Whether it asks for safety factors, the errors in the data, and confirmation.
    guarded: ClassVar[bool] = False

    @abstractmethod
    def error_fields(self, discrete: Discretisation, degree: int | None = None) -> list[ErrorField]:
        """Return fields whose norms add up to the error. A guarded one has one, of ``degree``."""

    def check(self, operator: EllipticOperator) -> None:  # noqa: B027
        """Raise if the estimator cannot serve this operator."""
