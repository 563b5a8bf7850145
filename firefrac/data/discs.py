"""How far a function may lie from a polynomial on a simplex, by Cauchy's estimate.

Let x0 be the simplex's centre, and let |f(x0 + t (x - x0)) - f(x0)| <= r for all of its points x
and all complex |t| <= R. Then Taylor's polynomial of degree n misses f there by at most

    r / (R^n (R - 1)).

Each rule takes its operands' r to its result's. That is infinite where f may not be analytic.
"""

from collections.abc import Callable
from math import pi, sqrt
from typing import Any, NamedTuple

import numpy as np

from . import intervals
from .intervals import Interval, least_size, times

#: The R that are tried. Any gives a bound.
REACHES = np.array([1.5, 2.5, 4, 8, 20, 100])[:, None]


class Disc(NamedTuple):
    """A function's real bounds on some simplices, and its r as ``radii[reach, simplex]``."""

    real: Interval
    radii: Any = 0.0

    def remainder(self, degree: int) -> np.ndarray:
        """Bound its distance from Taylor's polynomial of a degree."""
        return (self.radii / (REACHES**degree * (REACHES - 1))).min(axis=0)


def _within(radii: Any, distance: Any) -> Any:
    """Return -log(1 - radii / distance), for the distance to a singularity."""
    return np.where(radii < distance, -np.log1p(-radii / distance), np.inf)


def _product(a: Disc, b: Disc) -> Any:
    return times(a.real.size + a.radii, b.radii) + times(a.radii, b.real.size)


def _power(a: Disc, b: Disc) -> Any:
    size, power = a.real.size, b.real.low
    whole = size**power * np.expm1(power * np.log1p(a.radii / size))
    # Otherwise it is exp(b log(a)).
    least, result = least_size(a.real), intervals.applied("power", a.real, b.real)
    logarithm = Disc(Interval(np.log(least), np.log(size)), _within(a.radii, least))
    general = result.size * np.expm1(_product(b, logarithm))
    return np.where((b.real.width == 0) & (power >= 0) & (power % 1 == 0), whole, general)


def _number(value: float) -> Disc:
    return Disc(intervals.affine(np.float64(value)))


def _either(condition: Interval, a: Disc, b: Disc) -> Any:
    return np.where(condition.low, a.radii, np.where(condition.high, np.inf, b.radii))


def _wave(a: Disc) -> Any:
    """Return the radii of a function whose derivatives are all at most 1."""
    return np.expm1(a.radii)


def _arc(a: Disc) -> Any:
    return _within(a.radii, 1 - a.real.size)


def _atan2(y: Disc, x: Disc) -> Any:
    cut = (x.real.low <= 0) & (y.real.low <= 0) & (y.real.high >= 0)
    distance = np.hypot(least_size(x.real), least_size(y.real))
    return _within(x.radii + y.radii, np.where(cut, 0, distance))


_RULES: dict[str, Callable[..., Any]] = {
    "sum": lambda a, b: a.radii + b.radii,
    "product": _product,
    "division": lambda a, b: _product(a, applied("power", b, _number(-1))),
    "power": _power,
    "abs": lambda a: np.where((a.real.low < 0) & (a.real.high > 0), np.inf, a.radii),
    "minvalue": lambda a, b: _either(intervals.applied("lt", a.real, b.real), a, b),
    "maxvalue": lambda a, b: _either(intervals.applied("gt", a.real, b.real), a, b),
    "conditional": lambda condition, a, b: _either(condition.real, a, b),
    "sqrt": lambda a: _power(a, _number(0.5)),
    "exp": lambda a: np.exp(a.real.high) * _wave(a),
    "ln": lambda a: _within(a.radii, a.real.low),
    "sin": _wave,
    "cos": _wave,
    "tan": lambda a: applied("division", applied("sin", a), applied("cos", a)).radii,
    "sinh": lambda a: np.cosh(a.real.size) * _wave(a),
    "cosh": lambda a: np.cosh(a.real.size) * _wave(a),
    "tanh": lambda a: np.where(a.radii < pi / 2, np.tan(a.radii), np.inf),
    "asin": _arc,
    "acos": _arc,
    "atan": lambda a: _within(a.radii, np.hypot(1, least_size(a.real))),
    "atan2": _atan2,
    "erf": lambda a: 2 / sqrt(pi) * a.radii * np.exp(a.radii**2),
    "besselj": lambda order, a: np.where(order.real.low % 1 == 0, _wave(a), np.inf),
}


def applied(operation: str, *operands: Disc) -> Disc:
    """Return the result of one of a program's operations."""
    real = intervals.applied(operation, *(operand.real for operand in operands))
    # Conditions have no rule, and count by their real bounds alone.
    radii = _RULES[operation](*operands) if operation in _RULES else np.inf
    return Disc(real, np.where(real.low == real.high, 0, np.where(radii >= 0, radii, np.inf)))
