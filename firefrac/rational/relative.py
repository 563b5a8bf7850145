"""Approximation of a shifted inverse power, in the relative sense, on a finite interval."""

import math
from functools import lru_cache
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from . import checks
from .checks import AccuracyError
from .interpolation import Steps
from .remez import iterates
from .scheme import Scheme
from .supremum import FRACTIONS, OCTAVES, peak
from .target import Target

_FLOOR = 5e-12
_MAX_RATIO = 1e27


class RelativeScheme(Scheme):
    """A scheme that stands in for ``g = 1 / (lam**s + shift)`` on ``lower <= lam <= upper``.

    Attributes
    ----------
    shift, lower, upper : float
        The function and the interval.
    relative_error : float
        The supremum of ``|Q / g - 1|`` on the interval.
    """

    shift: float
    lower: float
    upper: float
    relative_error: float

    def __init__(
        self,
        s: float,
        weights: ArrayLike,
        reactions: ArrayLike,
        diffusions: ArrayLike,
        constant: float,
        *,
        shift: float,
        lower: float,
        upper: float,
    ) -> None:
        super().__init__(s, weights, reactions, diffusions, constant)
        width = math.log(upper / lower)
        panels = max(1, math.ceil(width / (OCTAVES * math.log(2))))
        lam = lower * np.exp((np.arange(panels)[:, None] + FRACTIONS) * (width / panels))
        error = peak(self(lam) * (lam**s + shift) - 1)
        vars(self).update(shift=shift, lower=lower, upper=upper, relative_error=error)

    def error(self, lambda0: float) -> NoReturn:
        """Refuse, since the distance to ``lam**-s`` up to infinity says nothing of this scheme."""
        raise TypeError(
            "This scheme approximates 1 / (lam**s + shift) on a finite interval, not lam**-s up "
            "to infinity; read its relative_error instead."
        )


def relative_scheme(
    s: float, shift: float, lower: float, upper: float, rtol: float
) -> RelativeScheme:
    """Return the fewest terms that match ``1 / (lam**s + shift)`` to a relative accuracy.

    Parameters
    ----------
    s : float
        The power, with 0 < s <= 1.
    shift : float
        The shift, 0 or more.
    lower, upper : float
        Bounds of the spectrum, with ``0 < lower <= upper <= 1e27 * lower``.
    rtol : float
        The relative error allowed on the interval, below 1.

    Returns
    -------
    RelativeScheme
        A scheme with positive weights and diffusions. It has no terms if its constant is enough.

    Raises
    ------
    AccuracyError
        If `rtol` is too small for double precision.
    """
    s = checks.power(s, allow_one=True)
    shift = checks.real("shift", shift)
    lower, upper = checks.eigenvalue("lower", lower), checks.eigenvalue("upper", upper)
    rtol = checks.positive("rtol", rtol)
    if not 0 <= shift <= 1e200:
        raise ValueError(f"shift must lie in [0, 1e200], not {shift}.")
    if not lower <= upper <= _MAX_RATIO * lower:
        raise ValueError(f"upper must lie between lower and {_MAX_RATIO:g} * lower, not {upper}.")
    if rtol >= 1:
        raise ValueError(f"rtol must be less than 1, not {rtol}.")
    if rtol < _FLOOR:
        raise AccuracyError(
            f"rtol={rtol:.3e} is beyond double precision; use {_FLOOR:g} or more.", _FLOOR
        )
    return _fewest_terms(s, shift, lower, upper, rtol)


@lru_cache(maxsize=256)
def _fewest_terms(
    s: float, shift: float, lower: float, upper: float, rtol: float
) -> RelativeScheme:
    interval = {"shift": shift, "lower": lower, "upper": upper}
    if s == 1:
        return RelativeScheme(s, [1], [shift], [1], 0, **interval)
    flat = RelativeScheme(s, [], [], [], 2 / (lower**s + upper**s + 2 * shift), **interval)
    if flat.relative_error <= rtol:
        return flat
    # With s very near 1, what sets g apart from a single term is lost in rounding.
    single = RelativeScheme(s, [1], [shift], [lower ** (s - 1)], 0, **interval)
    if single.relative_error <= rtol:
        return single

    # On a very short interval rounding hides the curvature that places a pole. On one just long
    # enough to show it, a single term is still exact to rounding.
    width = math.log(upper / lower)
    width = max(width, math.sqrt(1e-12 * width / (flat.relative_error * (1 - s))))
    target = Target(s, shift / lower**s, width, relative=True)

    def scaled(steps: Steps) -> RelativeScheme:
        scale, diffusions = 1 / (lower**s + shift), np.exp(-steps.poles) / lower
        weights, reactions = scale * steps.heights, np.ones_like(diffusions)
        return RelativeScheme(s, weights, reactions, diffusions, scale * steps.constant, **interval)

    def attempt(degree: int) -> RelativeScheme | None:
        """Iterate only until it is certain whether this degree is enough."""
        for iterate in iterates(target, degree):
            if iterate.peaks.min() > rtol:
                break
            if iterate.positive and iterate.peaks.max() <= rtol:
                scheme = scaled(iterate.steps)
                if scheme.relative_error <= rtol:
                    return scheme
        return None

    # The estimate is seldom more than one away from the least degree.
    first = max(1, math.floor(target.degree_for(rtol)))
    for degree in range(first, first + 4):
        if scheme := attempt(degree):
            while degree == first and len(scheme) > 1 and (fewer := attempt(len(scheme) - 1)):
                scheme = fewer
            return scheme
    raise ArithmeticError(
        f"No scheme passed its check for s={s}, shift={shift}, lower={lower}, upper={upper} and "
        f"rtol={rtol}; use a larger rtol."
    )
