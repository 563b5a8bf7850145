"""A covariance as part of the inverse of one sparse system: B = w^T G^-1 w.

G = M (x) C_0 + K (x) C_1 + W (x) C_2 has several fields at each node, and w weighs those. M and K
are the mass and the stiffness, with L = M^-1 K >= 1, and W is the mass with the noise's amplitude.
"""

from collections import Counter
from math import ceil
from typing import NamedTuple

import numpy as np

from ..rational import relative_scheme

MASS, STIFFNESS, WEIGHTED = np.eye(3)[:, :, None, None]


class Realisation(NamedTuple):
    """The ``couplings`` C_k and the ``weights`` w.

    |det G| is the product of det(c M + b K)^n over the ``factors``, which map (c, b) to n.
    """

    couplings: np.ndarray
    weights: np.ndarray
    factors: Counter[tuple[float, float]]


class _Loads(NamedTuple):
    """The covariance of a load, D + E G^-1 E^T, as the couplings of each of the three."""

    direct: np.ndarray
    link: np.ndarray
    inner: Realisation


_NOTHING = Realisation(np.zeros((3, 0, 0)), np.zeros(0), Counter())


def _sum(w: np.ndarray, c: np.ndarray, b: np.ndarray) -> Realisation:
    """Return the sum of w (c M + b K)^-1."""
    couplings = MASS * np.diag(c) + STIFFNESS * np.diag(b)
    return Realisation(couplings, np.sqrt(w), Counter(zip(c.tolist(), b.tolist())))


def _root(s: float, upper: float, rtol: float) -> Realisation:
    """Return L^-s M^-1, for 0 < s <= 1."""
    scheme = relative_scheme(s, 0, 1, upper, rtol)
    terms = np.column_stack([scheme.weights, scheme.reactions, scheme.diffusions])
    return _sum(*(np.vstack([terms, [scheme.constant, 1, 0]]) if scheme.constant else terms).T)


def _loads(of: Realisation, matrix: np.ndarray = MASS) -> _Loads:
    """Return A B A, for one of the three matrices A."""
    return _Loads(0 * MASS, matrix * of.weights, of)


def _power(q: float, upper: float, rtol: float) -> _Loads:
    """Return M L^q, for -1 <= q < 1."""
    if abs(q) * np.log(upper) <= rtol:
        return _loads(_NOTHING)._replace(direct=MASS)
    scheme = relative_scheme(-q if q < 0 else 1 - q, 0, 1, upper, rtol)
    w, c, b = scheme.weights, scheme.reactions, scheme.diffusions
    if q < 0:
        return _loads(_sum(w, c, b))._replace(direct=scheme.constant * MASS)
    # L / (c + b L) = 1 / b - (c / b) / (c + b L)
    less = _sum(w * c / b, c, b)
    direct = scheme.constant * STIFFNESS + np.sum(w / b) * MASS
    return _loads(less._replace(couplings=-less.couplings))._replace(direct=direct)


def _between(outer: Realisation, middle: _Loads) -> Realisation:
    """Return S H S, for a covariance S and that of a load H."""
    inner, count = middle.inner, len(outer.weights)
    first, second, rest = slice(count), slice(count, 2 * count), slice(2 * count, None)
    size = 2 * count + len(inner.weights)
    couplings = np.zeros((3, size, size))
    couplings[:, first, second] = couplings[:, second, first] = outer.couplings
    couplings[:, second, second] = -middle.direct * np.outer(outer.weights, outer.weights)
    couplings[:, second, rest] = outer.weights[:, None] * middle.link
    couplings[:, rest, second] = couplings[:, second, rest].swapaxes(1, 2)
    couplings[:, rest, rest] = inner.couplings
    weights = np.pad(outer.weights, (0, size - count))
    return Realisation(couplings, weights, outer.factors + outer.factors + inner.factors)


def realisation(alpha: float, upper: float, rtol: float, uniform: bool) -> Realisation:
    """Return S W M^-1 W S with S = L^(-alpha / 2) M^-1, to about ``rtol`` for L <= ``upper``.

    If the amplitude is ``uniform``, then there is no W, and one rational function does for both S.
    """
    inverse, alpha = _root(1, upper, rtol), round(alpha, 12)
    wraps = ceil(alpha / 2) - 1
    if not uniform:
        white = _loads(_sum(*np.array([[1.0], [1.0], [0.0]])), WEIGHTED)
        found = _between(_root(alpha / 2 - wraps, upper, rtol / 2), white)
    elif alpha <= 1:
        found = _root(alpha, upper, rtol)
    else:
        wraps = ceil((alpha - 1) / 2) - 1
        found = _between(inverse, _power(2 * (wraps + 1) - alpha, upper, rtol))
    for _ in range(wraps):
        found = _between(inverse, _loads(found))
    return found._replace(couplings=found.couplings[: 3 - uniform])
