"""The saturation factors: what even the richer space, of the degree q, misses of the error.

    eta_H = m || e / (1 - beta_layer^2)^(1/2) ||

Here e = u_q - u_h, and u_h has the degree p. A saturation constant beta is the richer solution's
error over that of u_h. It is next to 0 where u is smooth. Elsewhere Muntz's formula gives it, for
the distance of a power from the polynomials.

* In a layer u is like x^(2 s). What the richer space leaves there is orthogonal to e.
* At a corner u is like r^alpha. What the richer space leaves of its pollution is parallel to what
  it shows. ``pollution.py`` adds that.
"""

from math import prod
from typing import Any

import numpy as np

from .error_field import ErrorField

#: The margins m. With none, the estimate falls to 0.87 of the error on random boxes.
MARGIN, HIGH_MARGIN = 1.1, 1.2


def margin(p: int, q: int) -> float:
    """Return m, which covers the rough solves, and meshes too coarse for these orders to hold.

    Above degree 1 the constants of one degree more are larger, so an error in them counts for more.
    """
    return HIGH_MARGIN if p > 1 and q == p + 1 else MARGIN


def layer_factor(p: int, q: int, s: np.ndarray) -> np.ndarray:
    """Return (1 - beta^2)^(-1/2), for beta = ((p + 1) / (q + 1))^(4 s + 1)."""
    beta = ((p + 1) / (q + 1)) ** (4 * s + 1)
    return 1 / np.sqrt(1 - beta**2)


def corner_constant(p: int, q: int, alpha: Any) -> Any:
    """Return beta = the product of ((j - alpha) / (j + alpha))^2 over p < j <= q.

    That is the ratio of the energies that the two degrees miss of r^alpha.
    """
    return prod(((j - alpha) / (j + alpha)) ** 2 for j in range(p + 1, q + 1))


def corner_gains(p: int, q: int, alphas: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return (1 + x) / (1 - beta) - 1 for cells with alpha < 1, where x = size^(2 alpha).

    Sizes are over that of the domain. A corner conducts like a ladder of rings, whose resistance
    lacks the share 2 x / (1 + x) of its limit. That is in proportion to x only once x is small.
    """
    factors = (1 + sizes ** (2 * alphas)) / (1 - corner_constant(p, q, alphas))
    return np.where(alphas < 1, factors - 1, 0)


def saturated(error: ErrorField, p: int, powers: np.ndarray) -> ErrorField:
    """Return the field whose norm is eta_H, given the layers' powers."""
    q = error.degree
    return ErrorField(margin(p, q) * layer_factor(p, q, powers)[:, None] * error.nodal, q)
