"""Evaluating and bounding a UFL expression anywhere in a cell, with NumPy."""

from collections.abc import Callable
from functools import cache, partial
from math import comb, inf
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Function, MeshGeometry
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.checks import is_cellwise_constant

from ..meshes import reference
from ..meshes.cells import broken_space, cell_values, nodal_values
from ..meshes.geometry import barycentric_gradients
from . import discs, intervals
from .discs import Disc
from .intervals import RULES, Interval, affine
from .program import Step, flatten

#: What is below this share of some data is lost in the rounding of its formula.
NOISE = 1e-12
#: What has no rule here, such as a curved cell's size, is replaced by polynomials of this degree.
STAND_IN_DEGREE = 6
#: The operations that jump or kink where their operands are equal, or their one operand is zero.
SWITCHES = ("lt", "gt", "le", "ge", "minvalue", "maxvalue", "abs")


class Simplices(NamedTuple):
    """Whole cells, or facets of cells."""

    cells: np.ndarray
    facets: np.ndarray | None = None

    def take(self, rows: Any) -> "Simplices":
        """Return some of them."""
        return Simplices(self.cells[rows], None if self.facets is None else self.facets[rows])


@cache
def _homogeneous_parts(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the same points, and a matrix for each of the parts of degree 1, 2, ... about x0."""
    points, transform = reference.bernstein(dim, degree)
    basis = reference.monomials(points[:, 1:], degree).T if dim else np.ones((1, 1))
    counts, inverse = [comb(j + dim, dim) for j in range(degree + 1)], np.linalg.inv(basis)
    parts = [transform @ basis[:, i:j] @ inverse[i:j] for i, j in zip(counts, counts[1:])]
    return points, np.array(parts)


class _Polynomials(NamedTuple):
    """A broken polynomial, by its ``nodal[cell, node]`` values."""

    element: Any
    nodal: np.ndarray

    def values(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        nodal, degree = self.nodal[cells], self.element.degree()
        # Taking the first node out keeps small changes accurate beside a large value.
        coefficients = (nodal - nodal[:, :1]) @ reference.to_monomials(self.element).T
        basis = reference.monomials(points, degree)
        if len(points) == 1:
            return nodal[:, :1] + coefficients @ basis[:, 0]
        return nodal[:, :1] + np.einsum("cm,mcp->cp", coefficients, basis)

    def bounds(self, cells: np.ndarray, corners: np.ndarray) -> Interval:
        if (degree := self.element.degree()) <= 1:
            if len(corners) == 1:  # the common case, of whole cells
                basis = reference.monomials(corners[0], degree).T @ reference.to_monomials(
                    self.element
                )
                return (
                    affine(basis @ self.nodal[cells].T) if degree else affine(self.nodal[cells].T)
                )
            return affine(np.ascontiguousarray(self.values(cells, corners).T))
        points, transform = reference.bernstein(corners.shape[1] - 1, degree)
        coefficients = transform @ self.values(cells, points @ corners).T
        return Interval(coefficients.min(axis=0), coefficients.max(axis=0))

    def radii(self, cells: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Return a ``Disc``'s radii, from the Bernstein coefficients of each homogeneous part."""
        points, parts = _homogeneous_parts(corners.shape[1] - 1, self.element.degree())
        values = self.values(cells, points @ corners).T
        sizes = abs(parts @ (values - values[0])).max(axis=1)
        return discs.REACHES ** np.arange(1, len(parts) + 1) @ sizes


class Formula:
    """A scalar expression on a mesh. Making one is collective, and using it is not.

    Points are given by their reference coordinates in a cell, as ``points[simplex, point]``, or as
    ``points[1, point]`` if they are the same for all.

    Attributes
    ----------
    stand_ins
        The names of the parts that it only approximates, or that refining would change.
    """

    def __init__(self, expression: Any, mesh: MeshGeometry) -> None:
        self.mesh, self.dim, self._steps = mesh, mesh.topological_dimension, flatten(expression)
        nodes = dict.fromkeys(step.leaf[0] for step in self._steps if step.operation == "leaf")
        self.stand_ins: list[str] = []
        self._leaves = {node: self._tabulated(node) for node in nodes}

    def _tabulated(self, node: Any) -> tuple[Any, np.ndarray]:
        """Return an element and ``nodal[cell, node, ...]``, or ``None`` and the facets' values."""
        mesh = self.mesh
        if isinstance(node, ufl.FacetNormal):
            gradients = barycentric_gradients(self.dim)[reference.apexes(self.dim)]
            normals = -gradients @ cell_values(ufl.JacobianInverse(mesh), mesh)
            return None, normals / np.linalg.norm(normals, axis=2, keepdims=True)
        if isinstance(node, ufl.classes.GeometricFacetQuantity):
            # These are constant on each facet, and only changes within one are looked for.
            self.stand_ins.append(type(node).__name__)
            return None, np.ones((mesh.cell_set.size, self.dim + 1, *node.ufl_shape))
        if isinstance(node, ufl.SpatialCoordinate):
            nodal = nodal_values(mesh.coordinates)
            return mesh.ufl_coordinate_element().sub_elements[0], nodal
        degree = 0 if is_cellwise_constant(node) else estimate_total_polynomial_degree(node)
        if not isinstance(node, Function | ufl.classes.Grad):
            degree = STAND_IN_DEGREE if degree else 0
            self.stand_ins.append(type(node).__name__)
        function = Function(broken_space(mesh, degree, node.ufl_shape)).interpolate(node)
        return reference.broken_element(self.dim, degree), nodal_values(function)

    @property
    def degree(self) -> float:
        """Its degree on each cell, or infinity if it is no polynomial there."""
        degrees: list[float] = []
        for operation, operands, leaf in self._steps:
            own = [degrees[i] for i in operands]
            if operation == "leaf":
                element = self._leaves[leaf[0]][0]
                degrees.append(0 if element is None else element.degree())
            elif not any(own) or operation == "sum" or (operation == "division" and not own[1]):
                degrees.append(max(own, default=0))
            elif operation == "product":
                degrees.append(sum(own))
            elif operation == "conditional" and not own[0]:
                degrees.append(max(own))
            elif operation == "power" and (power := self._steps[operands[1]]).operation == "number":
                degrees.append(own[0] * power.leaf if power.leaf > 0 == power.leaf % 1 else inf)
            else:
                degrees.append(inf)
        return degrees[-1]

    def _run(self, leaf: Callable[[Step], Any], applied: Callable[..., Any]) -> Any:
        results: list[Any] = []
        last_uses = {i: step for step in self._steps for i in step.operands}
        with np.errstate(all="ignore"):
            for step in self._steps:
                operands = [results[i] for i in step.operands]
                results.append(applied(step.operation, *operands) if operands else leaf(step))
                for i in step.operands:
                    if last_uses[i] is step:
                        results[i] = None
        return results[-1]

    def _leaf(self, step: Step, where: Simplices) -> _Polynomials | np.ndarray:
        node, component = step.leaf
        element, nodal = self._leaves[node]
        nodal = nodal[(..., *component)]
        return nodal[where.cells, where.facets] if element is None else _Polynomials(element, nodal)

    def values(
        self, where: Simplices, points: np.ndarray, gaps: list[Any] | None = None
    ) -> np.ndarray:
        """Return ``values[simplex, point]``.

        ``gaps`` gains the values of each function at whose zeros the formula may jump or kink.
        """

        def leaf(step: Step) -> Any:
            if step.operation == "number":
                return np.float64(step.leaf)
            data = self._leaf(step, where)
            return (
                data[:, None] if isinstance(data, np.ndarray) else data.values(where.cells, points)
            )

        def applied(operation: str, *operands: Any) -> Any:
            if gaps is not None and operation in SWITCHES:
                gaps.append(operands[0] - sum(operands[1:]))
            return RULES[operation][0](*operands)

        return np.broadcast_to(self._run(leaf, applied), (len(where.cells), points.shape[1]))

    def _leaf_bounds(self, where: Simplices, corners: np.ndarray, step: Step) -> Interval:
        if step.operation == "number":
            return affine(np.float64(step.leaf))
        data = self._leaf(step, where)
        if isinstance(data, np.ndarray):
            return affine(data[None])
        return data.bounds(where.cells, corners)

    def bounds(self, where: Simplices, corners: np.ndarray) -> Interval:
        """Return bounds on the simplices that some points span."""
        found = self._run(partial(self._leaf_bounds, where, corners), intervals.applied)
        return Interval(*(np.broadcast_to(x, len(where.cells)) for x in found[:3]))

    def disc(self, where: Simplices, corners: np.ndarray) -> Disc:
        """Return bounds on those simplices, and in the complex plane about them."""

        def leaf(step: Step) -> Disc:
            real = self._leaf_bounds(where, corners, step)
            data = None if step.operation == "number" else self._leaf(step, where)
            if isinstance(data, _Polynomials) and data.element.degree():
                return Disc(real, data.radii(where.cells, corners))
            return Disc(real)

        (real, radii), count = self._run(leaf, discs.applied), len(where.cells)
        real = Interval(*(np.broadcast_to(x, count) for x in real[:3]))
        return Disc(real, np.broadcast_to(radii, (len(discs.REACHES), count)))

    def corners(self, where: Simplices) -> np.ndarray:
        """Return the points that span cells or facets."""
        if where.facets is None:
            return reference.vertices(self.dim)[None]
        return reference.facet_corners(self.dim)[where.facets]
