"""The algebra of data y = A u + X beta + e, where u has the covariance B, and e the diagonal N.

With S = A B A^T + N and r = y - X beta, for n points:

    the posterior's mean       = B A^T S^-1 r
    its covariance             = B - B A^T S^-1 A B
    -2 log-likelihood          = n log(2 pi) + log det S + r^T S^-1 r

The last term is the *misfit*, and beta makes it least. Its part r^T S^-1 A B A^T S^-1 r, the mean's
squared norm in B^-1, is the *signal*.
"""

from abc import ABC, abstractmethod
from math import log, pi
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError, Function

from ..data.elliptic import EPSILON
from .covariance import Covariance
from .observations import Observations, Sites

#: The relative accuracy of variances.
VARIANCE_RTOL = 0.01
#: A fit that is in doubt by this much is lost.
LOST = 1.0
AGAINST_ROUNDING = "raise the noise, or lower nu or the contrast of the correlation lengths"


def lost_in_rounding() -> ConvergenceError:
    """Return the error for equations that double precision cannot hold."""
    return ConvergenceError(f"The posterior is lost in rounding: {AGAINST_ROUNDING}.")


class Fit(NamedTuple):
    """The ``mix`` of some columns that has the least misfit, if the last has the weight 1.

    ``doubt`` is about the most that the solves' errors add to that, or show in the ``excess``.
    """

    mix: np.ndarray
    mean: Function
    misfit: float
    signal: float
    doubt: float


def least_mix(gram: np.ndarray) -> np.ndarray:
    """Return that mix, given the columns' products in S^-1."""
    return np.append(-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1)


class Kriging(ABC):
    """A covariance, to a relative accuracy in each mode, conditioned on some observations.

    Attributes
    ----------
    coefficients, mean
        beta, and the posterior mean of u.
    misfit, signal
        As above.
    excess
        log det S - log det N.
    log_likelihood, log_peak
        The log of the density of y, and of its largest value.
    rounding, error
        About how far rounding may have moved those, and the standard error of a random estimate.
    """

    def __init__(
        self, covariance: Covariance, data: Observations, noise: np.ndarray, rtol: float
    ) -> None:
        self.covariance, self.sites, self.noise, self.rtol = covariance, data.sites, noise, rtol
        excess, doubt, error = self._set_up()
        # Ordinary least squares first take out what is large, such as an offset.
        basis, triangle = np.linalg.qr(data.covariates / noise[:, None])
        first = basis.T @ (data.values / noise)
        fit = self._sound(np.column_stack([basis, data.values / noise - basis @ first]))
        self.mean, beta = fit.mean, np.linalg.solve(triangle, first - fit.mix[:-1])
        # The field and the noise are added up, and rounded by this much beside the noise.
        doubt += fit.doubt + EPSILON * np.linalg.norm((covariance.sigma / noise) ** 2)
        peak = -(np.log(noise).sum() + (len(noise) * log(2 * pi) + excess) / 2)
        found = fit.misfit, fit.signal, excess, peak, doubt, error / 2
        self.coefficients, found = covariance.V.comm.bcast((beta, tuple(map(float, found))))
        self.misfit, self.signal, self.excess, self.log_peak, self.rounding, self.error = found
        self.log_likelihood = self.log_peak - self.misfit / 2

    @abstractmethod
    def _set_up(self) -> tuple[float, float, float]:
        """Return the ``excess``, how far rounding may have moved it, and its standard error."""

    @abstractmethod
    def _fit(self, columns: np.ndarray) -> Fit:
        """Return the fit of the covariates and the values, all over the noise."""

    def _sound(self, columns: np.ndarray) -> Fit:
        if not self.covariance.V.comm.bcast((fit := self._fit(columns)).doubt) <= LOST:
            raise lost_in_rounding()
        return fit

    def mean_for(self, values: np.ndarray) -> Function:
        """Return the posterior mean for other values at the same points, with no covariates."""
        return self._sound((values / self.noise)[:, None]).mean

    @abstractmethod
    def variance_at(self, sites: Sites) -> np.ndarray:
        """Return the posterior variance at some points."""
