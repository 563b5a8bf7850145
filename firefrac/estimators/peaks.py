"""How much L^-s damps a feature of f that is much narrower than its cell.

The feature is taken for a Gaussian of the same spread, whose spectrum is known. In each principal
direction, heat flow for a time t leaves (1 + 2 t mu)^(-1/2) of its squared norm, until it fills the
domain. The damping (lam + shift)^(-2 s) is an integral of those products over t.
"""

import numpy as np
from scipy.special import gamma

from ..meshes.cells import at_vertices
from ..meshes.geometry import CellGeometry

#: The logarithms of the times, in units of one over the shift.
_STEP = 0.7
_TIMES = np.exp(np.arange(-42, 6, _STEP))


def peak_damping(
    metrics: np.ndarray,
    spreads: np.ndarray,
    blurs: np.ndarray,
    shifts: np.ndarray,
    thickness: float,
    s: float,
) -> np.ndarray:
    """Return the mean of (lam + shift)^(-2 s) over some features' spectra.

    ``spreads`` has the covariances of their squares, in their cells' reference coordinates, and
    ``blurs`` the squared sizes, beside the cells', of the pieces on which they were sampled. The
    domain has a ``thickness``.
    """
    dim = metrics.shape[1]
    uniform = (np.eye(dim) - 1 / (dim + 1)) / ((dim + 1) * (dim + 2))
    whitening = np.linalg.inv(
        np.linalg.cholesky(spreads + (blurs[:, None, None] + 1e-13) * uniform)
    )
    rates, axes = np.linalg.eigh(whitening @ metrics @ whitening.swapaxes(1, 2) / 4)
    rates, covectors = np.maximum(rates, 1e-300), whitening.swapaxes(1, 2) @ axes
    widths, shares = (
        np.sqrt(3 / rates),
        np.einsum("cik,ij,cjk->ck", covectors, uniform, covectors) ** -0.5,
    )
    # A feature that spans its cell may go on through the next. A wall reflects the heat.
    filled = np.where(shares > 0.5, 1, 2 * np.minimum(shares, widths / thickness))
    rates = rates / shifts[:, None]
    left = np.maximum((1 + 2 * rates[..., None] * _TIMES) ** -0.5, filled[..., None]).prod(axis=1)
    weights = _STEP * _TIMES ** (2 * s) * np.exp(-_TIMES) / gamma(2 * s)
    earlier = _TIMES[0] ** (2 * s) / gamma(2 * s + 1)  # when all of it is left
    return (earlier + left @ weights) * shifts ** (-2 * s)


def coherent(geometry: CellGeometry, squares: np.ndarray) -> np.ndarray:
    """Return squared errors as if those around a vertex added up, as the parts of one peak do."""
    sizes = np.repeat(np.sqrt(squares)[:, None], geometry.dim + 1, axis=1)
    return sizes[:, 0] * at_vertices(geometry.mesh, sizes, np.add).max(axis=1)
