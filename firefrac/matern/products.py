"""Kriging by products with the covariance, each of which costs a few multigrid solves.

All is over the noise here, so S = I + A B A^T. Every rank holds the vectors of the points whole.
"""

from abc import abstractmethod

import numpy as np
from firedrake import Function
from mpi4py import MPI
from scipy.linalg import cho_solve, cholesky, solve_triangular

from ..meshes.cells import degree_of
from ..support import interrupts
from ..support.parallel import memory_per_rank, raising_together, total
from . import vecchia
from .kriging import Fit, Kriging, least_mix, lost_in_rounding
from .noise import Normals
from .observations import Sites
from .system import MEMORY_SHARE
from .tridiagonal import function_times

#: The samples that show the covariance among neighbouring points, and the probes of a trace.
SAMPLES, PROBES = 400, 16
#: The relative residual of a solve.
SOLVED = 1e-6
#: The square of a probe's last residual, which is about the error of its quadrature.
PROBED = 1e-3
#: A variance has settled once a step would lower it by less than this share. It may take so many.
LAST_GAIN, MOST_STEPS = 1e-4, 8


class ByProducts(Kriging):
    """Needs no factors of the mesh's size, so its time and memory go as the dofs."""

    @abstractmethod
    def _solve(self, column: np.ndarray) -> np.ndarray:
        """Return S^-1 of a column."""

    def _spread(self, weights: np.ndarray) -> Function:
        """Return B A^T of some weights."""
        return self._of_load(self.sites.load(weights))

    def _of_load(self, load: np.ndarray) -> Function:
        function = Function(self.sites.V, name="mean")
        function.dat.data_wo[:] = self.covariance.times(load, self.rtol)
        interrupts.poll(function.comm)
        return function

    def _read(self, function: Function) -> np.ndarray:
        return self.sites.values(function) / self.noise

    def _times(self, column: np.ndarray) -> np.ndarray:
        """Return S times a column."""
        return column + self._read(self._spread(column / self.noise))

    def _fit(self, columns: np.ndarray) -> Fit:
        solved = np.column_stack([self._solve(column) for column in columns.T])
        mix = self.sites.V.comm.bcast(least_mix(columns.T @ solved))
        x, wanted = solved @ mix, columns @ mix
        mean = self._spread(x / self.noise)
        signal = x @ self._read(mean)
        # With this term the misfit is stationary in x.
        left = x @ wanted - x @ x - signal
        return Fit(mix, mean, x @ wanted + left, signal, abs(left))

    def variance_at(self, sites: Sites) -> np.ndarray:
        units = (np.eye(1, len(sites), row)[0] for row in range(len(sites)))
        return np.array([self._variance(sites.load(unit)) for unit in units])

    def _variance(self, load: np.ndarray) -> float:
        """Return that of a^T u for a load a: the least of l^T B l + x^T x, where l = a - A^T x.

        One step of Newton's would find it, but for rounding. None gains more than its slope's
        square, since S >= I.
        """
        comm, x = self.sites.V.comm, np.zeros(len(self.sites))
        for _ in range(MOST_STEPS):
            function = self._of_load(load)
            slope = self._read(function) - x
            value = comm.bcast(x @ x + total(comm, load @ function.dat.data_ro))
            if comm.bcast(slope @ slope) <= LAST_GAIN * value:
                return value
            if comm.bcast(slope @ (step := self._solve(slope))) <= LAST_GAIN * value:
                return value
            x, load = x + step, load - self.sites.load(step / self.noise)
        raise lost_in_rounding()


class Dense(ByProducts):
    """Forms S, at a product for each point."""

    @staticmethod
    def most_points(comm: MPI.Comm) -> float:
        """Return how many there is room for, with the five square matrices that it takes."""
        return (MEMORY_SHARE * memory_per_rank(comm) / 40) ** 0.5

    def _set_up(self) -> tuple[float, float, float]:
        if (count := len(self.sites)) > self.most_points(self.sites.V.comm):
            raise MemoryError(f'{count:,} points are too many for method="dense": leave it out.')
        matrix = np.array([self._times(unit) for unit in np.eye(count)])
        with raising_together(self.sites.V.comm):
            try:
                self._root = root = cholesky((matrix + matrix.T) / 2, lower=True)
            except ValueError:
                raise lost_in_rounding() from None
        # What the products lack of symmetry shows their errors.
        skew = solve_triangular(root, matrix - matrix.T, lower=True)
        doubt = np.linalg.norm(solve_triangular(root, skew.T, lower=True))
        return 2 * np.log(root.diagonal()).sum(), float(doubt), 0

    def _solve(self, column: np.ndarray) -> np.ndarray:
        return cho_solve((self._root, True), column, check_finite=False)


class Lanczos(ByProducts):
    """Iterates on T = U^T S U, for a sparse, triangular U that brings it near the identity.

    log det S = trace log T - 2 log det U, and the trace is the mean of z^T log(T) z over random
    signs z. Those and U's samples are always the same, so the result is smooth in the parameters.
    """

    def _set_up(self) -> tuple[float, float, float]:
        V, count = self.sites.V, len(self.sites)
        normals, sample = Normals(V.mesh(), degree_of(V), 0), Function(V)
        samples = np.empty((count, SAMPLES))
        for column in samples.T:
            sample.dat.data_wo[:] = self.covariance.sample(normals)
            column[:] = self._read(sample)
        self._root = vecchia.inverse_root(self.sites.points, samples)
        probes = np.sign(normals.shared(PROBES * count)).reshape(PROBES, count)
        traces = [z @ self._of_whitened(np.log, z, (PROBED / count) ** 0.5) for z in probes]
        excess = np.mean(traces) - 2 * np.log(self._root.diagonal()).sum()
        return excess, 0, np.std(traces, ddof=1) / PROBES**0.5

    def _of_whitened(self, f: np.ufunc, column: np.ndarray, rtol: float) -> np.ndarray:
        """Return f(T) times a column."""
        root, comm = self._root, self.sites.V.comm
        return function_times(f, lambda x: root.T @ self._times(root @ x), column, rtol, comm)

    def _solve(self, column: np.ndarray) -> np.ndarray:
        return self._root @ self._of_whitened(np.reciprocal, self._root.T @ column, SOLVED)
