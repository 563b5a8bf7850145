"""The maximum of a smooth function of a few logarithms, and its curvature there."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

#: The first and the last radius of the search's trust region.
RADII = 0.7, 0.03
#: The step of the differences: their error of truncation is its square over 12, or 0.02%, while a
#: likelihood's own jitter of 1e-4 adds a curvature of only 0.1.
STEP = 0.05
#: Newton's method ends with a step that gains less than this, and so is within half a standard
#: error. What that step leaves is of higher order.
LAST_GAIN = 0.125
#: It is given up after so many steps.
MOST_STEPS = 6
#: A direction with less curvature than this is flat.
FLAT = 1e-3

#: Returns the value to maximise, and further values whose slopes are wanted.
Objective = Callable[[np.ndarray], np.ndarray]


class Peak(NamedTuple):
    """A maximum.

    Attributes
    ----------
    x, free
        Where it is, and which coordinates are off their bounds.
    covariance
        The inverse of the negative Hessian in those, and zero in the others.
    slopes
        The gradient of each of the objective's values, as a row.
    values
        Those values.
    """

    x: np.ndarray
    free: np.ndarray
    covariance: np.ndarray
    slopes: np.ndarray
    values: np.ndarray
    converged: bool


def searched(objective: Objective, start: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return a point near a maximum within ``bounds[coordinate, end]``, found by values alone."""
    options = {
        "initial_tr_radius": RADII[0],
        "final_tr_radius": RADII[1],
        "maxfev": 40 * len(start),
    }
    return minimize(
        lambda x: -objective(x)[0], start, method="COBYQA", bounds=bounds, options=options
    ).x


def _derivatives(objective: Objective, x: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return all values' gradients, and the first one's Hessian, by central differences."""
    steps = STEP * np.eye(len(x))
    ahead, behind = (np.array([objective(x + sign * h) for h in steps]) for sign in (1, -1))
    hessian = np.diag((ahead + behind - 2 * centre)[:, 0])
    for i, j in combinations(range(len(x)), 2):
        both = sum(objective(x + sign * (steps[i] + steps[j]))[0] for sign in (1, -1))
        hessian[i, j] = hessian[j, i] = (both - 2 * centre[0] - hessian[i, i] - hessian[j, j]) / 2
    return (ahead - behind).T / (2 * STEP), hessian / STEP**2


def polished(objective: Objective, x: np.ndarray, bounds: np.ndarray) -> Peak:
    """Return the maximum that Newton's method finds. It looks up to ``STEP`` beyond the bounds.

    Where the objective is not finite nearby, it stops, and has not converged.
    """
    (low, high), values, size = bounds.T, objective(x), len(x)
    slopes = np.zeros((len(values), size))
    peak = Peak(x, np.zeros(size, dtype=bool), np.zeros((size, size)), slopes, values, False)
    for _ in range(MOST_STEPS):
        with np.errstate(invalid="ignore"):
            slopes, hessian = _derivatives(objective, x, values)
        if not np.isfinite(hessian).all():
            break
        gradient = slopes[0]
        free = ~np.where(gradient > 0, x > high - RADII[1], x < low + RADII[1])
        curvatures, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        frame = np.eye(len(x))[:, free] @ axes
        covariance = frame / np.maximum(curvatures, FLAT) @ frame.T
        # Along each axis the step is Newton's, unless that goes beyond the first radius.
        along = gradient @ frame
        lengths = along / np.maximum(curvatures, np.maximum(abs(along) / RADII[0], FLAT))
        step = np.clip(x + frame @ lengths, low, high) - x
        gain = along @ lengths - curvatures @ lengths**2 / 2
        peak = Peak(x, free, covariance, slopes, values, gain <= LAST_GAIN)
        for share in (1, 1 / 2, 1 / 4, 1 / 8)[: 1 if peak.converged else None]:
            if (trial := objective(x + share * step))[0] > values[0]:
                x, values = x + share * step, trial
                break
        if peak.converged or x is peak.x:
            break
    return peak._replace(x=x, values=values)
