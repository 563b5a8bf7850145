"""Pieces of cells or facets, and a formula's bounds on them."""

from typing import NamedTuple

import numpy as np
import ufl
from firedrake import MeshGeometry

from ..data.discs import Disc
from ..data.elliptic import EPSILON
from ..data.fields import Field
from ..data.formula import Formula, Simplices
from ..data.intervals import POLE_RATIO, Interval
from ..meshes import reference
from ..meshes.cells import cell_values, nodal_values
from ..meshes.edges import ENDS

#: How many roundings of a coordinate a formula may make, on its way to a comparison.
ROUNDINGS = 32
#: A coefficient that is no polynomial is integrated by rules that are exact for this degree of it.
SMOOTH_DEGREE = 14
#: The pieces that are evaluated at a time, which bounds the memory.
CHUNK = 10_000
#: The most pieces that a field is cut into on a small mesh, and the most halvings.
MOST_PIECES, MOST_HALVINGS = 400_000, 40


class Pieces(NamedTuple):
    """Simplices within others.

    Attributes
    ----------
    owners, shares
        Which simplex each lies in, and its share of that one's volume.
    corners
        ``barycentric[piece, corner]``, in the owner.
    """

    owners: np.ndarray
    corners: np.ndarray
    shares: np.ndarray

    @classmethod
    def whole(cls, owners: np.ndarray, dim: int) -> "Pieces":
        """Return simplices as their own pieces."""
        corners = np.broadcast_to(np.eye(dim + 1), (len(owners), dim + 1, dim + 1))
        return cls(owners, corners, np.ones(len(owners)))

    @classmethod
    def joined(cls, parts: list["Pieces"]) -> "Pieces":
        """Return the pieces of some lists."""
        return cls(*map(np.concatenate, zip(*parts)))

    def take(self, rows: np.ndarray | slice) -> "Pieces":
        """Return some of them."""
        return Pieces(*(part[rows] for part in self))

    def chunks(self) -> list["Pieces"]:
        """Return them in lists that are short enough to evaluate. There is at least one."""
        return [self.take(slice(i, i + CHUNK)) for i in range(0, max(len(self.owners), 1), CHUNK)]

    def halved(self) -> "Pieces":
        """Return the pieces of these when all edges are halved."""
        children = reference.children(self.corners.shape[1] - 1)
        corners = (children @ self.corners[:, None]).reshape(-1, *children.shape[1:])
        count = len(children)
        return Pieces(self.owners.repeat(count), corners, self.shares.repeat(count) / count)

    def bisected(self, frames: np.ndarray) -> "Pieces":
        """Return two halves of each, across its longest edge between ``frames[owner, vertex]``."""
        places, ends = self.corners @ frames[self.owners], ENDS[self.corners.shape[1] - 1]
        lengths = np.linalg.norm(places[:, ends[:, 0]] - places[:, ends[:, 1]], axis=2)
        gaps = np.zeros(self.corners.shape[:2])
        np.put_along_axis(gaps, ends[lengths.argmax(axis=1)], [-1, 1], axis=1)
        return self.cut(gaps)

    def cut(self, gaps: np.ndarray) -> "Pieces":
        """Return two pieces of each, which meet at a zero of the affine ``gaps[piece, corner]``."""
        rows, low, high = np.arange(len(gaps)), gaps.argmin(axis=1), gaps.argmax(axis=1)
        way = gaps[rows, low] / (gaps[rows, low] - gaps[rows, high])
        start = self.corners[rows, low]
        zero = start + way[:, None] * (self.corners[rows, high] - start)
        halves = []
        for moved, share in ((high, way), (low, 1 - way)):
            corners = self.corners.copy()
            corners[rows, moved] = zero
            halves.append(Pieces(self.owners, corners, self.shares * share))
        return Pieces.joined(halves)


def blurs(mesh: MeshGeometry) -> np.ndarray:
    """Return how far rounding may move a point of each owned cell, in reference coordinates."""
    inverses = abs(cell_values(ufl.JacobianInverse(mesh), mesh))
    sizes = abs(nodal_values(mesh.coordinates)).max(axis=1).reshape(inverses.shape[:2])
    return ROUNDINGS * EPSILON * np.einsum("ckg,cg->c", inverses, sizes)


def require_own(field: Field) -> None:
    """Raise if a field is only a projection of the user's, since it is then known by samples."""
    if field.misfit is not None:
        raise NotImplementedError(
            f"{field.name} holds a Function of another mesh, of which no bounds are known, so "
            "nothing can be proven: interpolate it onto the mesh of V."
        )


class Enclosure:
    """One entry of a field on some cells or facets. Making one is collective.

    Its bounds leave out a rim as wide as the rounding of a coordinate, so that a jump along a side
    lies in neither of the pieces that meet there.
    """

    def __init__(
        self, field: Field, where: Simplices, blur: np.ndarray, index: tuple[int, ...] = ()
    ) -> None:
        require_own(field)
        self.formula = Formula(field.expression[index] if index else field.expression, field.mesh)
        if self.formula.stand_ins:
            raise NotImplementedError(
                f"{field.name} holds {self.formula.stand_ins[0]}, which depends on the cells or "
                "has no bounds, so nothing can be proven: interpolate it into a Function."
            )
        self.where, self._blur = where, blur[where.cells]
        self.dim = self.formula.dim - (where.facets is not None)

    def whole(self) -> Pieces:
        """Return the cells or facets, as pieces."""
        return Pieces.whole(np.arange(len(self.where.cells)), self.dim)

    def values(
        self, pieces: Pieces, places: np.ndarray, gaps: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """Return ``values[piece, point]`` at barycentric ``places`` of the pieces."""
        where = self.where.take(pieces.owners)
        if places.ndim == 2 and len(pieces.owners) and pieces.shares.min() == 1:
            return self.formula.values(where, places @ self.formula.corners(where), gaps)
        points = places @ pieces.corners @ self.formula.corners(where)
        return self.formula.values(where, points, gaps)

    def _rims(self, pieces: Pieces) -> np.ndarray:
        """Return the share of each piece's heights that rounding leaves in doubt."""
        lengths = np.ptp(pieces.corners, axis=1).max(axis=1, initial=1e-300)
        heights = pieces.shares / lengths ** max(self.dim - 1, 0)
        return np.minimum(self._blur[pieces.owners] / heights, 1)[:, None, None]

    def _inner_corners(self, pieces: Pieces, side: int = 1) -> np.ndarray:
        rims = side * self._rims(pieces)
        return (1 - rims) * np.eye(self.dim + 1) + rims / (self.dim + 1)

    def _spanned(self, pieces: Pieces, side: int) -> tuple[Simplices, np.ndarray]:
        where = self.where.take(pieces.owners)
        corners = self._inner_corners(pieces, side) @ pieces.corners
        return where, corners @ self.formula.corners(where)

    def disc(self, pieces: Pieces) -> Disc:
        """Return its bounds on some pieces. They are infinite if the rim may hold a pole."""
        found = []
        for chunk in pieces.chunks():
            real, radii = self.formula.disc(*self._spanned(chunk, 1))
            found.append(np.vstack([*real[:3], radii]).astype(float))
            # Beyond a rim that is thinner still, a pole is high enough to be known for one.
            if len(wide := np.flatnonzero(self._rims(chunk)[:, 0, 0] * POLE_RATIO**1.5 > 1)):
                outer = self.formula.bounds(*self._spanned(chunk.take(wide), -1))
                poles = wide[~np.isfinite(outer.size)]
                found[-1][:, poles], found[-1][0, poles] = np.inf, -np.inf
        rows = np.hstack(found)
        return Disc(Interval(*rows[:3]), rows[3:])

    def fronts(self, pieces: Pieces) -> np.ndarray:
        """Return ``gaps[piece, corner]`` of a plane along which it may jump or kink, or zeros."""
        inner, rims = self._inner_corners(pieces), self._rims(pieces)[:, 0]
        gaps: list[np.ndarray] = []
        self.values(pieces, np.concatenate([inner, inner.mean(axis=1, keepdims=True)], 1), gaps)
        fronts = np.zeros(inner.shape[:2])
        with np.errstate(all="ignore"):
            for gap in gaps:
                ends, centre = np.split(np.broadcast_to(gap, (len(inner), self.dim + 2)), [-1], 1)
                bend = abs(ends.mean(axis=1) - centre[:, 0])
                plane = (ends.min(axis=1) < 0) & (ends.max(axis=1) > 0) & (rims[:, 0] < 1)
                plane &= bend <= (rims[:, 0] + ROUNDINGS * EPSILON) * np.ptp(ends, axis=1)
                fronts[plane] = (centre + (ends - centre) / (1 - rims))[plane]
        return fronts
