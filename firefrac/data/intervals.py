"""Interval arithmetic that also tells where a function is too sharp for a quadrature rule.

A polynomial is smooth. An elementary function of something smooth is smooth too, as long as its
argument changes little: a sine over half a wave, say, or a condition that holds throughout.
Otherwise it is *rough*, however narrow the feature, and wherever it lies between sample points.
"""

from collections.abc import Callable
from functools import reduce
from math import pi
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erf, jv, yv

#: How far the argument of a smooth wave or exponential may range.
SMOOTH_RANGE = 1.01 * pi
#: By what factor the argument of a smooth root, reciprocal or logarithm may range.
SMOOTH_RATIO = 2.0
#: Beyond this factor it has a pole, whose height says nothing of its weight.
POLE_RATIO = 1e7


class Interval(NamedTuple):
    """Bounds of a function on each of some simplices. A condition is 0 or 1.

    Attributes
    ----------
    rough
        About the height of the part that is not smooth.
    corners
        ``corners[corner, simplex]`` if the function is affine, which keeps its bounds exact.
    """

    low: Any
    high: Any
    rough: Any = 0.0
    corners: Any = None

    @property
    def width(self) -> Any:
        """The distance between the bounds."""
        return self.high - self.low

    @property
    def size(self) -> Any:
        """A bound of the magnitude."""
        return np.maximum(abs(self.low), abs(self.high))

    @property
    def is_number(self) -> bool:
        """Whether the function is the same everywhere."""
        return self.corners is not None and not np.ndim(self.corners)


def affine(corners: Any) -> Interval:
    """Return the bounds of a number, or of an affine function with ``corners[corner, simplex]``."""
    if not np.ndim(corners):
        return Interval(corners, corners, 0.0, corners)
    return Interval(corners.min(axis=0), corners.max(axis=0), 0.0, corners)


def times(a: Any, b: Any) -> Any:
    """Return a product in which zero beats infinity."""
    product = a * b
    return np.where(np.isnan(product), 0.0, product) if np.isnan(product).any() else product


def _result(low: Any, high: Any, sharp: Any, *arguments: Interval) -> Interval:
    """Return bounds that are wholly rough where ``sharp``, and else as rough as the arguments."""
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    share = 1.0 * sharp
    for argument in arguments:
        if np.any(argument.rough):
            part = np.where(argument.rough > 0, np.fmin(4 * argument.rough / argument.width, 1), 0)
            share = np.maximum(share, part)
    return Interval(low, high, times(share, high - low))


def _sum(a: Interval, b: Interval) -> Interval:
    if a.corners is not None and b.corners is not None:
        return affine(a.corners + b.corners)
    return Interval(a.low + b.low, a.high + b.high, a.rough + b.rough)


def _product(a: Interval, b: Interval) -> Interval:
    if a.corners is not None and b.corners is not None and (a.is_number or b.is_number):
        return affine(a.corners * b.corners)
    ends = [times(x, y) for x in a[:2] for y in b[:2]]
    rough = sum(times(x.rough, y.size) for x, y in ((a, b), (b, a)) if np.any(x.rough))
    return Interval(reduce(np.minimum, ends), reduce(np.maximum, ends), rough)


def _negative(a: Interval) -> Interval:
    return _product(affine(-1.0), a)


def least_size(a: Interval) -> Any:
    """Return a lower bound of the magnitude."""
    return np.maximum(np.maximum(a.low, -a.high), 0)


def _abs(a: Interval) -> Interval:
    return _result(least_size(a), a.size, (a.low < 0) & (a.high > 0), a)


def _fixed_power(a: Interval, power: Any) -> Interval:
    """Return the bounds of a^power, for a power that is one number on each simplex."""
    least, most, odd = least_size(a), a.size, power % 2 == 1
    ends = [
        np.where(odd, np.copysign(abs(end) ** power, end), size**power)
        for end, size in ((a.low, least), (a.high, most))
    ]
    pole = (power < 0) & (most > POLE_RATIO * least)
    low = np.where(pole & odd & (a.low < 0), -np.inf, np.minimum(*ends))
    high = np.where(pole, np.inf, np.maximum(*ends))
    sharp = most > least * SMOOTH_RATIO ** np.minimum(1, 4 / abs(power))
    return _result(low, high, sharp & ~np.isin(power, (0, 1, 2, 3, 4)), a)


def _power(a: Interval, b: Interval) -> Interval:
    if b.is_number:
        return a if b.corners == 1 else _fixed_power(a, np.float64(b.corners))
    # Only a power that does not change can be whole throughout, and so take a negative base.
    fixed, varying = _fixed_power(a, b.low), _exp(_product(b, _ln(a)))
    return Interval(*(np.where(b.width == 0, *pair) for pair in zip(fixed[:3], varying[:3])))


def _division(a: Interval, b: Interval) -> Interval:
    return _product(a, affine(1 / b.corners) if b.is_number else _power(b, affine(-1.0)))


def _exp(a: Interval) -> Interval:
    return _result(np.exp(a.low), np.exp(a.high), a.width > SMOOTH_RANGE, a)


def _ln(a: Interval) -> Interval:
    low = np.where(a.high > POLE_RATIO * a.low, -np.inf, np.log(a.low))
    return _result(low, np.log(a.high), a.high > SMOOTH_RATIO * a.low, a)


def _cos(a: Interval) -> Interval:
    ends = np.cos(a.low), np.cos(a.high)
    crest, trough = (
        np.floor(a.high / (2 * pi) - phase) > np.floor(a.low / (2 * pi) - phase)
        for phase in (0, 0.5)
    )
    low, high = np.where(trough, -1, np.minimum(*ends)), np.where(crest, 1, np.maximum(*ends))
    return _result(low, high, a.width > SMOOTH_RANGE, a)


def _sin(a: Interval) -> Interval:
    return _cos(Interval(a.low - pi / 2, a.high - pi / 2, a.rough))


def _cosh(a: Interval) -> Interval:
    return _result(np.cosh(least_size(a)), np.cosh(a.size), a.width > SMOOTH_RANGE, a)


def _rising(function: Callable[..., Any], reach: Callable[[Interval], Any]) -> Callable[..., Any]:
    """Return the bounds of a rising function, which is smooth over a range ``reach``."""
    return lambda a: _result(function(a.low), function(a.high), a.width > reach(a), a)


_asin = _rising(lambda x: np.arcsin(np.clip(x, -1, 1)), lambda a: 1 - a.size)


def _atan2(y: Interval, x: Interval) -> Interval:
    ends = [np.arctan2(b, a) for b in y[:2] for a in x[:2]]
    cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    low = np.where(cut, -pi, reduce(np.minimum, ends))
    high = np.where(cut, pi, reduce(np.maximum, ends))
    return _result(low, high, high - low > 1, y, x)


def _less(a: Interval, b: Interval) -> Interval:
    """Return where a < b. Smooth functions are equal throughout, or on no volume."""
    gap = _sum(b, _negative(a))
    touching = (gap.low == 0) & (gap.high > 0) & (gap.rough == 0)
    return Interval((gap.low > 0) | touching, gap.high > 0)


def _equal(a: Interval, b: Interval) -> Interval:
    gap = _sum(b, _negative(a))
    plateau = (gap.rough > 0) & (gap.low <= 0) & (gap.high >= 0)
    return Interval(gap.size == 0, (gap.size == 0) | plateau)


def _not(a: Interval) -> Interval:
    return Interval(np.logical_not(a.high), np.logical_not(a.low))


def _conditional(condition: Interval, a: Interval, b: Interval) -> Interval:
    always, ever = condition.low, condition.high
    low, high = np.minimum(a.low, b.low), np.maximum(a.high, b.high)
    return Interval(
        *(
            np.where(always, one, np.where(ever, either, other))
            for one, either, other in zip(a[:3], (low, high, high - low), b[:3])
        )
    )


def _min(a: Interval, b: Interval) -> Interval:
    low, high = np.minimum(a.low, b.low), np.minimum(a.high, b.high)
    return Interval(low, high, np.fmin(_conditional(_less(a, b), a, b).rough, high - low))


def _bessel_j(order: Interval, a: Interval) -> Interval:
    """Return the bounds of J for a whole order, where neither it nor its slope exceeds 1."""
    middle, reach = jv(order.low, (a.low + a.high) / 2), a.width / 2
    # Landau's bound keeps the far field from looking as high as the centre.
    height = np.minimum(0.786 * least_size(a) ** (-1 / 3), 1)
    low, high = np.maximum(middle - reach, -height), np.minimum(middle + reach, height)
    return _result(low, high, a.width > SMOOTH_RANGE, a)


def _bessel_y(order: Interval, a: Interval) -> Interval:
    """Return the bounds of Y. Its modulus with J falls, and bounds it."""
    height = np.where(
        a.high > POLE_RATIO * a.low, np.inf, np.hypot(jv(order.low, a.low), yv(order.low, a.low))
    )
    slope = np.hypot(jv(abs(order.low) + 1, a.low), yv(abs(order.low) + 1, a.low))
    middle, reach = yv(order.low, (a.low + a.high) / 2), slope * a.width / 2
    sharp = (a.width > SMOOTH_RANGE) | (a.high > SMOOTH_RATIO * a.low)
    return _result(np.fmax(middle - reach, -height), np.fmin(middle + reach, height), sharp, a)


#: For each operation of a program, what it does to values and to bounds.
RULES: dict[str, tuple[Callable[..., Any], Callable[..., Interval]]] = {
    "sum": (np.add, _sum),
    "product": (np.multiply, _product),
    "division": (np.divide, _division),
    "power": (lambda a, b: a**b, _power),
    "abs": (np.abs, _abs),
    "minvalue": (np.minimum, _min),
    "maxvalue": (np.maximum, lambda a, b: _negative(_min(_negative(a), _negative(b)))),
    "sqrt": (np.sqrt, lambda a: _power(a, affine(0.5))),
    "exp": (np.exp, _exp),
    "ln": (np.log, _ln),
    "sin": (np.sin, _sin),
    "cos": (np.cos, _cos),
    "tan": (np.tan, lambda a: _division(_sin(a), _cos(a))),
    "sinh": (np.sinh, _rising(np.sinh, lambda a: SMOOTH_RANGE)),
    "cosh": (np.cosh, _cosh),
    "tanh": (np.tanh, _rising(np.tanh, lambda a: 1.5)),
    "asin": (np.arcsin, _asin),
    "acos": (np.arccos, lambda a: _sum(affine(pi / 2), _negative(_asin(a)))),
    "atan": (np.arctan, _rising(np.arctan, lambda a: 1 + least_size(a))),
    "atan2": (np.arctan2, _atan2),
    "erf": (erf, _rising(erf, lambda a: 1.5)),
    "besselj": (jv, _bessel_j),
    "bessely": (yv, _bessel_y),
    "lt": (np.less, _less),
    "gt": (np.greater, lambda a, b: _less(b, a)),
    "le": (np.less_equal, lambda a, b: _not(_less(b, a))),
    "ge": (np.greater_equal, lambda a, b: _not(_less(a, b))),
    "eq": (np.equal, _equal),
    "ne": (np.not_equal, lambda a, b: _not(_equal(a, b))),
    "andcondition": (np.logical_and, lambda a, b: Interval(a.low & b.low, a.high & b.high)),
    "orcondition": (np.logical_or, lambda a, b: Interval(a.low | b.low, a.high | b.high)),
    "notcondition": (np.logical_not, _not),
    "conditional": (np.where, _conditional),
}


def applied(operation: str, *operands: Interval) -> Interval:
    """Return the bounds of one of a program's operations."""
    of_values, of_bounds = RULES[operation]
    if all(operand.is_number for operand in operands):
        return affine(of_values(*(operand.corners for operand in operands))[()])
    return of_bounds(*operands)
