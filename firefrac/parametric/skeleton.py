"""The few terms of which all of a scheme's terms are combinations.

On the spectrum of one mesh, the functions 1 / (c + b lam) are nearly dependent. Their numerical
rank grows with the logarithms of the condition number and of the accuracy, but not with the number
of terms, and nor then do time and memory.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from ..rational import Scheme

#: No solve aims at a relative error below this, which rounding would not let it reach.
ROUNDING = 1e-14
#: The least c / b, over lambda0, that is solved for if K is singular.
LEAST_SHIFT = 1e-3


class Skeleton(NamedTuple):
    """Terms to solve for, in a good order, each scaled so that c + b lambda0 = 1.

    The solution of a scheme's term ``l`` sums ``expansion[r, l]`` times that of term ``r``.
    An error in term ``r`` reaches the scheme's sum at most ``influences[r]`` times as large.
    """

    reactions: np.ndarray
    diffusions: np.ndarray
    expansion: np.ndarray
    influences: np.ndarray


def all_terms(scheme: Scheme) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return w, c and b of a scheme's terms, with its constant as a last term."""
    return (
        np.append(scheme.weights, scheme.constant),
        np.append(scheme.reactions, 1.0),
        np.append(scheme.diffusions, 0.0),
    )


def find_skeleton(
    scheme: Scheme, lower: float, upper: float, error: float, singular: bool
) -> Skeleton:
    """Return a skeleton whose terms' weighted errors sum to at most ``error`` on [lower, upper].

    Where rounding forbids that, they are lost in the rounding of the scheme's own value. A point
    source needs that, since nearly all of its norm lies where the scheme is small.
    """
    weights, c, b = all_terms(scheme)
    scales = c + b * lower
    c, b, sizes = c / scales, b / scales, np.abs(weights) / scales
    upper = max(upper, 2 * lower)
    lam = np.geomspace(lower, upper, 64 + int(6 * np.log(upper / lower)))[:, None]
    terms = 1 / (c + b * lam)
    allowed = np.maximum(ROUNDING * terms @ sizes, min(error, sizes.sum()))[:, None] + 1e-300
    stress = allowed.min() / allowed
    terms *= stress

    priorities = sizes
    if singular:
        # Nearly singular terms are extrapolated from a ladder of safe ones.
        unsafe, ladder = c < LEAST_SHIFT * b * lower, LEAST_SHIFT * 2.0 ** np.arange(5)
        priorities = np.append(sizes[~unsafe], np.full(len(ladder), sizes[unsafe].sum()))
        c = np.append(c[~unsafe], ladder / (1 + ladder))
        b = np.append(b[~unsafe], 1 / (lower * (1 + ladder)))
    frame, triangle, order = qr(stress * priorities / (c + b * lam), mode="economic", pivoting=True)
    pivots = np.abs(np.diag(triangle))

    coordinates, rest, rank = frame.T @ terms, terms.copy(), 0
    while (
        rank < len(pivots)
        and pivots[rank] > 1e-15 * pivots[0]
        and abs(rest).max(axis=0) @ sizes > allowed.min()
    ):
        rest -= np.outer(frame[:, rank], coordinates[rank])
        rank += 1
    chosen = order[:rank]
    expansion = priorities[chosen, None] * solve_triangular(
        triangle[:rank, :rank], coordinates[:rank]
    )
    return Skeleton(c[chosen], b[chosen], expansion / scales, np.abs(expansion) @ sizes)
