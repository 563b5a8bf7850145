"""Rational interpolation of a target, in partial fractions throughout.

In x = log(lam) a term is a smooth step down, ``height / (1 + exp(x - pole))``. The targets are
Stieltjes functions, so the interpolant at any 2n + 1 nodes has n real poles, and positive heights
and constant.
"""

from typing import NamedTuple

import numpy as np

from .checks import Array
from .target import Target


class Breakdown(ArithmeticError):
    """An iteration lost the structure that exact arithmetic would keep."""


class Steps(NamedTuple):
    """The function ``constant + sum(heights / (1 + exp(x - poles)))``."""

    constant: float
    heights: Array
    poles: Array


def _growth(x: Array, poles: Array) -> Array:
    # The limit keeps overflow and slow subnormal numbers away, far below rounding.
    gaps = np.subtract.outer(x, poles)
    return np.exp(np.clip(gaps, -90, 90, out=gaps), out=gaps)


def shapes(x: Array, poles: Array) -> tuple[Array, Array]:
    """Return the unit steps at x, a column for each pole, and their derivatives by the poles."""
    growth = _growth(x, poles)
    steps = 1 / (1 + growth)
    growth *= steps
    growth *= steps
    return steps, growth


def tangents(x: Array, poles: Array) -> Array:
    """Return the derivatives at x by the constant, the heights and (for unit height) the poles."""
    return np.column_stack([np.ones_like(x), *shapes(x, poles)])


def interpolate(target: Target, nodes: Array, poles: Array, tolerance: float) -> Steps:
    """Return the interpolant at `nodes`, given a guess of its poles and the error left there."""
    n, g = len(poles), target(nodes)
    best, least_miss = None, np.inf
    for _ in range(12):
        solution = np.linalg.solve(tangents(nodes, poles) / g[:, None], np.ones_like(g))
        heights, pulls = solution[1 : n + 1], solution[n + 1 :]
        if not (np.abs(pulls) < 0.5 * heights).all():
            poles = _relocate(nodes, g, poles)
            continue
        moves = pulls / heights
        poles = np.sort(poles + moves)
        if np.abs(moves).max() < 0.01:
            # Newton's heights are off by the square of its step, which rounding alone can make
            # larger than the approximation's error. Fitting them to the new poles removes that.
            steps, misses = _fit(nodes, g, poles)
            miss = np.abs(misses / target.unit(nodes)).max()
            if miss >= least_miss:
                break
            best, least_miss = steps, miss
            if miss <= tolerance:
                break
    if best is None:
        raise Breakdown
    return best


def _fit(nodes: Array, g: Array, poles: Array) -> tuple[Steps, Array]:
    """Return the least-squares fit with these poles, and its residuals."""
    size = len(poles) + 1
    system = np.column_stack([np.ones_like(g), shapes(nodes, poles)[0], g])
    triangle = np.asarray(np.linalg.qr(system / g[:, None], mode="r"))
    solution = np.linalg.solve(triangle[:size, :size], triangle[:size, -1])
    return Steps(float(solution[0]), solution[1:], poles), system[:, :-1] @ solution - g


def _bumps(growth: Array) -> Array:
    """Return a local basis of the functions with these poles: differences of adjacent steps."""
    steps = 1 / (1 + growth)
    rises = growth * steps
    return np.column_stack([steps[:, 0], steps[:, 1:] * rises[:, :-1], rises[:, -1]])


def _relocate(nodes: Array, g: Array, poles: Array) -> Array:
    """Return the interpolant's poles roughly, from a guess too poor for Newton's method.

    The interpolant is a quotient of two functions with the guessed poles, which solve a linear
    problem. Its own poles are where the denominator changes sign on the negative axis.
    """
    n = len(poles)
    bumps = _bumps(_growth(nodes, poles))
    system = np.column_stack([bumps / g[:, None], -bumps[:, :-1]])
    denominator = np.append(np.linalg.solve(system, bumps[:, -1])[n + 1 :], 1)

    def signed(y: Array) -> Array:
        growth = _growth(y, poles)
        # The product cancels the guessed poles and leaves a smooth function with the same zeros.
        return (_bumps(-growth) @ denominator) * np.prod((1 - growth) / (1 + growth), axis=1)

    margin = np.array([1.0, 2, 4, 8, 16, 32, 64])
    knots = np.concatenate([poles[0] - margin[::-1], poles, poles[-1] + margin])
    for parts in (2, 8, 64):
        index = (np.arange(parts * (len(knots) - 1)) + 0.5) / parts
        y = np.interp(index, np.arange(len(knots)), knots)
        values = signed(y)
        (cells,) = np.nonzero(np.diff(values > 0))
        if len(cells) == n:
            break
    else:
        raise Breakdown
    low, high, at_low, at_high = y[cells], y[cells + 1], values[cells], values[cells + 1]
    while (high - low).max() > 0.05:
        middle = low + 0.49 * (high - low)  # The exact middle can be a guessed pole.
        value = signed(middle)
        above = (value > 0) == (at_low > 0)
        low, at_low = np.where(above, middle, low), np.where(above, value, at_low)
        high, at_high = np.where(above, high, middle), np.where(above, at_high, value)
    return low + (high - low) * at_low / (at_low - at_high)
