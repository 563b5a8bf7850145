"""From the terms' residuals to bounds. Each function is one formula of docs/proof.rst."""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from ..meshes import reference
from ..support.parallel import summed, total
from .medium import Medium
from .projection import Projection, norm_of
from .quadrature import Terms

#: The step in log(lam) of the grid for a supremum, and how far that runs on beyond the last peak.
GRID, MARGIN = 0.25, 4.0
#: The steps that improve the weights alpha.
ASCENT = 100


class Bound(NamedTuple):
    """An upper bound, and each owned cell's part in it. Those leave out what no cell causes."""

    value: float
    parts: np.ndarray

    def plus(self, *others: "Bound") -> "Bound":
        """Return the sum of some bounds."""
        value = sum((other.value for other in others), self.value)
        return Bound(value, sum((other.parts for other in others), self.parts))

    def times(self, other: "Bound | float") -> "Bound":
        """Return a product. Each of two bounds is blamed for half of it."""
        if not isinstance(other, Bound):
            return Bound(other * self.value, other * self.parts)
        parts = (self.value * other.parts + other.value * self.parts) / 2
        return Bound(self.value * other.value, parts)


class Squares(NamedTuple):
    """What is measured of a family's residuals.

    Attributes
    ----------
    rho, q, width
        The squared norms ``[term, owned cell]``. Those of q hold its width's.
    centring, misfit
        The sum of w theta rho as ``nodal[cell, node]`` of degree k, and the squares of its rest.
    """

    rho: np.ndarray
    q: np.ndarray
    width: np.ndarray
    centring: np.ndarray
    misfit: np.ndarray


def root_of(medium: Medium, squares: np.ndarray) -> Bound:
    """Return the root of a sum over the cells."""
    value = sqrt(total(medium.comm, squares))
    return Bound(value, squares / (value or 1))


def _norms(medium: Medium, squares: np.ndarray) -> np.ndarray:
    return np.sqrt(summed(medium.comm, squares.sum(axis=1)))


def _shares(a: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return weights alpha that nearly minimise (sum of a^2 / alpha) max(alpha phi[pair, lam])."""
    measure = np.ones(phi.shape[1])
    for _ in range(ASCENT):
        alpha = a / np.sqrt(phi @ (measure / measure.sum()))
        measure = measure * (alpha @ phi) / (alpha @ phi).max() + 1e-300
    return alpha


def thetas(terms: Terms) -> np.ndarray:
    """Return theta = 1 / (2 (c + b lam0)), the middle of the range of 1 / (c + b lam)."""
    return 0.5 / (terms.c + terms.b * terms.floors)


def l2_remainder(medium: Medium, terms: Terms, squares: Squares) -> Bound:
    """Bound the sum of w (e - theta rho) by (sum of a^2 / alpha)^(1/2) (sup of alpha phi)^(1/2)."""
    w, c, b, count, theta = terms.w, terms.c, terms.b, terms.solved, thetas(terms)
    peaks = np.maximum(terms.floors, c / b)
    # With each phi scaled to a supremum of 1, the sum of all a is that of w epsilon.
    heights = np.array([theta, np.sqrt(peaks) / (c + b * peaks)])
    norms = np.array([_norms(medium, some) for some in squares[:2]])
    a = heights * norms * [w, w * b]
    if (plain := a[:, :count].sum()) > 0:
        lam = np.exp(np.arange(log(terms.lambda0), log(peaks[count - 1]) + MARGIN, GRID))
        inverses = 1 / (c[:count, None] + b[:count, None] * lam)
        phi = np.array([inverses - theta[:count, None], np.sqrt(lam) * inverses])
        phi = (phi / heights[:, :count, None]) ** 2
        phi = np.append(phi, phi[..., -1:], axis=2)
        phi[0, :, -1] = 1  # with which the last column bounds all that lies beyond the grid
        own = a[:, :count].ravel() / plain + 1e-30
        alpha = _shares(own, phi := phi.reshape(len(own), -1))
        most = (alpha @ phi).max() / (1 - GRID**2 / 16)  # since phi'' >= -phi / 2, in log(lam)
        a[:, :count] *= min(sqrt(most * (own**2 / alpha).sum()), 1)
    factors = a / np.where(norms > 0, norms, 1) ** 2
    bound = Bound(a.sum(), factors[0] @ squares.rho + factors[1] @ squares.q)
    return bound.plus(root_of(medium, squares.misfit))


def energy_weights(medium: Medium, terms: Terms, *squares: Squares) -> tuple[np.ndarray, ...]:
    """Return 1 / (c + kappa b lam0) and b / (1 - kappa), the weights of rho and q in eta^2.

    Any kappa in [0, 1) gives a bound. This is the best for the sum of the data's relative eta^2.
    """
    c, b, shifts = terms.c, terms.b, terms.b * terms.floors
    rho, q = np.zeros((2, len(c)))
    for some in squares:
        own = _norms(medium, some.rho) ** 2, _norms(medium, some.q) ** 2
        size = own[0] + b * own[1] + 1e-300
        rho, q = rho + own[0] / size, q + b * own[1] / size
    rho, q = np.sqrt(rho * shifts) + 1e-30 * shifts, np.sqrt(q) + 1e-30
    # The two ends are formed apart, since either may be lost beside 1.
    rest = np.minimum(q * (c + shifts) / (q * shifts + rho + 1e-300), 1)
    rest = np.where(shifts > 0, rest, 1)
    reaction = np.maximum(rho * (c + shifts) / (q * shifts + rho + 1e-300), c)
    reaction = np.where(shifts > 0, reaction, c)
    return 1 / reaction, b / rest


def _etas(weights: tuple[np.ndarray, ...], squares: Squares) -> np.ndarray:
    """Return eta^2 by term and cell, which bounds c ||e||^2 + b a(e, e)."""
    return weights[0][:, None] * squares.rho + weights[1][:, None] * squares.q


def energy_remainder(medium: Medium, terms: Terms, squares: Squares) -> Bound:
    """Return E = ((1 + delta) sum of w eta^2)^(1/2)."""
    etas = _etas(energy_weights(medium, terms, squares), squares)
    return root_of(medium, (1 + terms.error) * terms.w @ etas)


def goal_radius(
    medium: Medium, terms: Terms, weights: tuple[np.ndarray, ...], f: Squares, g: Squares
) -> Bound:
    """Return half the sum of w (eta_f eta_g + b ||width_f|| ||width_g|| / (1 - kappa))."""
    value, parts = 0.0, np.zeros(f.rho.shape[1])
    widths = [weights[1][:, None] * some.width for some in (f, g)]
    for one, other in ([_etas(weights, f), _etas(weights, g)], widths):
        sizes = _norms(medium, one), _norms(medium, other)
        value += terms.w @ (sizes[0] * sizes[1]) / 2
        ratios = np.divide(*sizes, out=np.zeros(len(terms.w)), where=sizes[1] > 0)
        inverses = np.divide(1, ratios, out=np.zeros_like(ratios), where=ratios > 0)
        parts += (terms.w * inverses @ one + terms.w * ratios @ other) / 4
    return Bound(value, parts)


def excess(medium: Medium, data: Projection, degree: int) -> np.ndarray:
    """Return the nodal values of the part of a projection that a lower degree cannot hold."""
    return data.nodal @ reference.surplus(medium.operator.dim, data.degree, degree).T


def cell_norms(medium: Medium, nodal: np.ndarray, degree: int) -> np.ndarray:
    """Return the L2 norms of a broken polynomial."""
    return np.sqrt(reference.squared_norms(nodal, medium.operator.dim, degree, medium.volumes))


def oscillation(medium: Medium, data: Projection, degree: int, power: float) -> Bound:
    """Bound ||L^-power (f - f_h)||, where f_h is the projection of a lower degree.

    What has zero mean on each cell is damped by that cell's frequency, up to the power 1/2.
    """
    lambda0, local = medium.lambda0, min(power, 0.5)
    top = cell_norms(medium, excess(medium, data, degree), data.degree)
    waves = np.hypot(top, data.oscillation) + data.swing
    damped = root_of(medium, (waves * medium.frequencies**-local * lambda0**local) ** 2)
    if damped.value > norm_of(medium.comm, waves):
        damped = root_of(medium, waves**2)
    return damped.plus(root_of(medium, data.drift**2)).times(lambda0**-power)


def quadrature_errors(medium: Medium, data: Projection, nodal: np.ndarray) -> Bound:
    """Bound the integral of the quadrature error times a broken polynomial of the data's degree."""
    swings = nodal @ reference.surplus(medium.operator.dim, data.degree, 0).T
    parts = data.drift * cell_norms(medium, nodal, data.degree)
    parts += data.swing * cell_norms(medium, swings, data.degree)
    return Bound(total(medium.comm, parts), parts)
