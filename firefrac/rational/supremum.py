"""The supremum of a scheme's error.

In log(lam) the error is analytic within pi of the real axis, whatever the coefficients. On a panel
that spans a factor of 8 in lam, a polynomial of degree 22 therefore matches it to rounding, and no
peak can hide between the samples.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev

from .checks import Array

OCTAVES = 3
_DEGREE = 22
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)).T
_ORDERS = np.arange(_DEGREE + 1)
_ANGLES = np.linspace(0, np.pi, 8 * _DEGREE + 1)
_TO_DENSE = np.cos(np.outer(_ORDERS, _ANGLES))

#: Where `peak` wants each panel sampled, as fractions of its length in log(lam).
FRACTIONS = (_NODES + 1) / 2


def peak(samples: Array) -> float:
    """Return the greatest magnitude of a function, given a row of samples for each panel."""
    scale = float(np.abs(samples).max())
    if not math.isfinite(scale):
        return math.inf
    if scale == 0:
        return 0.0
    series = (samples / scale) @ _TO_SERIES
    dense = np.abs(series @ _TO_DENSE)
    best = max(1.0, dense.max())
    # By Bernstein's inequality the dense samples are within 2% of the peak nearest to them.
    panel, index = np.nonzero(dense >= 0.97 * best)
    padded = np.pad(dense, ((0, 0), (1, 1)))
    summit = dense[panel, index] >= np.maximum(padded[panel, index], padded[panel, index + 2])
    series, start = series[panel[summit]], _ANGLES[index[summit]]
    # The ends are stationary in the angle, so start just inside to find a peak next to one.
    spacing = _ANGLES[1]
    angle = np.clip(start, spacing / 2, np.pi - spacing / 2)
    for _ in range(6):
        phase = np.outer(angle, _ORDERS)
        terms = series * np.cos(phase)
        best = max(best, np.abs(terms.sum(axis=1)).max(initial=0))
        slope, bend = (series * np.sin(phase)) @ _ORDERS, terms @ _ORDERS**2
        step = np.divide(slope, bend, out=np.zeros_like(slope), where=bend != 0)
        angle = np.clip(angle - step, start - spacing, start + spacing)
    return float(best) * scale


def power_error(
    s: float, weights: Array, reactions: Array, diffusions: Array, constant: float, lambda0: float
) -> float:
    """Return the supremum of ``|lam**-s - Q(lam)|`` over ``lam >= lambda0``."""
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        # Terms with b = 0 are constants, and those with c = 0 are multiples of 1/lam.
        limit = constant + float(weights[diffusions == 0].sum())
        regular = (reactions > 0) & (diffusions > 0)
        w = np.append(weights[regular], weights[reactions == 0].sum())
        c, b = np.append(reactions[regular], 0.0), np.append(diffusions[regular], 1.0)

        # lam = ratio * 2**octave, with the power of two moved into each term's coefficients:
        # that is exact, and goes on past the largest double.
        mantissa, first = math.frexp(lambda0)
        ratios = mantissa * np.exp2(OCTAVES * FRACTIONS)
        c_octave, b_octave = np.frexp(c)[1], np.frexp(b)[1]
        c_octave[-1] = first
        # 64 octaves past its pole a term is below rounding. From there on the error is monotone,
        # so its limit is the only other candidate.
        last = max(first, int((c_octave - b_octave).max())) + 64
        octaves = np.arange(first, last + 1, OCTAVES, dtype=np.intc)

        samples = np.exp2(-s * octaves)[:, None] / ratios**s - limit
        rows = max(1, 4096 // len(w))
        for start in range(0, len(octaves), rows):
            octave = octaves[start : start + rows, None]
            size = np.maximum(c_octave, b_octave + octave)
            denominators = np.ldexp(b, octave - size)[:, None, :] * ratios[:, None]
            denominators += np.ldexp(c, -size)[:, None, :]
            terms = np.divide(np.ldexp(w, -size)[:, None, :], denominators, out=denominators)
            samples[start : start + rows] -= terms.sum(axis=2)
        return max(peak(samples), abs(limit))
