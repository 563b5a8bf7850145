"""How much L^-s damps a feature of f that is much narrower than its cell.

The feature is taken for a Gaussian of the same spread, whose spectrum is known. In each principal
direction, heat flow for a time t leaves (1 + 2 t mu)^(-1/2) of its squared norm, until it fills the
domain. The damping (lam + shift)^(-2 s) is an integral of those products over t.
"""

from typing import NamedTuple

import numpy as np
import ufl
from scipy.special import gamma

from ..data.formula import NOISE
from ..data.quadrature import Samples
from ..meshes import reference
from ..meshes.cells import at_vertices, cell_values
from ..meshes.geometry import CellGeometry

#: The times, in units of one over the shift, and the step of their logarithms.
_STEP = 0.7
_TIMES = np.exp(np.arange(-42, 6, _STEP))
#: A feature spans its cell if it is spread this share as widely as a uniform one.
SPANNING = 0.9


class Features(NamedTuple):
    """The centres and covariances of squared residuals, in some cells' reference coordinates."""

    cells: np.ndarray
    centres: np.ndarray
    spreads: np.ndarray


def _uniform(dim: int) -> np.ndarray:
    """Return the covariance of a uniform density on the reference cell."""
    return (np.eye(dim) - 1 / (dim + 1)) / ((dim + 1) * (dim + 2))


def sharp_features(samples: Samples, squares: np.ndarray, worst: np.ndarray) -> Features:
    """Return the features of some cells, if they are sharp. ``squares`` peaks at ``worst``."""
    dim, offsets = worst.shape[1], np.moveaxis(samples.points - worst[samples.owners, None], -1, 0)
    shares = squares / np.maximum(samples.mean(squares), 1e-300)[samples.owners, None]
    centres, spreads = (samples.mean(m * shares) for m in (offsets, offsets[:, None] * offsets))
    # No feature is known to be narrower than the pieces that it was sampled on.
    blurs = samples.mean(shares * samples.weights.sum(axis=1, keepdims=True) ** (2 / dim))
    spreads += blurs[:, None, None] * _uniform(dim) - centres[:, :, None] * centres[:, None]
    return Features(*(part[samples.sharp] for part in (samples.rows, worst + centres, spreads)))


def _joined(geometry: CellGeometry, features: Features, masses: np.ndarray) -> np.ndarray:
    """Return the spread of all the features around the vertex of each cell that has the most."""
    mesh, (cells, centres, spreads) = geometry.mesh, features

    def around(values: np.ndarray) -> np.ndarray:
        """Return the weighted sums, around the vertices, of ``values[cell, vertex, ...]``."""
        sums, spread = np.empty(values.shape), np.zeros((len(geometry.volumes), geometry.dim + 1))
        for index in np.ndindex(values.shape[2:]):
            spread[cells] = masses[:, None] * values[(..., *index)]
            sums[(..., *index)] = at_vertices(mesh, spread, np.add)[cells]
        return sums

    jacobians = cell_values(ufl.Jacobian(mesh), mesh)[cells]
    offsets = (centres[:, None] - reference.vertices(geometry.dim)) @ jacobians.swapaxes(1, 2)
    own = jacobians @ spreads @ jacobians.swapaxes(1, 2)
    totals = around(np.ones(offsets.shape[:2]))
    best = np.arange(len(cells)), totals.argmax(axis=1)
    totals = np.maximum(totals[best], 1e-300)[:, None]
    means = around(offsets)[best] / totals
    squares = around(own[:, None] + offsets[..., None] * offsets[..., None, :])[best]
    inverses = geometry.inverses[cells]
    joined = squares / totals[..., None] - means[..., None] * means[:, None]
    return inverses @ joined @ inverses.swapaxes(1, 2)


def peak_damping(
    geometry: CellGeometry, features: Features, masses: np.ndarray, shifts: np.ndarray, s: float
) -> np.ndarray:
    """Return the mean of (lam + shift)^(-2 s) over features' spectra, given their squared norms.

    The parts of one peak in several cells count as one. All ranks call this together.
    """
    values, axes = np.linalg.eigh(_joined(geometry, features, masses))
    # On very anisotropic cells rounding may spoil the spread, which then counts as wide.
    values = np.where(values > NOISE, values, 1)
    whitening = axes / np.sqrt(values)[:, None]
    rates, axes = np.linalg.eigh(
        whitening.swapaxes(1, 2) @ geometry.metrics[features.cells] @ whitening / 4
    )
    rates, covectors = np.maximum(rates, 1e-300), whitening @ axes
    shares = np.einsum("cik,ij,cjk->ck", covectors, _uniform(geometry.dim), covectors) ** -0.5
    # A feature that spans its cell may go on through the next. A wall reflects the heat.
    filled = np.where(
        shares > SPANNING, 1, 2 * np.minimum(shares, np.sqrt(3 / rates) / geometry.thickness)
    )
    rates = rates / shifts[:, None]
    left = np.maximum((1 + 2 * rates[..., None] * _TIMES) ** -0.5, filled[..., None]).prod(axis=1)
    weights = _STEP * _TIMES ** (2 * s) * np.exp(-_TIMES) / gamma(2 * s)
    earlier = _TIMES[0] ** (2 * s) / gamma(2 * s + 1)  # when all of it is left
    return (earlier + left @ weights) * shifts ** (-2 * s)
