"""The algebra of data y = A u + X beta + e, where u has the covariance B, and e the diagonal N.

With B = w^T G^-1 w, J = G + A^T N^-1 A (x) w w^T, and S = A B A^T + N:

    the posterior's covariance = w^T J^-1 w
    its mean                   = w^T z,   with J z = w A^T N^-1 (y - X beta)
    det S                      = det N det J / det G
    r^T S^-1 r                 = |r - A w^T z|^2 in N^-1  +  z^T G z,   for z of the data r

The last is stationary in z, so a solve's error enters only as its square.
"""

from functools import cached_property
from math import log, pi
from typing import NamedTuple

import numpy as np
from firedrake import ConvergenceError, Function
from scipy import sparse

from ..data.elliptic import EPSILON
from ..support.parallel import summed
from .covariance import Covariance
from .observations import Observations, Sites

#: Solutions are corrected until the misfit moves by less than this, or so many times.
SETTLED, MOST_CORRECTIONS = 1e-3, 5
#: If it then still moves by this much, the corrections do not converge.
LOST = 1.0
AGAINST_ROUNDING = "raise the noise, or lower nu or the contrast of the correlation lengths"


class _Fit(NamedTuple):
    """``z[place, field, column]``, its residual, and the ``mix`` of columns with the least misfit.

    ``doubt`` is about the most that errors in z add to that.
    """

    z: np.ndarray
    residual: np.ndarray
    mix: np.ndarray
    misfit: float
    signal: float
    doubt: float


class Kriging:
    """A covariance, to a relative accuracy in each mode, conditioned on some observations.

    Attributes
    ----------
    coefficients, mean
        The generalised least-squares beta, and the posterior mean of u.
    misfit, signal
        r^T S^-1 r for r = y - X beta, and its part z^T G z.
    log_likelihood, log_peak
        The log of the density of y, and of its largest value.
    rounding
        About how far rounding may have moved those.
    """

    def __init__(
        self, covariance: Covariance, data: Observations, noise: np.ndarray, rtol: float
    ) -> None:
        self._system = system = covariance.system(rtol)
        self._pattern, self._weights, self.noise = system.pattern, system.realisation.weights, noise
        self._reading = sparse.diags_array(1 / noise) @ self._matrix(data.sites)
        precision = self._pattern.sampled(self._reading.T @ self._reading)
        prior = covariance.log_determinant(system)
        self._factors = system.factors(precision)

        # Ordinary least squares first take out what is large, such as an offset.
        basis, triangle = np.linalg.qr(data.covariates / noise[:, None])
        first = basis.T @ (data.values / noise)
        columns = np.column_stack([basis, data.values / noise - basis @ first])
        fit = self._refined(columns)
        self.mean, beta = (
            self._function(fit.z @ fit.mix),
            np.linalg.solve(triangle, first - fit.mix[:-1]),
        )
        log_determinant = 2 * np.log(noise).sum() + self._factors.log_determinant - prior
        # A^T N^-1 A is rounded beside G, by this much where the data leave the field free.
        swamped = EPSILON * np.linalg.norm((covariance.sigma / noise) ** 2)
        found = fit.misfit, fit.signal, -(len(noise) * log(2 * pi) + log_determinant) / 2
        self.coefficients, found = system.pattern.comm.bcast((beta, (*found, fit.doubt + swamped)))
        self.misfit, self.signal, self.log_peak, self.rounding = map(float, found)
        self.log_likelihood = self.log_peak - self.misfit / 2

    def _fit(self, columns: np.ndarray, z: np.ndarray) -> _Fit:
        """Return what some z make of the covariates and the values, all over the noise."""
        comm, width = self._pattern.comm, columns.shape[1]
        misses, applied = columns - self._read(z), self._prior_times(z)
        priors = summed(comm, z.reshape(-1, width).T @ applied.reshape(-1, width))
        gram = misses.T @ misses + priors
        mix = comm.bcast(np.append(-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1))
        misfit, plain = mix @ gram @ mix, (columns @ mix) @ (misses @ mix)
        found = comm.bcast((misfit, mix @ priors @ mix, abs(plain - misfit)))
        return _Fit(z, self._loads(misses) - applied, mix, *found)

    def _refined(self, columns: np.ndarray) -> _Fit:
        """Solve, and correct the solution until rounding no longer moves the misfit."""
        fit = self._fit(columns, self._factors.solve(self._loads(columns)))
        for _ in range(MOST_CORRECTIONS):
            if fit.doubt <= SETTLED:
                break
            better = self._fit(columns, fit.z + self._factors.solve(fit.residual))
            fit = better._replace(doubt=abs(better.misfit - fit.misfit))
        if not fit.doubt <= LOST:
            raise ConvergenceError(f"The posterior is lost in rounding: {AGAINST_ROUNDING}.")
        return fit

    def _matrix(self, sites: Sites) -> sparse.csr_array:
        return sites.matrix(self._system.scale, self._pattern.numbers)

    def _loads(self, columns: np.ndarray) -> np.ndarray:
        """Return this rank's summand ``loads[place, field, column]`` of data over the noise."""
        return self._owned(self._reading.T @ columns)[:, None] * self._weights[:, None]

    def _owned(self, rows: np.ndarray) -> np.ndarray:
        result = np.zeros_like(rows)
        result[self._pattern.owned] = rows[self._pattern.owned]
        return result

    def _read(self, z: np.ndarray) -> np.ndarray:
        """Return the values of ``z[place, field, column]`` at the points, over the noise."""
        return summed(self._pattern.comm, self._reading @ self._owned(self._weights @ z))

    def _prior_times(self, z: np.ndarray) -> np.ndarray:
        """Return this rank's summand of G z."""
        (couplings, *_), (_, entries), _ = self._system
        shape = len(z), z.shape[1] * z.shape[2]
        parts = (
            self._pattern.matrix(a) @ (c @ z).reshape(shape) for a, c in zip(entries, couplings)
        )
        return np.reshape(sum(parts), z.shape)

    def _function(self, z: np.ndarray) -> Function:
        scale = self._system.scale
        function = Function(scale.function_space(), name="mean")
        function.dat.data_wo[:] = scale.dat.data_ro * (z @ self._weights)[self._pattern.owned]
        return function

    def mean_for(self, values: np.ndarray) -> Function:
        """Return the posterior mean for other values at the same points, with no covariates."""
        return self._function(self._refined((values / self.noise)[:, None]).z[..., 0])

    @cached_property
    def _covariances(self) -> np.ndarray:
        return self._factors.inverse(self._weights)

    def variance(self) -> Function:
        """Return the posterior variance at the nodes."""
        return self._system.variance(self._covariances)

    def variance_at(self, sites: Sites) -> np.ndarray:
        """Return it at any points."""
        matrix = self._matrix(sites)
        parts = (matrix @ self._pattern.matrix(self._covariances)) * matrix
        return summed(self._pattern.comm, parts.sum(axis=1))
