"""The sizes and shapes of cells, as the diffusion sees them.

Lengths are measured in the metric A^-1, in which L is the Laplacian. A cell is *anisotropic* if it
is much longer than high there, whether that is due to the mesh or to the diffusion.
"""

import itertools
from functools import cache, cached_property
from math import factorial, prod
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, MeshGeometry
from ufl.checks import is_cellwise_constant

from ..support.parallel import anywhere, largest, smallest, summed, total
from . import reference
from .cells import (
    boundary_flags,
    cell_facets,
    cell_values,
    cell_volume,
    cells_per_column,
    is_affine,
)
from .edges import ENDS, SHORT

#: A cell is anisotropic if its longest edge is this many times its least height, by dimension.
#: Bisection makes tetrahedra less regular than triangles.
ANISOTROPIC_ASPECT = {1: np.inf, 2: 1 / SHORT, 3: 1.5 / SHORT}
#: An angle is taken this share of the way into its cell. Even on the thinnest cells, rounding then
#: keeps the point on its side of a jump in the diffusion.
NEAR = 1e-3


@cache
def edge_vectors(dim: int) -> np.ndarray:
    """Return the edges of the reference cell, in FIAT's order."""
    return np.diff(reference.vertices(dim)[ENDS[dim]], axis=1)[:, 0]


@cache
def edge_frames(dim: int) -> np.ndarray:
    """Return the sets of ``dim`` edges that span a cell."""
    edges = edge_vectors(dim)
    frames = np.array(list(itertools.combinations(range(len(edges)), dim)))
    return frames[abs(np.linalg.det(edges[frames])) > 0.5]


def barycentric_gradients(dim: int) -> np.ndarray:
    """Return the gradient on the reference cell of each vertex's hat function."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


def bounding_box(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest of a mesh's coordinates."""
    points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
    low, high = (np.array([end(mesh.comm, x) for x in points]) for end in (smallest, largest))
    return low, high


class _Centres(NamedTuple):
    """Values at the centroids of the owned and the ghost cells."""

    volumes: np.ndarray
    inverses: np.ndarray
    metrics: np.ndarray
    grams: np.ndarray


class CellGeometry:
    """Arrays with a row for each owned cell, or for the ghosts too if their names say ``all``.

    A diffusion that varies, and a cell that is curved, are taken at the centroid unless a method
    says otherwise.
    """

    def __init__(self, mesh: MeshGeometry, diffusion: Any) -> None:
        self.mesh, self.diffusion, self.dim = mesh, diffusion, mesh.topological_dimension

    @property
    def plain(self) -> "CellGeometry":
        """The same cells, with ordinary lengths."""
        unit = isinstance(self.diffusion, Constant) and self.diffusion.values().tolist() == [1]
        return self if unit and not self.diffusion.ufl_shape else self._plain

    @cached_property
    def _plain(self) -> "CellGeometry":
        return CellGeometry(self.mesh, Constant(1.0))

    @cached_property
    def _all(self) -> _Centres:
        """One kernel finds them all, since a call costs more than small meshes do."""
        mesh, diffusion = self.mesh, self.diffusion
        jacobian, inverse = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
        resistance = ufl.inv(diffusion) if diffusion.ufl_shape else 1 / diffusion
        metric, gram = inverse * diffusion * inverse.T, jacobian.T * resistance * jacobian
        parts = cell_volume(mesh), inverse, metric, gram
        entries = [x[i] if i else x for x in parts for i in np.ndindex(x.ufl_shape)]
        values = cell_values(ufl.as_vector(entries), mesh, ghosts=True)
        columns = np.split(values, np.cumsum([prod(x.ufl_shape) for x in parts[:-1]]), axis=1)
        return _Centres(*(y.copy().reshape(-1, *x.ufl_shape) for x, y in zip(parts, columns)))

    def _owned(self, rows: np.ndarray) -> np.ndarray:
        return rows[: self.mesh.cell_set.size * cells_per_column(self.mesh)]

    @property
    def all_volumes(self) -> np.ndarray:
        """The ordinary volumes."""
        return self._all.volumes

    @property
    def volumes(self) -> np.ndarray:
        """The ordinary volumes."""
        return self._owned(self.all_volumes)

    @property
    def inverses(self) -> np.ndarray:
        """The inverses of the Jacobians."""
        return self._owned(self._all.inverses)

    @cached_property
    def volume(self) -> float:
        """The volume of the domain."""
        return total(self.mesh.comm, self.volumes)

    @cached_property
    def sides(self) -> np.ndarray:
        """The ordinary sides of the box around the domain."""
        low, high = bounding_box(self.mesh)
        return high - low

    @property
    def extent(self) -> float:
        """The diagonal of that box."""
        return float(np.linalg.norm(self.sides))

    @property
    def all_metrics(self) -> np.ndarray:
        """The diffusion, pulled back to the reference cell."""
        return self._all.metrics

    @property
    def metrics(self) -> np.ndarray:
        """The diffusion, pulled back to the reference cell."""
        return self._owned(self.all_metrics)

    @property
    def grams(self) -> np.ndarray:
        """The inverses of ``metrics``. Inverting those would lose them on anisotropic cells."""
        return self._owned(self._all.grams)

    @staticmethod
    def _along(tensors: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """Return ``roots[vector, cell]`` of a quadratic form, which rounding leaves positive."""
        size = vectors.shape[1] ** 2
        products = (vectors[:, :, None] * vectors[:, None, :]).reshape(-1, size)
        squares = products @ tensors.reshape(-1, size).T
        return np.sqrt(np.maximum(squares, 1e-16 * squares.max(axis=0)))

    @cached_property
    def lengths(self) -> np.ndarray:
        """``lengths[edge, cell]``."""
        return self._along(self.grams, edge_vectors(self.dim))

    @cached_property
    def heights(self) -> np.ndarray:
        """``heights[vertex, cell]`` above the opposite facet."""
        return 1 / self._along(self.metrics, barycentric_gradients(self.dim))

    @property
    def facet_heights(self) -> np.ndarray:
        """``heights[cell, facet]`` of the opposite vertex."""
        return self.heights[reference.apexes(self.dim)].T

    def at(self, expression: Any, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return ``values[cell, point, ...]``, with a single point if all are alike."""
        if is_cellwise_constant(expression):
            return cell_values(expression, self.mesh)[cells, None]
        return reference.sample(expression, self.mesh, (points, np.ones(len(points))))[cells]

    def gradients(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the hat functions' ``gradients[cell, point, vertex, axis]``, at reference points.

        Unlike ``metrics``, they keep the small ones right on cells of any aspect ratio.
        """
        hats = barycentric_gradients(self.dim)
        if is_affine(self.mesh):
            return hats @ self.inverses[cells, None]
        return hats @ self.at(ufl.JacobianInverse(self.mesh), cells, points)

    def angles(self, cells: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Return ``angles[cell, pair]`` between the facets opposite to some pairs of vertices.

        They are taken where the facets meet. So they add up to a half turn along a smooth boundary,
        even if the cells are curved or the diffusion turns.
        """
        ridges = (pairs[:, :, None] != np.arange(self.dim + 1)).all(axis=1) / (self.dim - 1)
        points = ((1 - NEAR) * ridges + NEAR / (self.dim + 1)) @ reference.vertices(self.dim)
        gradients = fluxes = self.gradients(cells, points)
        if self.diffusion.ufl_shape:
            fluxes = gradients @ self.at(self.diffusion, cells, points)
        gram, (i, j) = fluxes @ gradients.swapaxes(2, 3), pairs.T
        k = np.arange(gram.shape[1])
        cosines = -gram[:, k, i, j] / np.sqrt(gram[:, k, i, i] * gram[:, k, j, j])
        return np.arccos(cosines.clip(-1, 1))

    @property
    def axes(self) -> np.ndarray:
        """``axes[cell, axis]``: the first coordinate axes, as vectors of the reference cell."""
        return self.inverses.swapaxes(1, 2)[:, : self.dim]

    @cached_property
    def axis_lengths(self) -> np.ndarray:
        """``lengths[cell, axis]`` of those."""
        diffusion = cell_values(self.diffusion, self.mesh)
        if diffusion.ndim == 1:
            return np.repeat(diffusion[:, None] ** -0.5, self.dim, axis=1)
        return np.sqrt(np.einsum("ckk->ck", np.linalg.inv(diffusion)))[:, : self.dim]

    @cached_property
    def sizes(self) -> np.ndarray:
        """The root mean square of the edges. On an anisotropic cell that is about its length."""
        return np.sqrt(np.mean(self.lengths**2, axis=0))

    @cached_property
    def aspects(self) -> np.ndarray:
        """The longest edge over the least height."""
        return self.lengths.max(axis=0) / self.heights.min(axis=0)

    @cached_property
    def anisotropic(self) -> np.ndarray:
        """Whether each cell is anisotropic."""
        return self.aspects > ANISOTROPIC_ASPECT[self.dim]

    @cached_property
    def short(self) -> np.ndarray:
        """``flags[cell, edge]`` of the edges that run across an anisotropic cell."""
        return ((self.lengths < SHORT * self.lengths.max(axis=0)) & self.anisotropic).T

    @cached_property
    def any_anisotropic(self) -> bool:
        """Whether any rank has an anisotropic cell."""
        return anywhere(self.mesh.comm, self.anisotropic)

    @cached_property
    def stretches(self) -> np.ndarray:
        """The most that each cell stretches a simplex with unit edges."""
        inverse = np.linalg.inv(reference.regular_simplex(self.dim))
        return np.sqrt(np.linalg.eigvalsh(inverse.T @ self.grams @ inverse)[:, -1])

    @cached_property
    def measures(self) -> np.ndarray:
        """The volumes in the metric."""
        mesh, diffusion = self.mesh, cell_values(self.diffusion, self.mesh)
        if diffusion.ndim == 1:
            return self.volumes / diffusion ** (self.dim / 2)
        if mesh.geometric_dimension == self.dim:
            return self.volumes / np.sqrt(np.linalg.det(diffusion))
        return 1 / np.sqrt(np.linalg.det(self.metrics)) / factorial(self.dim)

    @cached_property
    def thickness(self) -> float:
        """Twice the domain's volume over its boundary's area: for a slab, its thickness."""
        mesh, measures = self.mesh, self.measures
        outer = boundary_flags(mesh, ["on_boundary"])[cell_facets(mesh)[: len(measures)]]
        area = total(mesh.comm, (self.dim * measures / self.heights).T[outer])
        volume = total(mesh.comm, measures)
        return min(2 * volume / area if area else np.inf, volume ** (1 / self.dim))

    @cached_property
    def skews(self) -> np.ndarray:
        """How far each anisotropic cell is from having perpendicular edges; 1 on the other cells.

        For a triangle it is one over the sine of the largest angle. The gradient of an interpolant
        is that many times worse than on a right-angled cell, whatever the aspect ratio.
        """
        skews = np.ones(len(self.anisotropic))
        if self.any_anisotropic:
            anisotropic, measures = self.anisotropic, self.measures
            products = self.lengths[:, anisotropic][edge_frames(self.dim)].prod(axis=1).min(axis=0)
            skews[anisotropic] = np.maximum(
                products / (factorial(self.dim) * measures[anisotropic]), 1
            )
        return skews

    @cached_property
    def typical_skew(self) -> float:
        """The geometric mean of ``skews`` over the domain."""
        return float(np.exp(total(self.mesh.comm, self.volumes * np.log(self.skews)) / self.volume))

    @cached_property
    def frame(self) -> np.ndarray | None:
        """The matrix that takes rows of coordinates to where the mean diffusion is isotropic.

        It is ``None`` if that is nearly so already.
        """
        if not self.diffusion.ufl_shape:
            return None
        tensors = cell_values(self.diffusion, self.mesh)
        weights = self.volumes / np.einsum("ckk->c", tensors)
        values, axes = np.linalg.eigh(
            summed(self.mesh.comm, np.einsum("c,cij->ij", weights, tensors))
        )
        return axes * np.sqrt(values[0] / values) @ axes.T if values[-1] > 4 * values[0] else None
