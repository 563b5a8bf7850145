"""What the mesh and the quadrature miss of the data."""

from math import pi
from typing import Any

import numpy as np
import ufl
from firedrake import Function, TestFunction, assemble
from petsc4py import PETSc
from pyop2 import op2
from ufl.corealg.traversal import unique_pre_traversal

from ..data.source import Source
from ..meshes import reference
from ..meshes.cells import broken_function, broken_space, cell_volume, is_affine, nodal_values
from ..support.parallel import anywhere, total
from .estimator import squared_norms

#: Into how many parts a cell's edges are cut for a closer look, by dimension: on cells where the
#: data is rough, and on cells so large that something could hide between the points.
ROUGH_PARTS = {1: 32, 2: 6, 3: 3}
LARGE_PARTS = {1: 256, 2: 16, 3: 5}
#: Large cells are those in which the usual rule has fewer than its share of this many points.
LEAST_POINTS = 200_000
#: Data is rough on a cell where a polynomial misses this share of its variation.
ROUGHNESS = 0.05

_POLYNOMIAL = (
    ufl.classes.Sum,
    ufl.classes.Product,
    ufl.classes.Indexed,
    ufl.classes.IndexSum,
    ufl.classes.MultiIndex,
    ufl.classes.ConstantValue,
    ufl.classes.Coefficient,
    ufl.classes.SpatialCoordinate,
)


def _is_resolved(source: Source) -> bool:
    """Return whether the data is a polynomial of degree p + 1 or less on each cell."""
    nodes = unique_pre_traversal(source.expression)
    if not all(isinstance(node, _POLYNOMIAL) for node in nodes):
        return False
    return (
        ufl.algorithms.estimate_total_polynomial_degree(source.expression)
        <= source.operator.degree + 1
    )


class CloseLook:
    """The data's projection onto broken polynomials of degree p + 1, by careful quadrature.

    Attributes
    ----------
    projection
        That projection.
    correction
        By how much it differs from the one that the solve's quadrature gives, or ``None``.
    oscillation
        The squared norm, on each cell, of what the projection misses.
    """

    @PETSc.Log.EventDecorator("firefrac.data")
    def __init__(self, source: Source) -> None:
        self.source, operator = source, source.operator
        self.mesh, self.dim, self.degree = operator.mesh, operator.dim, operator.degree + 1
        self.volumes = operator.volumes
        if is_affine(self.mesh):
            usual = self._fit(source.moments(self.degree) / self.volumes[:, None])
        else:
            usual = self._project(source.dx)
        self.projection = broken_function(self.mesh, usual, self.degree)
        self.correction: np.ndarray | None = None
        self.oscillation = np.zeros(len(usual))
        if not _is_resolved(source):
            self._look(usual)
        if source.misfit is not None:
            self.oscillation += self._squares(source.misfit, source.dx)

    def _fit(self, means: np.ndarray) -> np.ndarray:
        return means @ np.linalg.inv(reference.mass_matrix(self.dim, self.degree))

    def _project(self, measure: ufl.Measure) -> np.ndarray:
        """Return the projection on the reference cell, whose mass matrix curved cells share."""
        test = TestFunction(broken_space(self.mesh, self.degree)) / cell_volume(self.mesh)
        return self._fit(nodal_values(assemble(self.source.expression * test * measure)))

    def _squares(self, expression: Any, measure: ufl.Measure) -> np.ndarray:
        return nodal_values(
            assemble(expression**2 * TestFunction(broken_space(self.mesh)) * measure)
        )[:, 0]

    def _look(self, usual: np.ndarray) -> None:
        source, mesh, dim, comm = self.source, self.mesh, self.dim, self.mesh.comm
        probe = reference.probing_rule(dim, source.degree)
        self.oscillation = self._squares(
            source.expression - self.projection, reference.measure(mesh, probe)
        )
        variation = squared_norms(
            usual - usual.mean(axis=1, keepdims=True), dim, self.degree, self.volumes
        )
        shares = self.volumes / total(comm, self.volumes)
        large = shares * LEAST_POINTS > len(probe[1]) * ROUGH_PARTS[dim] ** dim
        rough = self.oscillation > ROUGHNESS**2 * variation + 1e-24 * source.norm**2 * shares
        closer = (rough | (shares * LEAST_POINTS > len(probe[1]))) & ~large

        nodal = usual.copy()
        for cells, parts in ((large, LARGE_PARTS[dim]), (closer, ROUGH_PARTS[dim])):
            if not anywhere(comm, cells):
                continue
            subset = op2.Subset(mesh.cell_set, np.flatnonzero(cells))
            measure = reference.measure(
                mesh, reference.quadrature(dim, source.degree, parts), subdomain_data=subset
            )
            nodal[cells] = self._project(measure)[cells]
            self.projection = broken_function(mesh, nodal, self.degree)
            seen = self._squares(source.expression - self.projection, measure)
            # A sliver that only the probe saw is still there, though narrower than it took it for.
            self.oscillation[cells] = np.maximum(seen, self.oscillation / parts)[cells]
            self.correction = nodal - usual

    def local_effect(self, s: float, lambda0: float) -> np.ndarray:
        """Return the squared error, on each cell, that the oscillation causes in u.

        What a polynomial of degree q misses has a wavelength of at most 2 h / (q + 1).
        """
        operator = self.source.operator
        if not anywhere(operator.comm, self.oscillation):
            return self.oscillation
        lam = (pi * (self.degree + 1)) ** 2 * np.einsum("ckk->c", operator.metrics) / self.dim
        return self.oscillation * np.maximum(lam + operator.reaction.least, lambda0) ** (-2 * s)

    def correction_function(self) -> Function:
        """Return the correction as a function."""
        assert self.correction is not None
        return broken_function(self.mesh, self.correction, self.degree)


def close_look(source: Source) -> CloseLook:
    """Return the close look at a source, taken once."""
    if CloseLook not in source.cache:
        source.cache[CloseLook] = CloseLook(source)
    return source.cache[CloseLook]
