"""Kriging by the factors of one sparse system.

With B = w^T G^-1 w and J = G + A^T N^-1 A (x) w w^T:

    the posterior's covariance = w^T J^-1 w
    its mean                   = w^T z,   with J z = w A^T N^-1 r
    det S                      = det N det J / det G
    r^T S^-1 r                 = |r - A w^T z|^2 in N^-1  +  z^T G z

The last is stationary in z, so a solve's error enters only as its square, and is corrected once.
The determinant and the variances cannot be. What rounding does to them shows in the correction for
a *probe*: values that are all noise, and so do not hide it as smooth ones or zeros may.
"""

from functools import cached_property

import numpy as np
from firedrake import Function
from scipy import sparse

from ..support.parallel import largest, summed
from .kriging import VARIANCE_RTOL, Fit, Kriging, least_mix
from .observations import Sites

#: Rounding moves the logs of those by up to this many times the probe's relative correction.
SPREAD = 10.0
#: Points whose variances are solved for at a time, which bounds the memory.
CHUNK = 32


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
        comm, solve = self._pattern.comm, self._factors.solve
        both = np.column_stack([columns, np.random.default_rng(0).normal(size=len(columns))])
        z = solve(self._loads(both))
        change = solve(self._loads(both - self._read(z)) - self._prior_times(z))
        size, moved = (largest(comm, abs(x[..., -1] @ self._weights)) for x in (z, change))
        fit = self._judged(columns, (z + change)[..., :-1])
        return fit._replace(doubt=fit.doubt + SPREAD * moved / (size or 1))

    def _judged(self, columns: np.ndarray, z: np.ndarray) -> Fit:
        """Return the fit that ``z[place, field, column]`` give."""
        comm, width = self._pattern.comm, columns.shape[1]
        misses, applied = columns - self._read(z), self._prior_times(z)
        priors = summed(comm, z.reshape(-1, width).T @ applied.reshape(-1, width))
        gram = misses.T @ misses + priors
        mix = comm.bcast(least_mix(gram))
        misfit, plain = mix @ gram @ mix, (columns @ mix) @ (misses @ mix)
        found = comm.bcast((misfit, mix @ priors @ mix, abs(plain - misfit)))
        mean = self._system.function((z @ mix @ self._weights)[self._pattern.owned], 1, "mean")
        return Fit(mix, mean, *found)

    def _matrix(self, sites: Sites) -> sparse.csr_array:
        return sites.matrix(self._system.scale, self._pattern.numbers)

    def _loads(self, columns: np.ndarray) -> np.ndarray:
        """Return this rank's summand ``loads[place, field, column]`` of data over the noise."""
        return self._of_fields(self._reading.T @ columns)

    def _of_fields(self, loads: np.ndarray) -> np.ndarray:
        return self._owned(loads)[:, None] * self._weights[:, None]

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
        """Combine the nodes' covariances, or solve where data pin a point so that those cancel."""
        comm, matrix, pattern = self._pattern.comm, self._matrix(sites), self._pattern
        covariances = pattern.matrix(self._covariances)
        variances = summed(comm, (matrix @ covariances * matrix).sum(axis=1))
        sizes = summed(comm, (abs(matrix) @ abs(covariances) * abs(matrix)).sum(axis=1))
        # Where less than half cancels, no solve would do much better.
        lost = sizes * self.rounding > VARIANCE_RTOL * variances
        rows = comm.bcast(np.flatnonzero(lost & (sizes > 2 * variances)))
        for start in range(0, len(rows), CHUNK):
            part = rows[start : start + CHUNK]
            loads = self._of_fields(matrix[part].T.toarray())
            z = self._factors.solve(loads)
            variances[part] = summed(comm, np.sum(z * (2 * loads - self._prior_times(z)), (0, 1)))
            variances[part] -= np.sum(self._read(z) ** 2, axis=0)
        return variances
