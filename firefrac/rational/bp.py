"""Bonito and Pasciak's scheme: the trapezoid rule on Balakrishnan's integral."""

import math
from functools import lru_cache

import numpy as np

from . import checks
from .checks import AccuracyError, Array
from .scheme import Scheme

_MAX_TERMS = 100_000
# Rounding in the weights stops the error near this multiple of lambda0**-s.
_FLOOR = 1e-13
# Coefficients below exp(-_LOG_HUGE) are stored as 0, since subnormal numbers are slow and inexact.
_LOG_HUGE = 708.0


class BP(Scheme):
    """Bonito and Pasciak's approximation of ``lam**-s``.

    Its terms are ``2 kappa sin(pi s) / pi * exp(2 s l kappa) / (1 + exp(2 l kappa) lam)``, for l
    from ``-ceil(pi**2 / (4 s kappa**2))`` to ``ceil(pi**2 / (4 (1 - s) kappa**2))``.

    Parameters
    ----------
    s : float
        The power, with 0 < s < 1.
    kappa : float
        The positive step of the trapezoid rule; smaller is finer.

    Examples
    --------
    >>> len(BP(0.5, 0.41))
    61
    """

    kappa: float

    def __init__(self, s: float, kappa: float) -> None:
        s = checks.power(s)
        kappa = checks.positive("kappa", kappa)
        if kappa < _least_kappa(s):
            raise ValueError(
                f"kappa={kappa} needs over {_MAX_TERMS:,} terms at s={s}; use kappa >= "
                f"{checks.rounded_up(_least_kappa(s))}, or BURA."
            )
        if kappa > 1e100:
            raise ValueError(f"kappa={kappa} is too large; useful values are below about 2.")
        below, above = _counts(s, np.array(kappa))
        y = 2 * kappa * np.arange(-int(below), int(above) + 1)
        with np.errstate(under="ignore"):
            weights = _factor(s) * kappa * np.exp(np.where(y > 0, (s - 1) * y, s * y))
            lesser = np.where(np.abs(y) > _LOG_HUGE, 0, np.exp(-np.abs(y)))
        super().__init__(s, weights, np.where(y > 0, lesser, 1), np.where(y > 0, 1, lesser))
        vars(self).update(kappa=kappa)

    @classmethod
    def for_error(cls, s: float, error: float, lambda0: float) -> "BP":
        """Return the scheme with the fewest terms whose error is at most `error`.

        Parameters
        ----------
        s : float
            The power, with 0 < s < 1.
        error : float
            A positive bound on the supremum of ``|lam**-s - Q(lam)|`` over ``lam >= lambda0``.
        lambda0 : float
            A positive lower bound of the spectrum.

        Returns
        -------
        BP
            The coarsest such scheme.

        Raises
        ------
        AccuracyError
            If double precision cannot hold such a scheme.
        """
        s = checks.power(s)
        error = checks.positive("error", error)
        lambda0 = checks.eigenvalue("lambda0", lambda0)
        kappas, lower, limit = _candidates(s, lambda0)
        finest = cls(s, kappas[-1])
        if error < 2 * limit and error < (reachable := finest.error(lambda0)):
            raise AccuracyError(
                f"error={error:.3e} is beyond BP in double precision for s={s} and "
                f"lambda0={lambda0:g}. It can reach an error of {checks.rounded_up(reachable)}; "
                "ask for no more.",
                reachable,
            )
        # The error is not monotone in kappa, as the two counts round up by turns: no bisection.
        generous = error * (1 + 1e-9) + 2e-15 * lambda0**-s
        for kappa in kappas[lower <= generous]:
            if _error_at(s, kappa, lambda0) <= generous:
                scheme = cls(s, kappa)
                if scheme.error(lambda0) <= error:
                    return scheme
        return finest

    def __repr__(self) -> str:
        return f"BP(s={self.s}, kappa={self.kappa})"


def _factor(s: float) -> float:
    return 2 * math.sin(math.pi * min(s, 1 - s)) / math.pi


def _least_kappa(s: float) -> float:
    return math.pi / 2 / math.sqrt(s * (1 - s)) / math.sqrt(_MAX_TERMS - 3)


def _counts(s: float, kappa: Array) -> tuple[Array, Array]:
    """Return the paper's M and N."""
    return np.ceil(np.pi**2 / (4 * s * kappa**2)), np.ceil(np.pi**2 / (4 * (1 - s) * kappa**2))


@lru_cache(maxsize=4096)
def _error_at(s: float, kappa: float, lam: float) -> float:
    """Return the error at one point, which rules most candidates out for little work."""
    return abs(lam**-s - BP(s, kappa)(lam))


@lru_cache(maxsize=16)
def _candidates(s: float, lambda0: float) -> tuple[Array, Array, float]:
    """Return the kappas worth trying, coarsest first, and lower bounds of their errors.

    The last kappa is the most accurate, and the third result is an upper estimate of its error.
    """
    if s < 1e-12:
        raise AccuracyError(f"s={s} is too small for BP; use a larger s.", math.inf)
    log0 = math.log(lambda0)
    digits = 3 - math.log(_FLOOR) + max(s * log0, (s - 1) * log0)
    finest = max(math.pi**2 / (2 * digits), 1.001 * _least_kappa(s))
    counts = zip((s, 1 - s), _counts(s, np.array(finest)), strict=True)
    jumps = np.concatenate([np.pi / 2 / np.sqrt(p * np.arange(1, int(n))) for p, n in counts])
    # For given counts the greatest kappa cuts off the least of the integral, and that error
    # outweighs the trapezoid rule's own unless kappa is large.
    coarse = np.geomspace(max(1, finest), 2 * jumps.max(), 200)
    kappas = np.unique(np.concatenate([jumps * (1 - 1e-9), coarse]))[::-1]
    with np.errstate(under="ignore"):
        lower, upper = _bounds(s, kappas, log0)
    upper = np.maximum(upper, _FLOOR * lambda0**-s)
    last = int(upper.argmin())
    return kappas[: last + 1], lower[: last + 1], float(upper[last])


def _bounds(s: float, kappas: Array, log0: float) -> tuple[Array, Array]:
    """Bound the error from below and above, by geometric series for the terms left out."""
    h = 2 * kappas

    def tail(rate: float, first: Array) -> Array:
        return _factor(s) * kappas * np.exp(-rate * h * first) / -np.expm1(-rate * h)

    def tail_at_lambda0(rate: float, first: Array, offset: float) -> Array:
        # From its second choice of a first term, the series is tight even if lambda0 is extreme.
        starts = first, np.maximum(first, np.ceil((offset + 3) / h))
        bounds = [tail(rate, n) / (1 + np.exp(offset - h * n)) for n in starts]
        return np.maximum(*bounds)

    below, above = _counts(s, kappas)
    below, above, lambda0 = below + 1, above + 1, math.exp(log0)
    # The rule's error on the whole line, by Poisson's summation formula.
    z = np.pi**2 / kappas
    rule = 2 * np.pi * _factor(s) * lambda0**-s * np.exp(-z) / np.expm1(-z) / np.expm1(-2 * z)
    # Terms whose diffusion is stored as 0 leave their sum as the error at infinity.
    flat = np.maximum(tail(s, np.floor(_LOG_HUGE / h) + 1) - tail(s, below), 0)
    lower = tail_at_lambda0(s, below, log0) + tail_at_lambda0(1 - s, above, -log0) / lambda0 - rule
    upper = tail(s, below) + tail(1 - s, above) / lambda0 + rule
    return np.maximum(lower, flat), np.maximum(upper, flat)
