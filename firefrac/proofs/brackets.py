"""Each coefficient as a floor, which quadrature integrates, and a width that holds the rest.

floor <= coefficient <= floor + width. Where a coefficient is smooth, it is its own floor and the
width is 0. On other cells both are constants, from interval arithmetic.
"""

import itertools
from typing import Any

import numpy as np
import ufl

from ..data.fields import Field
from ..data.formula import Simplices
from ..data.intervals import SMOOTH_RATIO
from ..meshes import reference
from ..meshes.cells import cell_function
from ..support.parallel import anywhere, total
from .pieces import MOST_HALVINGS, MOST_PIECES, SMOOTH_DEGREE, Enclosure, Pieces

#: Pieces are halved this often where their bounds are far apart, and further only for a sign.
TIGHTENING = 2
#: A smooth coefficient, its square and its inverse lie within this share of their size from
#: polynomials of ``SMOOTH_DEGREE``. That is by Cauchy's estimate, and Gauss's rule misses far less.
SMOOTH_SHARE = 1e-10


class Bracket:
    """A coefficient on some cells or facets, as matrices: a scalar's are 1 by 1.

    Parameters
    ----------
    field, where, blur
        As for an ``Enclosure``.
    inverted, definite
        Whether its inverse is to be integrated too, and whether it must have one everywhere.

    Attributes
    ----------
    least, most
        Matrices that it lies between, on each simplex.
    rough
        Whether each simplex has those as its floor, and its floor plus its width.
    varies
        Whether its floor changes within any simplex, on any rank.
    """

    def __init__(
        self, field: Field, where: Simplices, blur: np.ndarray, inverted: bool, definite: bool
    ) -> None:
        self.field, self.mesh, self.where = field, field.mesh, where
        shape = field.expression.ufl_shape
        self.size = shape[0] if shape else 1
        pairs = itertools.combinations_with_replacement(range(self.size), 2)
        self._entries = {ij: Enclosure(field, where, blur, ij if shape else ()) for ij in pairs}
        self._degree = max(entry.formula.degree for entry in self._entries.values())
        self._whole = whole = self._entries[0, 0].whole()
        dim, comm = whole.corners.shape[1] - 1, self.mesh.comm
        centres = self._values(np.full((1, dim + 1), 1 / (dim + 1)))[:, 0]
        self.least = self.most = centres
        self.rough, self.varies = np.zeros(len(centres), dtype=bool), False
        if not self._degree or not dim:
            return
        units = centres if shape else np.ones_like(centres)
        frames = np.linalg.inv(np.linalg.cholesky(units))
        low, high = self._ranges(frames, definite)
        if anywhere(comm, ~np.isfinite(high) | (definite & ~(low > 0))):
            raise NotImplementedError(
                f"{field.name} has no {'positive ' * definite}bounds on some cell, so nothing can "
                "be proven: refine the mesh, or interpolate it into a Function."
            )
        low = np.maximum(low, 0)
        self.least, self.most = low[:, None, None] * units, high[:, None, None] * units
        self.rough = self._is_rough(frames, low, high, inverted)
        self.varies = anywhere(comm, ~self.rough & (high > low * (1 + 1e-14)))

    def _matrices(self, entries: dict[tuple[int, ...], np.ndarray]) -> np.ndarray:
        matrices = np.empty((*entries[0, 0].shape, self.size, self.size))
        for (i, j), entry in entries.items():
            matrices[..., i, j] = matrices[..., j, i] = entry
        return matrices

    def _values(self, places: np.ndarray) -> np.ndarray:
        chunks = self._whole.chunks()
        return self._matrices(
            {
                ij: np.concatenate([entry.values(chunk, places) for chunk in chunks])
                for ij, entry in self._entries.items()
            }
        )

    def _is_rough(
        self, frames: np.ndarray, low: np.ndarray, high: np.ndarray, inverted: bool
    ) -> np.ndarray:
        """Flag the simplices where its square or its inverse may be far from any polynomial.

        If F A F^T moves by a share d on a disc, those two move by d (2 + d) and d / (1 - d).
        """
        discs = {ij: entry.disc(self._whole) for ij, entry in self._entries.items()}
        radii = self._matrices({ij: disc.radii for ij, disc in discs.items()})
        rough = np.zeros(len(low), dtype=bool)
        with np.errstate(all="ignore"):
            moved = (abs(frames) @ radii @ abs(frames).swapaxes(1, 2)).sum(axis=3).max(axis=2)
            moved[np.isnan(moved)] = np.inf
            square = moved / high * (2 + moved / high)
            inverse = np.where(moved < low, moved / (low - moved), np.inf)
            for move in [square] * bool(self._degree > SMOOTH_DEGREE / 2) + [inverse] * inverted:
                missed = discs[0, 0]._replace(radii=move).remainder(SMOOTH_DEGREE)
                rough |= ~(missed < SMOOTH_SHARE)
        return rough & radii.any(axis=(0, 2, 3)) & (high > low)

    def _bounds(self, pieces: Pieces, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the range of F A F^T's eigenvalues on some pieces."""
        found = {ij: entry.disc(pieces) for ij, entry in self._entries.items()}
        low, high = (self._matrices({ij: d.real[k] for ij, d in found.items()}) for k in range(2))
        if self.size == 1:
            scales = frames[pieces.owners, 0, 0] ** 2
            return low[:, 0, 0] * scales, high[:, 0, 0] * scales
        finite = np.isfinite(high - low).all(axis=(1, 2))
        low[~finite] = high[~finite] = 0
        # By Gershgorin, what the middle misses lies within the diagonal of its radii's row sums.
        reach = ((high - low) / 2).sum(axis=2)[:, None] * np.eye(self.size)
        frame, middle = frames[pieces.owners], (low + high) / 2
        ends = [
            np.linalg.eigvalsh(frame @ (middle + k * reach) @ frame.swapaxes(1, 2)) for k in (-1, 1)
        ]
        return ends[0][:, 0], np.where(finite, ends[1][:, -1], np.inf)

    def _ranges(self, frames: np.ndarray, definite: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the range of F A F^T's eigenvalues on each simplex."""
        comm, pieces = self.mesh.comm, self._whole
        least, most = np.full(len(frames), np.inf), np.full(len(frames), -np.inf)
        low, high = self._bounds(pieces, frames)
        for depth in range(MOST_HALVINGS + 1):
            loose = ~np.isfinite(high) | (definite & ~(low > 0))
            loose |= (high > SMOOTH_RATIO * low) & (depth < TIGHTENING)
            count = total(comm, loose) * 2 ** (pieces.corners.shape[1] - 1)
            if count > MOST_PIECES or depth == MOST_HALVINGS:
                loose[:], count = False, 0
            np.minimum.at(least, pieces.owners[~loose], low[~loose])
            np.maximum.at(most, pieces.owners[~loose], high[~loose])
            if not count:
                break
            pieces = pieces.take(loose).halved()
            low, high = self._bounds(pieces, frames)
        return least, most

    @property
    def widths(self) -> np.ndarray:
        """Its width on each simplex."""
        return (self.most - self.least) * self.rough[:, None, None]

    def floors(self, points: np.ndarray) -> np.ndarray:
        """Return ``floors[simplex, point]`` at reference points, or at one if it is the same."""
        if not self.varies:
            return self.least[:, None]
        values = self._values(reference.barycentric(points))
        return np.where(self.rough[:, None, None, None], self.least[:, None], values)

    def on_cells(self, matrices: np.ndarray, pick: np.ufunc = np.minimum) -> Any:
        """Return a matrix for each simplex as a DG0 function. A cell ``picks`` among its facets."""
        values = np.zeros((self.mesh.cell_set.size, *matrices.shape[1:]))
        values[self.where.cells] = matrices
        pick.at(values, self.where.cells, matrices)
        return cell_function(self.mesh, values if self.size > 1 else values[:, 0, 0])

    def in_forms(self, expression: Any, upper: bool) -> Any:
        """Return the coefficient's ``expression``, with one of its bounds where it is rough."""
        if expression is None or not anywhere(self.mesh.comm, self.rough):
            return expression
        if self.size == 1 and expression.ufl_shape:
            expression = expression[0, 0]
        flags = np.zeros(self.mesh.cell_set.size)
        flags[self.where.cells[self.rough]] = 1
        bound = self.on_cells(self.most, np.maximum) if upper else self.on_cells(self.least)
        return ufl.conditional(cell_function(self.mesh, flags) > 0.5, bound, expression)
