"""Data oscillation: what the polynomials of a degree q, and the quadrature, miss of f.

    osc^2 = sum over the cells T of lam_T^(-2 s) ||f - f_q||_T^2,
    lam_T = max((t pi (q + 1) / h_T)^2 + r, lambda0).

Here t = 1 for a jump, and less for a long wave. Anisotropic cells have a lam_T for each direction,
and a narrow peak has that of its own width.
"""

from math import pi
from typing import Any

import numpy as np
from firedrake import TestFunction, assemble
from petsc4py import PETSc

from ..data.formula import NOISE
from ..data.quadrature import Samples
from ..data.source import Source
from ..meshes import reference
from ..meshes.cells import (
    broken_function,
    broken_space,
    cell_integrals,
    cell_values,
    cell_volume,
    is_affine,
    nodal_values,
)
from ..support.parallel import anywhere, total
from .chords import Chords, slowness
from .peaks import Features, peak_damping, sharp_features

#: A mesh whose typical skew is above this may lock.
LOCKING_SKEW = 3.0
#: A smooth wave gets a finer quadrature if the usual one's error may be this share of the error.
ALIASING = 0.3
#: The richer space holds the part of a peak's spectrum below this share of a jump's wave number.
RESOLVED = 0.7


class DataFit:
    """The projection of f onto the broken polynomials of a degree, by careful quadrature.

    Chords can only lower the effect, so they are not sampled if that is ``negligible`` anyway.

    Attributes
    ----------
    nodal
        That projection, by cell and node.
    quadrature_error
        By how much ``nodal`` differs from what the usual quadrature gives, or ``None``.
    oscillation
        The squared norm, on each cell, of what the projection misses.
    effect, locking
        The squared error that this causes in u, and that which locking may hide besides.
    sharp
        Whether each cell holds a jump of f, or a feature much narrower than itself.
    narrow
        Whether it is the latter.
    chords
        The directions in which it oscillates on the anisotropic cells, or ``None``.
    """

    @PETSc.Log.EventDecorator("firefrac.data")
    def __init__(
        self, source: Source, degree: int, s: float, lambda0: float, negligible: float = 0.0
    ) -> None:
        self.source, self.degree, self.geometry = source, degree, source.operator.geometry
        self.s, self.lambda0 = s, lambda0
        self.mesh, self.dim = mesh, dim = source.operator.mesh, source.operator.dim
        self._inverse_mass = np.linalg.inv(reference.mass_matrix(dim, degree))
        measure = reference.measure(
            mesh, reference.quadrature(dim, max(source.degree, 2 * degree + 2))
        )
        if is_affine(mesh):
            means = source.moments(degree) / self.geometry.volumes[:, None]
        else:  # curved cells share the reference cell's mass matrix
            test = TestFunction(broken_space(mesh, degree)) / cell_volume(mesh)
            means = nodal_values(assemble(source.expression * test * measure))
        self.nodal = means @ self._inverse_mass
        self.quadrature_error: np.ndarray | None = None
        self.chords: Chords | None = None
        self.oscillation, self.effect, self.locking = np.zeros((3, len(means)))
        self.sharp, self.narrow = np.zeros((2, len(means)), dtype=bool)
        if source.polynomial_degree > degree:
            projection = broken_function(mesh, self.nodal, degree)
            self.oscillation = cell_integrals((source.expression - projection) ** 2, measure)
            self.oscillation[
                self.oscillation < (NOISE * self.nodal[:, 0]) ** 2 * self.geometry.volumes
            ] = 0
            self._look_closer(negligible)
        if source.misfit is not None:
            misfit = cell_integrals(source.misfit**2, measure)
            self.effect = self.effect + misfit * self._damping(1 / self.geometry.sizes)
            drift = abs(cell_values(source.drift, mesh))[:, None]
            if anywhere(mesh.comm, drift):  # which pollutes u, like any error of a quadrature
                self.quadrature_error = drift + (
                    0 * self.nodal if self.quadrature_error is None else self.quadrature_error
                )
                self.nodal = self.nodal + drift

    def load(self, space: Any) -> np.ndarray:
        """Return the load of the projection and the point sources, in a space of this degree."""
        load = self.source.operator.broken_load(self.nodal, self.degree, space)
        points = self.source.points
        return load if points is None else load + points.load(space)

    def _squares(self, nodal: np.ndarray) -> np.ndarray:
        return reference.squared_norms(nodal, self.dim, self.degree, self.geometry.volumes)

    def _frequencies(self, waves: np.ndarray) -> np.ndarray:
        """Return the eigenvalue of wave numbers that are given in units of pi (q + 1).

        What polynomials of degree q miss has the wave number pi (q + 1) / h if it is sharp. But of
        a long wave they miss a little, and L^-s damps that no more than the wave.
        """
        least = self.source.operator.reaction.least
        return np.maximum((pi * (self.degree + 1) * waves) ** 2 + least, self.lambda0)

    def _damping(self, waves: np.ndarray) -> np.ndarray:
        return self._frequencies(waves) ** (-2 * self.s)

    def _slowness(self) -> np.ndarray:
        variation = self._squares(self.nodal @ reference.surplus(self.dim, self.degree, 0).T)
        return np.where(self.sharp, 1, slowness(self.oscillation, variation, self.degree))

    def _aliased(self) -> np.ndarray | bool:
        """Flag the cells whose quadrature may leak too much of a wave into L's lowest modes."""
        if not anywhere(self.mesh.comm, self.oscillation):
            return False
        shares, geometry = self._slowness(), self.geometry
        gains = (self._frequencies(shares / geometry.heights.min(axis=0)) / self.lambda0) ** self.s
        return shares ** (self.source.operator.degree + 4) * gains > ALIASING

    def _look_closer(self, negligible: float) -> None:
        adaptive = self.source.adaptive_quadrature(
            max(self.source.degree, 2 * self.degree), self._aliased()
        )
        geometry, comm, count = self.geometry, self.mesh.comm, len(self.nodal)
        worst, dim = np.full((count, self.dim), 1 / (self.dim + 1)), self.dim
        found = [Features(np.empty(0, dtype=int), np.empty((0, dim)), np.empty((0, dim, dim)))]
        if anywhere(comm, len(adaptive.rough) > 0):
            self.quadrature_error = np.zeros_like(self.nodal)
            for samples in adaptive.samples():
                squares = self._refit(samples)
                worst[samples.rows] = samples.worst(squares)
                found.append(sharp_features(samples, squares, worst[samples.rows]))
            self.nodal = self.nodal + self.quadrature_error
        if not anywhere(comm, self.oscillation):
            return
        shares = self._slowness()
        self.effect = self.oscillation * self._damping(shares / geometry.sizes)
        locks = geometry.typical_skew > LOCKING_SKEW
        if geometry.any_anisotropic and (locks or total(comm, self.effect) > negligible**2):
            cells = np.flatnonzero(geometry.anisotropic & (self.oscillation > 0))
            self.chords = Chords(
                adaptive.formula, geometry, cells, worst[cells], self.sharp[cells], self.degree
            )
            means = self.oscillation[cells] / geometry.volumes[cells]
            along = self.chords.effect(means, shares[cells], self.sharp[cells], self._damping)
            self.effect[cells] = np.minimum(self.effect[cells], geometry.volumes[cells] * along)
        if anywhere(comm, self.sharp):
            features = Features(*map(np.concatenate, zip(*found)))
            cells, masses = features.cells, self.oscillation[features.cells]
            shifts = self._frequencies(RESOLVED / geometry.sizes[cells])
            damping = peak_damping(geometry, features, masses, shifts, self.s)
            self.narrow[cells] = damping < self._damping(1 / geometry.sizes[cells]) / 2
            self.effect[cells] = np.minimum(self.effect[cells], masses * damping)
        if locks:
            self.locking = self._locking(shares)

    def _refit(self, samples: Samples) -> np.ndarray:
        """Fit some cells anew by the adaptive rule. Return the squared residuals at its points."""
        assert self.quadrature_error is not None
        rows, geometry = samples.rows, self.geometry
        change = reference.to_monomials(reference.broken_element(self.dim, self.degree))
        basis = reference.monomials(samples.points, self.degree)

        def at_samples(nodal: np.ndarray) -> np.ndarray:
            return np.einsum("sm,msp->sp", (nodal[rows] @ change.T)[samples.owners], basis)

        residuals = samples.values - at_samples(self.nodal)
        self.quadrature_error[rows] = samples.mean(basis * residuals) @ change @ self._inverse_mass
        squares = (residuals - at_samples(self.quadrature_error)) ** 2
        self.oscillation[rows] = geometry.volumes[rows] * samples.mean(squares)
        self.sharp[rows] = samples.sharp
        return squares

    def _locking(self, shares: np.ndarray) -> np.ndarray:
        """Return the squared error that locking may hide on each cell.

        If anisotropic cells have no perpendicular edges, a function cannot vary along them without
        varying across them too, at a great cost in energy. All spaces of low degree then miss the
        waves in f alike, as if the cells were longer: by the q-th root of their skew.
        """
        geometry, waves = self.geometry, pi * (self.degree + 1) * shares / self.geometry.sizes
        # A few slivers lock nothing, but half of the cells do: their skew is the mean's square.
        skews = np.minimum(geometry.skews, geometry.typical_skew**2)
        skews = skews * waves / np.sqrt(waves**2 + self.lambda0)  # as the wave has energy anyway
        growth = np.where(self.sharp, 0, np.maximum(skews ** (2 + 2 / self.degree) - 1, 0))
        return np.minimum(
            self.effect * growth, self._squares(self.nodal) * self.lambda0 ** (-2 * self.s)
        )
