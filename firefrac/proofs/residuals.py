"""The residuals of one term (c + b L) u = f, for any potential v and any flux y with its m.

    rho = f - c v - b (div y + r m)
    q   = (A^(-1/2) y + A^(1/2) grad v,  r^(1/2) (v - m),  beta^(1/2) v - beta^(-1/2) y.n)

The coefficients here are floors. What their widths add to a(v, v) is a further part of q.
Functions are held as their values at quadrature points, times the roots of the weights.
"""

from typing import Any, NamedTuple

import numpy as np
from firedrake import Function

from ..meshes import reference
from ..meshes.cells import nodal_values
from ..meshes.geometry import barycentric_gradients
from .brackets import Bracket
from .fluxes import flux_tables
from .medium import Medium
from .pieces import SMOOTH_DEGREE


class Part(NamedTuple):
    """``samples[..., row, point]``. The rows are the owned cells, or else facets of ``cells``."""

    samples: np.ndarray
    cells: np.ndarray | None = None


class Sampled(NamedTuple):
    """A term's functions. ``slope`` is the part of q that v alone makes, so a(v, v) its square."""

    f: list[Part]
    v: list[Part]
    rho: list[Part]
    slope: list[Part]
    q: list[Part]
    width: list[Part]


def products(one: list[Part], other: list[Part], count: int) -> np.ndarray:
    """Return the inner product of two functions on each of the owned cells."""
    result = np.zeros(count)
    for (a, cells), (b, _) in zip(one, other):
        rows = np.einsum("kcp,kcp->c" if a.ndim == 3 else "cp,cp->c", a, b)
        result += rows if cells is None else np.bincount(cells, rows, count)
    return result


def _rule(dim: int, degree: int, *brackets: Bracket) -> reference.Rule:
    """Return a rule for the squares of polynomials of a degree, with some smooth weights."""
    return reference.quadrature(dim, 2 * degree + SMOOTH_DEGREE * any(b.varies for b in brackets))


def _applied(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return the products of ``matrices[i, k, cell, point]`` and ``vectors[k, cell, point]``."""
    result = matrices[:, 0] * vectors[0]
    for k in range(1, len(vectors)):
        result += matrices[:, k] * vectors[k]
    return result


def _cells_last(matrices: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(matrices, (-2, -1), (0, 1)))


class _RobinSide:
    """The parts of q on the facets with one number in their cells."""

    def __init__(self, medium: Medium, bracket: Bracket, facet: int, V: Any, RT: Any) -> None:
        dim, degree = medium.operator.dim, V.ufl_element().degree()
        points, weights = _rule(dim - 1, degree, bracket)
        places = reference.barycentric(points) @ reference.facet_corners(dim)[facet]
        rows = np.flatnonzero(bracket.where.facets == facet)
        self.cells, roots = bracket.where.cells[rows], np.sqrt(weights)
        jacobians = medium.jacobians[self.cells]
        outward = -barycentric_gradients(dim)[reference.apexes(dim)[facet]]
        lengths = np.linalg.norm(outward @ np.linalg.inv(jacobians), axis=1)[:, None]
        areas = dim * medium.volumes[self.cells, None] * lengths
        floors = bracket.floors(points)[rows, :, 0, 0]
        self._values = reference.tabulate(V.ufl_element(), places).T * roots
        self._normals = np.tensordot(outward, flux_tables(RT.ufl_element(), places)[0], 1) * roots
        self._of_v, self._of_width = (
            np.sqrt(areas * floors),
            np.sqrt(areas * bracket.widths[rows, 0]),
        )
        piola = np.linalg.det(jacobians)[:, None] * lengths
        # Where the floor is 0 the facet is a Neumann one, so that y.n is 0 as well.
        self._of_y = np.sqrt(areas / np.where(floors > 0, floors, np.inf)) / piola

    def __call__(self, v: np.ndarray, y: np.ndarray) -> tuple[Part, Part, Part]:
        values = v[self.cells] @ self._values
        slope = self._of_v * values
        parts = slope, slope - self._of_y * (y[self.cells] @ self._normals), self._of_width * values
        return Part(parts[0], self.cells), Part(parts[1], self.cells), Part(parts[2], self.cells)


class Residuals:
    """Samples terms whose v is in a Lagrange space of degree k, and whose y is in H(div)."""

    def __init__(self, medium: Medium, V: Any, RT: Any) -> None:
        dim, degree = medium.operator.dim, V.ufl_element().degree()
        diffusion, reaction, jacobians = medium.diffusion, medium.reaction, medium.jacobians
        points, weights = _rule(dim, degree, diffusion, reaction)
        roots, self._sizes = np.sqrt(weights), np.sqrt(medium.volumes)[:, None]
        self._values = reference.tabulate(V.ufl_element(), points).T * roots
        self._slopes = reference.tabulate_gradients(V.ufl_element(), points).swapaxes(1, 2) * roots
        self._broken, self._broken_fine = (
            reference.tabulate(reference.broken_element(dim, k), points).T * roots
            for k in (degree - 1, degree)
        )
        self._fluxes, self._divergences = (
            table * roots for table in flux_tables(RT.ufl_element(), points)
        )

        def root(matrices: np.ndarray) -> np.ndarray:
            return np.sqrt(matrices) * np.eye(dim) if diffusion.size == 1 else _root(matrices)

        # Piola's map is y = J y_ref / det J. That also holds in 1D, where it changes nothing.
        self._piola = self._sizes / np.linalg.det(jacobians)[:, None]
        frames, sizes = root(diffusion.floors(points)), self._sizes[..., None, None]
        inverses = np.linalg.inv(jacobians).swapaxes(1, 2)[:, None]
        self._of_v = _cells_last(sizes * frames.swapaxes(2, 3) @ inverses)
        self._of_y = _cells_last(
            self._piola[..., None, None] * np.linalg.solve(frames, jacobians[:, None])
        )
        self._rough = rough = np.flatnonzero(diffusion.rough)
        frames = root(diffusion.widths[rough, None])
        self._of_width = _cells_last(sizes[rough] * frames.swapaxes(2, 3) @ inverses[rough])
        self._reaction = np.sqrt(np.maximum(reaction.floors(points)[..., 0, 0], 0))
        self._reaction_width = np.sqrt(reaction.widths[:, 0])
        self._reacts = bool(np.any(self._reaction) or np.any(self._reaction_width))
        self._sides = [
            _RobinSide(medium, bracket, facet, V, RT)
            for bracket in medium.robin
            for facet in range(dim + 1)
        ]

    def fitted(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the nearest broken polynomial of degree k, and the squares of what it misses."""
        nodal = samples @ np.linalg.pinv(self._broken_fine)
        return nodal / self._sizes, ((samples - nodal @ self._broken_fine) ** 2).sum(axis=1)

    def __call__(
        self,
        c: float,
        b: float,
        f: np.ndarray,
        potential: Function,
        dual: tuple[np.ndarray, np.ndarray],
    ) -> Sampled:
        """Return a term's functions, for a broken polynomial ``f[cell, node]`` of degree k - 1."""
        nodal, (m, y) = nodal_values(potential), dual
        # Taking the first node out keeps an anisotropic cell's gradient accurate.
        gradient = (nodal - nodal[:, :1]) @ self._slopes
        f, v = self._sizes * (f @ self._broken), self._sizes * (nodal @ self._values)
        rho = f - c * v - b * self._piola * (y @ self._divergences)
        slope = [Part(_applied(self._of_v, gradient))]
        q = [Part(slope[0].samples + _applied(self._of_y, y @ self._fluxes))]
        width = [Part(_applied(self._of_width, gradient[:, self._rough]), self._rough)]
        if self._reacts:
            m = self._sizes * (m @ self._broken)
            rho -= b * self._reaction**2 * m
            slope.append(Part(self._reaction * v))
            q.append(Part(self._reaction * (v - m)))
            width.append(Part(self._reaction_width * v))
        for side in self._sides:
            for parts, part in zip((slope, q, width), side(nodal, y)):
                parts.append(part)
        return Sampled([Part(f)], [Part(v)], [Part(rho)], slope, q, width)


def _root(matrices: np.ndarray) -> np.ndarray:
    """Return F with F F^T = A, for positive semi-definite matrices."""
    values, axes = np.linalg.eigh(matrices)
    return axes * np.sqrt(np.maximum(values, 0))[..., None, :]
