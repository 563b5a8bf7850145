"""The best uniform rational approximation."""

import math
from functools import lru_cache
from typing import NoReturn

import numpy as np

from . import checks
from .checks import AccuracyError
from .interpolation import Steps
from .remez import ROUNDING, Iterate, iterates
from .scheme import Scheme
from .target import Target

# Below about this error on [1, inf), rounding hides whether the error equioscillates.
_FLOOR = 1e-11
# The logarithm of the greatest pole whose reciprocal is a normal double.
_LOG_HUGE = 708.0
# Much nearer to 1 than this, rounding hides the first pole from the iteration.
_NEARLY_ONE = 1 - 1e-11


class BURA(Scheme):
    """The best uniform rational approximation of ``lam**-s`` on ``lam >= lambda0``.

    Parameters
    ----------
    s : float
        The power, with 0 < s < 1.
    degree : int
        The number of terms, at least 1.
    lambda0 : float
        A positive lower bound of the spectrum.

    Raises
    ------
    AccuracyError
        If double precision cannot hold the approximation of this degree.

    Examples
    --------
    >>> print(f"{BURA(0.5, 8, 1.0).error(1.0):.4e}")
    2.0852e-05
    """

    degree: int
    lambda0: float

    def __init__(self, s: float, degree: int, lambda0: float) -> None:
        s = checks.power(s)
        degree = checks.count("degree", degree)
        lambda0 = checks.eigenvalue("lambda0", lambda0)
        if not _fits(s, degree, lambda0):
            _refuse(f"degree={degree}", s, lambda0)
        best = _best(s, degree)
        scale = lambda0**-s
        # In two halves, because exp(-pole) alone can underflow where lambda0 is small.
        root = np.exp(-best.steps.poles / 2)
        weights, constant = scale * best.steps.heights, scale * best.steps.constant
        super().__init__(s, weights, np.ones(degree), root / lambda0 * root, constant)
        vars(self).update(degree=degree, lambda0=lambda0)
        # No approximation of this degree beats the least peak, so this proves that it is the best.
        if not (best.positive and self.error(lambda0) / scale <= 1.00001 * _least(best) + ROUNDING):
            raise ArithmeticError(f"{self!r} failed its final check; use BP or another degree.")

    @classmethod
    def for_error(cls, s: float, error: float, lambda0: float) -> "BURA":
        """Return the approximation of least degree whose error is at most `error`.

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
        BURA
            A scheme of degree 1 or more.

        Raises
        ------
        AccuracyError
            If double precision cannot hold such an approximation.
        """
        s = checks.power(s)
        error = checks.positive("error", error)
        lambda0 = checks.eigenvalue("lambda0", lambda0)
        if _ceiling(s, lambda0):
            degree = _degree_near(s, error * lambda0**s, lambda0)
            # The errors of the scaled schemes decide, as they are what the caller will see.
            while degree > 1 and _least(_best(s, degree - 1)) <= error * lambda0**s + ROUNDING:
                degree -= 1
            while _fits(s, degree, lambda0):
                scheme = cls(s, degree, lambda0)
                if scheme.error(lambda0) <= error:
                    return scheme
                degree += 1
        _refuse(f"error={error:.3e}", s, lambda0)

    def __repr__(self) -> str:
        return f"BURA(s={self.s}, degree={self.degree}, lambda0={self.lambda0})"


@lru_cache(maxsize=64)
def _target(s: float) -> Target:
    # At the far end lam**-s is exp(-64) and every term has died out, so it stands for infinity.
    return Target(s, shift=0.0, width=64 / s, relative=False)


@lru_cache(maxsize=1024)
def _best(s: float, degree: int) -> Iterate:
    """Return the best approximation on [1, inf). It starts from a formula, not from the cache."""
    if s > _NEARLY_ONE and degree == 1:
        return _towards_one(s)
    best = min(iterates(_target(s), degree), key=lambda it: np.ptp(it.peaks), default=None)
    if best is None:
        raise ArithmeticError(f"BURA broke down at s={s}, degree={degree}; use BP instead.")
    return best


def _towards_one(s: float) -> Iterate:
    """Return degree 1 by its limit law: it departs from 1/lam in proportion to 1 - s."""
    (constant, heights, poles), peaks = _best(_NEARLY_ONE, 1)
    ratio = (1 - s) / (1 - _NEARLY_ONE)
    weights = 1 + ratio * (heights * np.exp(poles) - 1)
    poles = poles + math.log(ratio)
    return Iterate(Steps(ratio * constant, weights * np.exp(-poles), poles), ratio * peaks)


def _least(best: Iterate) -> float:
    return float(best.peaks.min())


def _room(lambda0: float) -> float:
    """Return the logarithm of the greatest pole on [1, inf) that can be scaled to `lambda0`."""
    return _LOG_HUGE - math.log(lambda0)


def _ceiling(s: float, lambda0: float) -> int:
    """Return a cheap upper bound of the degrees that fit in double precision."""
    # The last pole is near where lam**-s falls to twice the error, or sooner for larger s.
    last_value = math.exp(-s * _room(lambda0))
    if last_value > 0.51:
        return 0
    error = max(_FLOOR, 0.1 * (1 - s) ** 2 * last_value)
    return max(1, math.ceil(_target(s).degree_for(error)))


def _fits(s: float, degree: int, lambda0: float) -> bool:
    return degree <= _ceiling(s, lambda0) and _best(s, degree).steps.poles[-1] <= _room(lambda0)


def _degree_near(s: float, error: float, lambda0: float) -> int:
    """Estimate the least degree with this error on [1, inf), or else the greatest that fits."""
    target, ceiling = _target(s), _ceiling(s, lambda0)
    wanted = target.degree_for(min(1, max(error, _FLOOR, math.exp(-s * _room(lambda0)) / 2)))
    degree = min(max(1, math.ceil(wanted)), ceiling)
    # The estimate's offset changes slowly with the degree, so one approximation calibrates it.
    offset = target.degree_for(max(_least(_best(s, degree)), ROUNDING)) - degree
    return min(max(1, math.ceil(wanted - offset)), ceiling)


def _refuse(request: str, s: float, lambda0: float) -> NoReturn:
    """Raise the error that says how far BURA goes."""
    degree = _degree_near(s, 0, lambda0) if _ceiling(s, lambda0) else 0
    while degree and not _fits(s, degree, lambda0):
        degree -= 1
    while _fits(s, degree + 1, lambda0):
        degree += 1
    if not degree:
        raise AccuracyError(
            f"s={s} is too small for BURA at lambda0={lambda0:g}: even one pole is beyond the "
            "range of double precision. Use a larger s.",
            math.inf,
        )
    reachable = BURA(s, degree, lambda0).error(lambda0)
    raise AccuracyError(
        f"{request} is beyond BURA in double precision for s={s} and lambda0={lambda0:g}. It can "
        f"reach an error of {checks.rounded_up(reachable)}, with degree {degree}; ask for no more.",
        reachable,
    )
