"""What all estimators have in common."""

from abc import ABC, abstractmethod
from math import sqrt
from typing import ClassVar, NamedTuple

import numpy as np

from ..data.fields import require_finite
from ..powers.discretisation import Discretisation
from ..powers.norms import Norm
from ..problem.state import MeshState
from ..rational.choice import SchemeChoice
from ..support.parallel import total
from .error_field import ErrorField
from .oscillation import DataFit
from .terms import Allowance, Terms

#: Solves are repeated if they were made for an error this many times the estimate.
OVERSHOOT = 2.5


class Evidence(NamedTuple):
    """What a hierarchical estimate was made of. The marking indicators are made of it too.

    Attributes
    ----------
    error, squares
        The difference e = u_q - u_h, and eta_H^2 on each cell for the meshed domain.
    fit
        The data in the degree p + 1.
    terms
        The terms of the formula.
    gap_sources, coefficient_sources
        The squared errors from the gap and from rough coefficients, on the cells that cause them.
    pollution_sources, corners
        The same for the pollution error if there are singular corners, and flags of their cells.
    """

    error: ErrorField
    squares: np.ndarray
    fit: DataFit
    terms: Terms
    gap_sources: np.ndarray
    coefficient_sources: np.ndarray
    pollution_sources: np.ndarray
    corners: np.ndarray


class Estimate(NamedTuple):
    """An estimate of the finite element error.

    Attributes
    ----------
    squares, value
        The owned cells' squared indicators, and the root of all ranks' sum.
    evidence
        What it was made of, if that tells of directions and of the pollution error's sources.
    blame
        What a proof adds to the squared marking indicators.
    coarse
        Whether the richer space itself resolves f poorly.
    allowance
        The one that is a doubt, or else most of the estimate, if there is such a one.
    proven
        Whether it is a bound, once the rational error is added.
    size, rational
        The size of the solution and the rational error, if they are not the discretisation's.
    goal
        The middle of a goal's interval, of which this is the radius.
    """

    squares: np.ndarray
    value: float
    evidence: Evidence | None = None
    blame: np.ndarray | float = 0.0
    coarse: bool = False
    allowance: Allowance | None = None
    proven: bool = False
    size: float | None = None
    rational: float | None = None
    goal: float | None = None

    def size_in(self, discrete: Discretisation) -> float:
        """Return the size that a relative tolerance is a share of."""
        return discrete.size if self.size is None else self.size

    def rational_in(self, discrete: Discretisation) -> float:
        """Return the bound of the rational error."""
        own = discrete.eta_rational if self.rational is None else self.rational
        return float(discrete.members.agree(own))


class Assessment(ABC):
    """Estimates the error of a discretisation's solution, whichever it holds at the time."""

    #: What an error of 1 in the discretisation's norm comes to, in the units of the estimate.
    unit = 1.0

    def __init__(self, discrete: Discretisation) -> None:
        self.discrete, self.comm = discrete, discrete.operator.comm

    def least_error(self) -> float:
        """Return a low guess of the estimate."""
        return self.discrete.least_error()

    def solved(self, choice: SchemeChoice, expected: float, balance: float) -> Estimate:
        """Solve for an ``expected`` error, and again if that was too high. Return the estimate."""
        discrete, rational = self.discrete, balance * expected
        while True:
            discrete.solve(choice, expected, rational)
            estimate = self.estimate()
            # Solves for far too large an error may end on u = 0, and show no error in that.
            size = max(estimate.value, discrete.resolution) or self.least_error()
            if expected <= OVERSHOOT * size or not size:
                return estimate
            expected, rational = size / 2, min(rational, balance * size)

    @abstractmethod
    def estimate(self) -> Estimate:
        """Return the estimate of the present solution."""

    def confirmed(self, estimate: Estimate, surprising: bool = False) -> Estimate:
        """Return an estimate that a run may end on, given one that would end it.

        That is ``surprising`` if it fell faster than refinement explains.
        """
        return estimate

    def _summed(self, squares: np.ndarray) -> Estimate:
        """Return the estimate that has some squared indicators."""
        squares = self.discrete.members.agree(squares)
        require_finite("f and each coefficient", self.comm, squares)
        return Estimate(squares, sqrt(total(self.comm, squares)))


class Estimator(ABC):
    """An estimator of the error that the mesh causes."""

    #: Whether its estimates carry the :class:`Evidence` that anisotropic refinement steers by.
    directional: ClassVar[bool] = False

    @property
    def follows_degree(self) -> bool:
        """Whether it serves spaces of all degrees alike."""
        return True

    @abstractmethod
    def assess(self, discrete: Discretisation) -> Assessment:
        """Return what estimates the errors on one mesh."""

    def check(self, state: MeshState, norm: Norm) -> None:  # noqa: B027
        """Raise if the estimator cannot serve a problem, in a norm."""
