"""In which directions data varies on anisotropic cells."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..data.formula import Formula, Simplices
from ..data.quadrature import INSET
from ..meshes import reference
from ..meshes.geometry import CellGeometry, barycentric_gradients, edge_frames, edge_vectors

#: An edge counts if what varies along it is this share of what varies along the cell's worst edge.
SIGNIFICANT = 0.3
#: A chord through a sharp feature reaches at least this share of the longest to either side.
LEAST_REACH = 0.3
#: Chords make a frame if they span this share of the volume that a vertex's edges do.
LEAST_SPAN = 0.2
#: The cells whose chords are sampled at a time.
CHUNK = 5_000


def slowness(missed: np.ndarray, variation: np.ndarray, degree: int) -> np.ndarray:
    """Return a wave's number over that of sharp data, from the squares missed and fitted.

    Of a wave with k h = t pi (q + 1), the degree q misses about the share t^q.
    """
    return (missed / (missed + variation + 1e-300)) ** (0.5 / degree)


def significant(sizes: np.ndarray) -> np.ndarray:
    """Flag the edges that count, given ``sizes[cell, edge]`` of what varies along them."""
    return sizes >= SIGNIFICANT * sizes.max(axis=1, keepdims=True)


@cache
def line_rule(degree: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return points on a unit line, their weights, and the matrix that fits a Legendre series."""
    points, weights = np.polynomial.legendre.leggauss(degree + 4)
    basis = np.polynomial.legendre.legvander(points, degree)
    return (points + 1) / 2, weights / 2, basis * weights[:, None] * (np.arange(degree + 1) + 0.5)


class Chords:
    """What polynomials miss of a function along lines through some anisotropic cells.

    The directions are each cell's edges, and then the axes. Each is tried on its longest chord, and
    through the point where the function is worst. A ``sharp`` feature may sit in a corner, where
    chords are too short to show it, so there they go on beyond the cell.

    Attributes
    ----------
    cells
        The cells.
    missed, fitted
        By cell and direction, the mean squares that are missed, and those that vary and are fitted.
    lengths
        The length of the longest chord, in the diffusion's metric.
    """

    def __init__(
        self,
        formula: Formula,
        geometry: CellGeometry,
        cells: np.ndarray,
        peaks: np.ndarray,
        sharp: np.ndarray,
        degree: int,
    ) -> None:
        self.cells, self.degree, self.dim = cells, degree, geometry.dim
        dim, edges = self.dim, edge_vectors(geometry.dim)
        axes = geometry.axes[cells]
        vectors = np.concatenate([np.broadcast_to(edges, (len(cells), *edges.shape)), axes], axis=1)
        steps = vectors @ barycentric_gradients(dim).T
        scales = np.maximum(steps, 0).sum(axis=2, keepdims=True)
        steps, self._vectors = steps / scales, vectors / scales
        self.lengths = np.concatenate(
            [geometry.lengths.T[cells], geometry.axis_lengths[cells] / scales[:, len(edges) :, 0]],
            axis=1,
        )
        self.missed, self.fitted = np.empty((2, *steps.shape[:2]))
        for start in range(0, len(cells), CHUNK):
            part = slice(start, start + CHUNK)
            middles = (1 - INSET) * abs(steps[part]) / 2 + INSET / (dim + 1)
            anchors = np.broadcast_to(reference.barycentric(peaks[part])[:, None], middles.shape)
            found = [
                self._sample(formula, cells[part], places, steps[part], whole)
                for places, whole in ((middles, np.zeros_like(sharp[part])), (anchors, sharp[part]))
            ]
            self.missed[part], self.fitted[part] = np.nan_to_num(
                np.maximum(*found), nan=1e300, posinf=1e300
            )

    def _sample(
        self,
        formula: Formula,
        cells: np.ndarray,
        anchors: np.ndarray,
        steps: np.ndarray,
        whole: np.ndarray,
    ) -> np.ndarray:
        """Return what is missed and fitted along the chords through some barycentric points.

        A ``whole`` one leaves its cell if it would otherwise be short.
        """
        along, weights, fit = line_rule(self.degree)
        with np.errstate(divide="ignore", invalid="ignore"):
            back = np.where(steps > 0, anchors / steps, np.inf).min(axis=2, keepdims=True)
            forth = np.where(steps < 0, -anchors / steps, np.inf).min(axis=2, keepdims=True)
        back[whole], forth[whole] = (np.maximum(part[whole], LEAST_REACH) for part in (back, forth))
        distances = np.concatenate([along * (back + forth) - back, 0 * back], axis=2)
        points = anchors[:, :, None, 1:] + distances[..., None] * steps[:, :, None, 1:]
        values = formula.values(Simplices(cells), points.reshape(len(cells), -1, self.dim))
        values = values.reshape(distances.shape)
        values = values - values[..., :1]
        coefficients = values[..., :-1] @ fit
        places = 2 * (distances + back) / (back + forth) - 1
        fitted = np.einsum(
            "cdpk,cdk->cdp", np.polynomial.legendre.legvander(places, self.degree), coefficients
        )
        squares = (values - fitted) ** 2
        variation = (fitted[..., :-1] - coefficients[..., :1]) ** 2 @ weights
        return np.array(
            [np.maximum(squares[..., :-1] @ weights, weights.min() * squares[..., -1]), variation]
        )

    def effect(
        self,
        oscillation: np.ndarray,
        shares: np.ndarray,
        sharp: np.ndarray,
        damping: Callable[[np.ndarray], np.ndarray],
    ) -> np.ndarray:
        """Return the mean square of the damped ``oscillation``, in the best frame of directions.

        What is missed along a direction has at least that direction's wave number. What is missed
        along none varies in all of them, and so along the shortest. ``shares`` is the cells'
        :func:`slowness`.
        """
        slow = slowness(self.missed, self.fitted, self.degree)
        crossing = self.missed > SIGNIFICANT**2 * oscillation[:, None]
        slow = np.where(sharp[:, None] & crossing, 1, slow)
        effects = np.minimum(self.missed, oscillation[:, None]) * damping(slow / self.lengths)
        best, count = np.full(len(oscillation), np.inf), len(edge_vectors(self.dim))
        axes = np.arange(count, count + self.dim)
        spanning = abs(np.linalg.det(self._vectors[:, axes])) > LEAST_SPAN
        for frame, spans in (*((edges, True) for edges in edge_frames(self.dim)), (axes, spanning)):
            rest = oscillation * damping(shares / self.lengths[:, frame].min(axis=1))
            best = np.where(spans, np.fmin(best, effects[:, frame].sum(axis=1) + rest), best)
        return best

    def edges(self) -> np.ndarray:
        """Flag, for each cell, the edges along which the function oscillates."""
        return significant(np.sqrt(self.missed[:, : len(edge_vectors(self.dim))]))
