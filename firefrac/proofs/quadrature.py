"""Balakrishnan's integral as an infinite sum, whose relative error is known for all lam > 0.

    lam^-s  ~  (step sin(pi s) / pi)  sum over all whole l of  t_l^(1 - s) / (t_l + lam),

with t_l = lambda0 exp(l step). By Poisson's formula its relative error is at most
2 sin(pi s) / (sinh(a) (1 - exp(-a))), where a = 2 pi^2 / step.
"""

from math import ceil, exp, expm1, log, pi, sin, sinh
from typing import NamedTuple

import numpy as np

#: The least relative error that is claimed of a sum. It covers the rounding of the weights.
FINEST = 1e-14


class Terms(NamedTuple):
    """The terms w / (c + b lam) that stand for lam^-s on [lambda0, infinity).

    Attributes
    ----------
    floors
        The lower bound of the spectrum that each term's bounds may use.
    solved
        How many terms need a flux. The last may not: it stands for all beyond it, with their mean
        b, which is exact for a term that has no flux and the floor 0.
    error
        The relative error of the sum.
    """

    s: float
    lambda0: float
    w: np.ndarray
    c: np.ndarray
    b: np.ndarray
    floors: np.ndarray
    solved: int
    error: float


def sinc_error(s: float, step: float) -> float:
    """Return the relative error of the infinite sum."""
    a = 2 * pi**2 / step
    return 2 * sin(pi * min(s, 1 - s)) / (sinh(a) * -expm1(-a))


def _tail(first: float, step: float, power: float) -> tuple[float, float]:
    """Return the sum of x^power over x = first exp(-l step), and the mean x with those weights."""
    total = first**power / -expm1(-power * step)
    return total, first * expm1(-power * step) / expm1(-(power + 1) * step)


def balakrishnan(s: float, lambda0: float, error: float, last: float) -> Terms:
    """Return terms for 0 < s <= 1, with about a relative ``error``, and fluxes up to t = last."""
    if s == 1:
        one = np.ones(1)
        return Terms(s, lambda0, one / lambda0, 0 * one, one / lambda0, lambda0 * one, 1, FINEST)
    error = min(max(error, FINEST), 1e-3)
    step = 2 * pi**2 / log(8 / error)
    below, above = ceil(-log(error / 2) / (2 * step)), ceil(log(max(last / lambda0, 2)) / step)
    c, b = np.exp(step * np.arange(-below, 1)), np.exp(-step * np.arange(1, above + 1))
    first = exp(-(below + 1) * step)
    low, mean_c = _tail(first, step, 1 - s)
    high, mean_b = _tail(exp(-(above + 1) * step), step, s)
    scale = step * sin(pi * min(s, 1 - s)) / pi
    weights = scale * np.concatenate([[low], c ** (1 - s), b**s, [high]])
    return Terms(
        s,
        lambda0,
        weights * lambda0**-s,
        np.concatenate([[mean_c], c, np.ones(above + 1)]),
        np.concatenate([np.ones(below + 2), b, [mean_b]]) / lambda0,
        np.append(np.full(len(weights) - 1, lambda0), 0),
        len(weights) - 1,
        # The first term stands for all before it. By Jensen, that errs by the variance of their c.
        max(sinc_error(s, step) + weights[0] * first**2, FINEST),
    )
