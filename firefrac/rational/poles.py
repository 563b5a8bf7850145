"""Poles with which rational functions can follow any smooth functions on an interval."""

from itertools import cycle, islice
from math import ceil, log, log2
from typing import NamedTuple

import numpy as np

from .checks import AccuracyError, Array

#: The points at which functions are sampled, and the most poles that those can vouch for.
SAMPLES, MAX_POLES = 1200, 200
#: The most by which neighbouring poles differ. They recur, so their factorisations can be kept.
SPACING = 4.0


class Poles(NamedTuple):
    """Poles at ``-shifts``, and before each, the relative error that those before it leave."""

    shifts: Array
    errors: Array


def sample_points(lower: float, upper: float) -> Array:
    """Return points of an interval: Chebyshev's, in the logarithm."""
    return lower * (upper / lower) ** ((1 - np.cos(np.linspace(0, np.pi, SAMPLES))) / 2)


def _ladder(lower: float, upper: float) -> Array:
    """Return shifts spread over an interval, in an order whose every start is spread too."""
    count = max(ceil(log(upper / lower, SPACING)), 1)
    bits = ceil(log2(count))
    order = sorted(range(count), key=lambda k: f"{k:0{bits}b}"[::-1])
    return lower * (upper / lower) ** ((np.array(order) + 0.5) / count)


def choose_poles(points: Array, values: Array, error: float) -> Poles:
    """Return the fewest of a fixed sequence of poles that fit ``values[function, point]``.

    The sequence depends on the interval alone, so a list of functions needs only as many poles as
    the hardest of them. This is Arnoldi's method on the diagonal matrix of the points.

    Raises
    ------
    AccuracyError
        If ``MAX_POLES`` leave more than ``error``.
    """
    basis = np.empty((MAX_POLES + 1, len(points)))
    basis[0] = len(points) ** -0.5
    shifts = list(islice(cycle(_ladder(points[0], points[-1])), MAX_POLES))
    rest, errors = values.copy(), []
    for count in range(MAX_POLES + 1):
        rest -= np.outer(rest @ basis[count], basis[count])
        errors.append(float(abs(rest).max(initial=0)))
        if errors[-1] <= error:
            return Poles(np.array(shifts[:count]), np.array(errors[:count]))
        if count < MAX_POLES:
            new = basis[count] / (points + shifts[count])
            for _ in range(2):
                new -= (basis[: count + 1] @ new) @ basis[: count + 1]
            basis[count + 1] = new / np.linalg.norm(new)
    raise AccuracyError(f"{MAX_POLES} poles leave an error of {min(errors):.2g}.", min(errors))
