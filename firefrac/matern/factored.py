"""Kriging by the factors of one sparse system.

With B = w^T G^-1 w and J = G + A^T N^-1 A (x) w w^T:

    the posterior's covariance = w^T J^-1 w
    its mean                   = w^T z,   with J z = w A^T N^-1 r
    det S                      = det N det J / det G
    r^T S^-1 r                 = |r - A w^T z|^2 in N^-1  +  z^T G z

The last is stationary in z, so a solve's error enters only as its square.
"""

from functools import cached_property

import numpy as np
from firedrake import Function
from scipy import sparse

from ..support.parallel import summed
from .kriging import Fit, Kriging, least_mix
from .observations import Sites

#: Solutions are corrected until the misfit moves by less than this, or so many times.
SETTLED, MOST_CORRECTIONS = 1e-3, 5


class Factored(Kriging):
    """Its time does not depend on the points, and it alone gives the variance at all nodes."""

    def _set_up(self) -> tuple[float, float, float]:
        self._system = system = self.covariance.system(self.rtol)
        self._pattern, self._weights = system.pattern, system.realisation.weights
        self._reading = sparse.diags_array(1 / self.noise) @ self._matrix(self.sites)
        self._summands, prior = system.summands(), self.covariance.log_determinant(system)
        self._factors = system.factors(self._pattern.sampled(self._reading.T @ self._reading))
        return self._factors.log_determinant - prior, 0, 0

    def _fit(self, columns: np.ndarray) -> Fit:
        z = self._factors.solve(self._loads(columns))
        fit, residual = self._judged(columns, z)
        for _ in range(MOST_CORRECTIONS):
            if fit.doubt <= SETTLED:
                break
            z += self._factors.solve(residual)
            better, residual = self._judged(columns, z)
            fit = better._replace(doubt=abs(better.misfit - fit.misfit))
        return fit

    def _judged(self, columns: np.ndarray, z: np.ndarray) -> tuple[Fit, np.ndarray]:
        """Return the fit that ``z[place, field, column]`` give, and their residual."""
        comm, width = self._pattern.comm, columns.shape[1]
        misses, applied = columns - self._read(z), self._prior_times(z)
        priors = summed(comm, z.reshape(-1, width).T @ applied.reshape(-1, width))
        gram = misses.T @ misses + priors
        mix = comm.bcast(least_mix(gram))
        misfit, plain = mix @ gram @ mix, (columns @ mix) @ (misses @ mix)
        found = comm.bcast((misfit, mix @ priors @ mix, abs(plain - misfit)))
        mean = self._system.function((z @ mix @ self._weights)[self._pattern.owned], 1, "mean")
        return Fit(mix, mean, *found), self._loads(misses) - applied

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
        shape = len(z), z.shape[1] * z.shape[2]
        return np.reshape(sum(a @ (c @ z).reshape(shape) for a, c in self._summands), z.shape)

    @cached_property
    def _covariances(self) -> np.ndarray:
        return self._factors.inverse(self._weights)

    def variance(self) -> Function:
        """Return the posterior variance at the nodes."""
        return self._system.variance(self._covariances)

    def variance_at(self, sites: Sites) -> np.ndarray:
        matrix = self._matrix(sites)
        parts = (matrix @ self._pattern.matrix(self._covariances)) * matrix
        return summed(self._pattern.comm, parts.sum(axis=1))
