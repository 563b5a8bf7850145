"""A datum f as a broken polynomial, with bounds of what that misses.

Cells are cut into pieces. On a *smooth* one, Cauchy's estimate bounds what Gauss's rule misses. On
a *rough* one, f is replaced by the middle of its bounds.
"""

from functools import cache
from math import sqrt
from typing import NamedTuple

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..data.elliptic import EPSILON
from ..data.fields import Field, require_finite
from ..data.formula import Simplices
from ..meshes import reference
from ..meshes.cells import nodal_values
from ..meshes.geometry import bounding_box
from ..support.parallel import anywhere, highest_threshold, total
from .pieces import MOST_HALVINGS, MOST_PIECES, Enclosure, Pieces

#: Each round bisects the pieces that hold this share of the doubt.
HALVED_SHARE = 0.9
#: The share of the cells' oscillation that its quadrature may leave in doubt.
UNSEEN_SHARE = 0.2
#: The highest rule's degree, by dimension. In 3D the next would have three times the points.
FINEST_RULE = {1: 24, 2: 20, 3: 15}
#: The pieces that each cell adds to ``MOST_PIECES``.
PIECES_PER_CELL = 8
#: An anisotropic cell is cut as if it were this thick beside its length, in case a datum varies
#: across it.
LEAST_THICKNESS = 0.05
#: How many rules a piece has to choose from, and how many points are evaluated at a time.
RULES, POINTS = 4, 100_000


class Projection(NamedTuple):
    """f = polynomial + oscillation + quadrature error, on each owned cell.

    The oscillation is orthogonal to the polynomials. The rest is what integration may have missed.

    Attributes
    ----------
    nodal, degree
        The polynomial, as ``nodal[cell, node]`` in the broken space of a degree.
    oscillation
        A bound of the oscillation's L2 norm.
    swing, drift
        Bounds of the L2 norms of two parts of the quadrature error. The first has zero mean.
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
    """Pieces, and how each is integrated.

    Attributes
    ----------
    middles
        What stands for f on a rough piece. A smooth one has NaN.
    quadrature_errors, unseen
        Bounds of the root mean squares of its error, and of the oscillation that the rule misses.
    rules
        The degree of each smooth piece's rule.
    """

    pieces: Pieces
    middles: np.ndarray
    quadrature_errors: np.ndarray
    unseen: np.ndarray
    rules: np.ndarray

    def take(self, rows: np.ndarray) -> "_Partition":
        return _Partition(self.pieces.take(rows), *(part[rows] for part in self[1:]))

    def joined(self, other: "_Partition") -> "_Partition":
        rest = map(np.concatenate, zip(self[1:], other[1:]))
        return _Partition(Pieces.joined([self.pieces, other.pieces]), *rest)


class _Demand(NamedTuple):
    """The degree to project on, the degrees of the rules to choose from, and what may be missed.

    Attributes
    ----------
    level, lenience
        The root mean square of the error that is aimed at, and how many times that may go unseen.
    """

    degree: int
    rules: np.ndarray
    level: float
    lenience: float


def _judged(f: Enclosure, pieces: Pieces, demand: _Demand) -> _Partition:
    """Choose between the middle and the lowest rule that will do, by what each may miss."""
    disc, rules, rows = f.disc(pieces), demand.rules, np.arange(len(pieces.owners))
    with np.errstate(invalid="ignore"):
        middles, radii = (disc.real.low + disc.real.high) / 2, disc.real.width / 2
    quadrature_errors, unseen = (
        np.array([2 * disc.remainder(n) for n in exact])
        for exact in (rules - demand.degree, rules // 2)
    )
    ample = np.maximum(quadrature_errors, unseen / demand.lenience) <= demand.level / 2
    ample[-1] = True
    chosen = ample.argmax(axis=0)
    quadrature_errors, unseen = quadrature_errors[chosen, rows], unseen[chosen, rows]
    smooth = quadrature_errors < radii
    for part in (quadrature_errors, unseen):  # which are lost in rounding
        part[part < EPSILON * disc.real.size] = 0
    middles = np.where(smooth, np.nan, np.where(np.isfinite(radii), middles, 0))
    return _Partition(
        pieces,
        middles,
        np.where(smooth, quadrature_errors, radii),
        np.where(smooth, unseen, 0),
        rules[chosen],
    )


def _demand(f: Enclosure, volumes: np.ndarray, drift: float, degree: int) -> _Demand:
    """Return rules for a ``drift`` in L2. What goes unseen only adds to the oscillation."""
    comm, least = f.formula.mesh.comm, 2 * degree + 2
    rules = np.unique(np.linspace(least, max(FINEST_RULE[f.dim], least), RULES).astype(int))
    sampled = np.nan_to_num(_fitted(f, f.whole(), degree, least)[0], posinf=0, neginf=0)
    top = sampled @ reference.surplus(f.dim, degree, degree - 1).T
    waves = sqrt(total(comm, reference.squared_norms(top, f.dim, degree, volumes)))
    lenience = max(UNSEEN_SHARE * waves / (drift or np.inf), 1)
    return _Demand(degree, rules, drift / sqrt(total(comm, volumes)), lenience)


def _fitted(f: Enclosure, pieces: Pieces, degree: int, rule: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each piece's polynomial by a rule, and the root mean square of what that misses."""
    points, weights = reference.quadrature(f.dim, rule)
    basis = reference.tabulate(reference.broken_element(f.dim, degree), points)
    fit = np.linalg.solve(reference.mass_matrix(f.dim, degree), basis.T * weights)
    count = len(pieces.owners)
    local, missed = np.empty((count, len(fit))), np.empty(count)
    for rows in np.array_split(np.arange(count), count * len(points) // POINTS + 1):
        values = f.values(pieces.take(rows), reference.barycentric(points))
        with np.errstate(all="ignore"):
            local[rows] = values @ fit.T
            missed[rows] = np.sqrt((values - local[rows] @ basis.T) ** 2 @ weights)
    return local, missed


def _frames(mesh: MeshGeometry) -> np.ndarray:
    """Return ``places[cell, vertex]`` between which a datum may be expected to vary alike.

    Those are the coordinates over the domain's sides, and then a share of the barycentric ones.
    """
    low, high = bounding_box(mesh)
    corners = nodal_values(mesh.coordinates) / (high - low)
    corners = (corners - corners[:, :1]) / np.ptp(corners, axis=1).max(axis=1)[:, None, None]
    own = np.broadcast_to(
        LEAST_THICKNESS * np.eye(corners.shape[1]), (*corners.shape[:2], corners.shape[1])
    )
    return np.concatenate([corners, own], axis=2)


def _partition(f: Enclosure, volumes: np.ndarray, drift: float, degree: int) -> _Partition:
    """Cut cells into pieces until those leave f in doubt by about ``drift`` in L2."""
    new, made, comm = f.whole(), 0.0, f.formula.mesh.comm
    nothing, polynomial = np.zeros(len(volumes)), np.isfinite(f.formula.degree)
    rule = 2 * max(int(f.formula.degree) if polynomial else 0, degree)
    kept = _Partition(new, nothing + np.nan, nothing, nothing, np.full(len(volumes), rule))
    if polynomial:
        return kept
    kept, allowed = (
        kept.take(nothing > 0),
        MOST_PIECES + PIECES_PER_CELL * total(comm, len(volumes)),
    )
    demand, frames = _demand(f, volumes, drift, degree), _frames(f.formula.mesh)
    while True:
        found = _judged(f, new, demand)
        rows = np.flatnonzero(
            ~np.isnan(found.middles) & (found.quadrature_errors > 0) & (made < allowed)
        )
        fronts = np.zeros((len(new.owners), f.dim + 1))
        fronts[rows] = np.concatenate([f.fronts(chunk) for chunk in new.take(rows).chunks()])
        plane = np.asarray(fronts.any(axis=1))
        kept = kept.joined(found.take(~plane))
        if anywhere(comm, plane):
            new = new.take(plane).cut(fronts[plane])
        else:
            owners, _, shares = kept.pieces
            masses = (
                np.fmin(np.maximum(kept.quadrature_errors, kept.unseen / demand.lenience), 1e100)
                * shares
            )
            # This is each piece's part in the square of the norm.
            parts = masses * (np.bincount(owners, masses, len(volumes)) * volumes)[owners]
            done = total(comm, parts) <= drift**2
            parts[shares < 0.5 ** (MOST_HALVINGS * f.dim)] = 0
            if done or not anywhere(comm, parts):
                return kept
            least = highest_threshold(comm, parts, parts, HALVED_SHARE * total(comm, parts))
            chosen = (parts >= least * (1 - 1e-9)) & (parts > 0)
            if total(comm, chosen) > (allowed - made) / 2:
                return kept
            new, kept = kept.pieces.take(chosen).bisected(frames), kept.take(~chosen)
        made += total(comm, len(new.owners))


@cache
def _lattice(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return barycentric points, and the matrix from a polynomial's values there to its nodal."""
    points = reference.lattice(reference.vertices(dim), degree)
    basis = reference.tabulate(reference.broken_element(dim, degree), points)
    return reference.barycentric(points), np.linalg.inv(basis)


def _monomials(pieces: Pieces, degree: int) -> np.ndarray:
    """Return ``values[monomial, piece, point]`` of the cells' monomials on the pieces' lattices."""
    places, _ = _lattice(pieces.corners.shape[1] - 1, degree)
    return reference.monomials((places @ pieces.corners)[..., 1:], degree)


@PETSc.Log.EventDecorator("firefrac.data")
def project(
    field: Field, degree: int, volumes: np.ndarray, blur: np.ndarray, drift: float
) -> Projection:
    """Project a field on the broken polynomials of a degree, aiming at a ``drift`` in L2."""
    mesh, count = field.mesh, len(volumes)
    f = Enclosure(field, Simplices(np.arange(count)), blur)
    pieces, middles, quadrature_errors, unseen, rules = _partition(f, volumes, drift, degree)
    if anywhere(mesh.comm, ~np.isfinite(quadrature_errors)):
        raise NotImplementedError(
            f"{field.name} has no bounds near some point, so nothing can be proven: cap it with "
            "min_value and max_value, or interpolate it into a Function."
        )
    mass, squares = reference.mass_matrix(f.dim, degree), np.zeros(count)
    local, smooth = middles[:, None].repeat(len(mass), axis=1), np.isnan(middles)

    # Each piece gets its own polynomial first, so that no square is taken of a difference of sums.
    for rule in np.unique(rules[smooth]).tolist():
        some = pieces.take(rows := np.flatnonzero(smooth & (rules == rule)))
        local[rows], missed = _fitted(f, some, degree, rule)
        squares += np.bincount(some.owners, some.shares * (missed + unseen[rows]) ** 2, count)
    require_finite(field.name, mesh.comm, local)
    nodal, whole = np.zeros((count, len(mass))), pieces.shares == 1
    to_nodal = _lattice(f.dim, degree)[1]
    to_monomials = reference.to_monomials(reference.broken_element(f.dim, degree))
    # The monomials are found twice, since all of them together could fill the memory.
    cut = np.flatnonzero(~whole)
    parts = np.array_split(cut, len(cut) * len(mass) // POINTS + 1)
    for rows in parts:
        moments = pieces.shares[rows, None] * local[rows] @ (mass @ to_nodal)
        moments = np.einsum("cp,mcp->cm", moments, _monomials(pieces.take(rows), degree))
        np.add.at(nodal, pieces.owners[rows], moments @ (to_monomials @ np.linalg.inv(mass)))
    nodal[pieces.owners[whole]] = local[whole]
    for rows in parts:
        some = pieces.take(rows)
        values = np.einsum(
            "cm,mcp->cp", nodal[some.owners] @ to_monomials.T, _monomials(some, degree)
        )
        gaps = local[rows] - values @ to_nodal.T
        missed = reference.squared_norms(gaps, f.dim, degree, some.shares)
        squares += np.bincount(some.owners, missed, count)

    swing = np.sqrt(np.bincount(pieces.owners, pieces.shares * quadrature_errors**2, count))
    means = np.bincount(pieces.owners, pieces.shares * quadrature_errors, count)
    roots = np.sqrt(volumes)
    return Projection(nodal, degree, roots * np.sqrt(squares), roots * swing, roots * means)


def norm_of(comm: MPI.Comm, norms: np.ndarray) -> float:
    """Return the L2 norm of a function, given those on the owned cells."""
    return sqrt(total(comm, norms**2))
