"""What all estimators have in common."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.geometry import CellGeometry
from ..powers.discretisation import Discretisation


class GapError(NamedTuple):
    """The error from the gap between the mesh and the true domain.

    Attributes
    ----------
    nodal
        What it adds to an :class:`ErrorField`.
    local
        The squared norm, on each cell, of what is too narrow for that.
    shares
        Each cell's part in causing the first. They sum to 1.
    doubt
        By what share of its norm the first may be off.
    """

    nodal: np.ndarray
    local: np.ndarray
    shares: np.ndarray
    doubt: float


class ErrorField(NamedTuple):
    """An approximation of the error: the broken polynomials ``nodal[owned cell, node]``.

    They are of the error on the meshed domain. ``gap`` has what the true domain adds.
    ``energy`` is their squared energy norm, if that is the norm asked for.
    """

    nodal: np.ndarray
    degree: int
    gap: GapError | None = None
    energy: float | None = None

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
