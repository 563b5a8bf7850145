"""A datum f as a broken polynomial, with bounds of what that misses.

Cells are cut into pieces until interval arithmetic finds f smooth on each, and there Gauss's rule
is taken to be exact. On a piece that stays rough, f is replaced by the middle of its bounds.
"""

from functools import cache
from math import sqrt
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree

from ..data.fields import Field, require_finite
from ..data.formula import Simplices
from ..meshes import reference
from ..meshes.cells import cell_values
from ..support.parallel import anywhere, highest_threshold, total
from .pieces import MOST_HALVINGS, MOST_PIECES, Enclosure, Pieces

#: The degree at which Gauss's rule integrates what ``intervals.py`` calls smooth to 11 digits.
SMOOTH_DEGREE = 14
#: No rule for what is no polynomial has a higher degree.
MOST_DEGREE = 24
#: Each round halves the rough pieces that hold this share of the doubt.
HALVED_SHARE = 0.9


class Projection(NamedTuple):
    """f = polynomial + oscillation + fault, on each owned cell.

    The oscillation is orthogonal to the polynomials. The fault comes from rough pieces.

    Attributes
    ----------
    nodal, degree
        The polynomial, as ``nodal[cell, node]`` in the broken space of a degree.
    oscillation
        The oscillation's L2 norm.
    swing, drift
        Bounds of the L2 norms of two parts that sum to the fault. The first has zero mean.
    """

    nodal: np.ndarray
    degree: int
    oscillation: np.ndarray
    swing: np.ndarray
    drift: np.ndarray

    @classmethod
    def exact(cls, nodal: np.ndarray, degree: int) -> "Projection":
        """Return the projection of a broken polynomial."""
        return cls(nodal, degree, *np.zeros((3, len(nodal))))


class _Partition(NamedTuple):
    smooth: Pieces
    rough: Pieces
    middles: np.ndarray
    radii: np.ndarray


def _partition(f: Enclosure, volumes: np.ndarray, drift: float, comm: MPI.Comm) -> _Partition:
    """Cut cells into pieces until the rough ones leave the means in doubt by ``drift`` in L2."""
    new, smooth, made = f.whole(), [], 0.0
    rough, ends = new.take(slice(0)), np.empty((2, 0))
    if np.isfinite(f.formula.degree):
        return _Partition(new, rough, *ends)
    allowed = MOST_PIECES + 2 * total(comm, len(volumes))
    while True:
        bounds = f.bounds(new)
        doubtful = ~(bounds.rough == 0)
        smooth.append(new.take(~doubtful))
        new, found = new.take(doubtful), np.array([bounds.low, bounds.high])[:, doubtful]
        fronts = np.concatenate([f.fronts(chunk) for chunk in new.chunks()])
        plane = np.logical_and(fronts.any(axis=1), made < allowed)
        rough, ends = Pieces.joined([rough, new.take(~plane)]), np.hstack([ends, found[:, ~plane]])
        if anywhere(comm, plane):
            new = new.take(plane).cut(fronts[plane])
        else:
            masses = np.fmin((ends[1] - ends[0]) / 2, 1e100) * rough.shares
            means = np.bincount(rough.owners, masses, len(volumes))
            # This is each piece's part in the square of the norm.
            parts = masses * (means * volumes)[rough.owners]
            done = total(comm, parts) <= drift**2
            parts[rough.shares < 0.5 ** (MOST_HALVINGS * f.dim)] = 0
            if done or not anywhere(comm, parts):
                break
            room = (allowed - made) / 2**f.dim
            least = highest_threshold(comm, parts, parts, HALVED_SHARE * total(comm, parts))
            chosen = (parts >= least * (1 - 1e-9)) & (parts > 0)
            if total(comm, chosen) > room:
                break
            new, rough, ends = rough.take(chosen).halved(), rough.take(~chosen), ends[:, ~chosen]
        made += total(comm, len(new.owners))
    return _Partition(Pieces.joined(smooth), rough, ends.mean(axis=0), (ends[1] - ends[0]) / 2)


@cache
def _lattice(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return barycentric points, and the matrix from a polynomial's values there to its nodal."""
    points = reference.lattice(reference.vertices(dim), degree)
    basis = reference.tabulate(reference.broken_element(dim, degree), points)
    return reference.barycentric(points), np.linalg.inv(basis)


def _restrictions(pieces: Pieces, degree: int) -> np.ndarray:
    """Return ``matrices[piece]`` from the nodal values of its cell's polynomials to its own."""
    dim = pieces.corners.shape[1] - 1
    places, to_nodal = _lattice(dim, degree)
    monomials = reference.monomials((places @ pieces.corners)[..., 1:], degree)
    coefficients = reference.to_monomials(reference.broken_element(dim, degree))
    return to_nodal @ np.moveaxis(monomials, 0, 2) @ coefficients


def _rule_degree(field: Field, f: Enclosure, degree: int) -> int:
    if np.isfinite(f.formula.degree):
        return 2 * max(int(f.formula.degree), degree)
    guess = 2 * estimate_total_polynomial_degree(field.expression)
    return max(SMOOTH_DEGREE + degree, 2 * degree + 2, min(guess, MOST_DEGREE))


@PETSc.Log.EventDecorator("firefrac.data")
def project(
    field: Field, degree: int, volumes: np.ndarray, blur: np.ndarray, drift: float
) -> Projection:
    """Project a field on the broken polynomials of a degree, aiming at a ``drift`` in L2."""
    mesh, count = field.mesh, len(volumes)
    f = Enclosure(field, Simplices(np.arange(count)), blur)
    smooth, rough, middles, radii = _partition(f, volumes, drift, mesh.comm)
    if anywhere(mesh.comm, ~np.isfinite(radii)):
        raise NotImplementedError(
            f"{field.name} has no bounds near some point, so nothing can be proven: cap it with "
            "min_value and max_value, or interpolate it into a Function."
        )
    points, weights = reference.quadrature(f.dim, _rule_degree(field, f, degree))
    basis = reference.tabulate(reference.broken_element(f.dim, degree), points)
    mass = reference.mass_matrix(f.dim, degree)
    fit, squares, fits = np.linalg.solve(mass, basis.T * weights), np.zeros(count), []

    # Each piece gets its own polynomial first, so that no square is taken of a difference of sums.
    for chunk in smooth.chunks():
        values = f.values(chunk, reference.barycentric(points))
        fits.append(values @ fit.T)
        missed = (values - fits[-1] @ basis.T) ** 2 @ weights
        squares += np.bincount(chunk.owners, chunk.shares * missed, count)
    pieces = Pieces.joined([smooth, rough])
    local = np.concatenate([*fits, middles[:, None].repeat(len(mass), axis=1)])
    require_finite(field.name, mesh.comm, local)
    nodal, whole = np.zeros((count, len(mass))), pieces.shares == 1
    parts = np.array_split(np.flatnonzero(~whole), np.count_nonzero(~whole) // 10_000 + 1)
    for rows in parts:
        moments = (pieces.shares[rows, None] * local[rows] @ mass)[:, None]
        moments = (moments @ _restrictions(pieces.take(rows), degree))[:, 0]
        np.add.at(nodal, pieces.owners[rows], moments @ np.linalg.inv(mass))
    nodal[pieces.owners[whole]] = local[whole]
    for rows in parts:
        some = pieces.take(rows)
        gaps = local[rows] - (_restrictions(some, degree) @ nodal[some.owners, :, None])[..., 0]
        missed = reference.squared_norms(gaps, f.dim, degree, some.shares)
        squares += np.bincount(some.owners, missed, count)

    swing = np.sqrt(np.bincount(rough.owners, rough.shares * radii**2, count))
    means = np.bincount(rough.owners, rough.shares * radii, count).astype(float)
    if field.misfit is not None:  # of which nothing but the size is known
        means += abs(cell_values(field.misfit, mesh))
    roots = np.sqrt(volumes)
    return Projection(nodal, degree, roots * np.sqrt(squares), roots * swing, roots * means)


def norm_of(comm: MPI.Comm, norms: np.ndarray) -> float:
    """Return the L2 norm of a function, given those on the owned cells."""
    return sqrt(total(comm, norms**2))
