"""Checks of the schemes' arguments, and the exception for accuracy out of reach."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


class AccuracyError(ValueError):
    """The accuracy asked for is more than a scheme can hold in double precision.

    Attributes
    ----------
    reachable : float
        The least error that the same call can deliver; infinite if it can deliver none.
    """

    def __init__(self, message: str, reachable: float) -> None:
        super().__init__(message)
        self.reachable = reachable

    def __reduce__(self) -> tuple[Any, ...]:
        # The default would call the constructor without `reachable`.
        return type(self), (self.args[0], self.reachable), self.__dict__


def rounded_up(value: float) -> str:
    """Format a bound so that a user who types it back in is within it."""
    return f"{value * 1.001:.3e}"


def brief(value: object) -> str:
    """Return a value for a message, or its type if it would fill the screen, as a form does."""
    text = repr(value)
    return text if len(text) <= 60 else f"a {type(value).__name__}"


def real(name: str, value: object) -> float:
    """Return a finite real argument as a float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {brief(value)}; pass a float.")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {number}.")
    return number


def positive(name: str, value: object) -> float:
    """Return a finite, positive argument as a float."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be greater than 0, not {number}.")
    return number


def eigenvalue(name: str, value: object) -> float:
    """Return a bound of the spectrum as a float, if doubles leave room for poles around it."""
    number = positive(name, value)
    if not 1e-100 <= number <= 1e100:
        raise ValueError(f"{name} must lie in [1e-100, 1e100], not {number}; rescale the problem.")
    return number


def power(s: object, *, allow_one: bool = False) -> float:
    """Return the power s as a float, if it is in (0, 1), or (0, 1] with `allow_one`."""
    number = real("s", s)
    if number == 1 and not allow_one:
        raise ValueError("s must satisfy 0 < s < 1; for s = 1, Scheme(1, [1], [0], [1]) is exact.")
    if not 0 < number <= 1:
        raise ValueError(f"s must satisfy 0 < s {'<=' if allow_one else '<'} 1, not {number}.")
    return number


def count(name: str, value: object) -> int:
    """Return a positive integer argument as an int."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {brief(value)}; pass an int.")
    if int(value) < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(value)


def reals(name: str, values: ArrayLike) -> Array:
    """Return real numbers of any shape as an array of floats."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} is ragged; pass a regular array of numbers.") from None
    if array.dtype.kind == "O":
        return np.array([real(name, value) for value in array.flat]).reshape(array.shape)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype.name}; pass floats.")
    return array.astype(float, copy=False)


def coefficients(name: str, values: ArrayLike) -> Array:
    """Return a flat sequence of finite numbers as an array of floats."""
    array = reals(name, values)
    if array.ndim != 1:
        raise ValueError(f"{name} must be a flat sequence, one number a term, not {array.ndim}-D.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite; remove or rescale the terms with NaN or inf.")
    return array
