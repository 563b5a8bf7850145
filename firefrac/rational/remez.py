"""Best rational approximation, by Remez's iteration on the zeros of the error.

Moving the zeros, and not the extrema, makes every iterate an interpolant, with real poles and
positive weights. Newton's method on the logarithms of the error's peaks levels them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .checks import Array
from .interpolation import Breakdown, Steps, interpolate, shapes, tangents
from .target import Target

#: How far rounding can leave the error's peaks apart, for a target of size 1.
ROUNDING = 5e-14


class Iterate(NamedTuple):
    """An approximation, and its error's magnitudes at 2n + 2 points of alternating sign.

    By de la Vallée Poussin's theorem, the least error of this degree is at least ``peaks.min()``.
    """

    steps: Steps
    peaks: Array

    @property
    def positive(self) -> bool:
        """Whether the heights and the constant have the signs that theory gives them."""
        return bool(self.steps.constant >= 0 and (self.steps.heights > 0).all())


def iterates(target: Target, degree: int) -> Iterator[Iterate]:
    """Yield ever better approximations; stop once the error is level, or on breakdown."""
    nodes, poles = target.start(degree)
    signs = np.tile([-1.0, 1.0], degree + 1)
    places = np.full(2 * degree, 0.5)
    last_spread = np.inf
    try:
        with np.errstate(all="ignore"):
            steps = interpolate(target, nodes, poles, _tolerance(target.error_for(degree)))
        for _ in range(40):
            with np.errstate(all="ignore"):
                inner = _extrema(target, steps, nodes, places, signs[1:-1])
                places = (inner - nodes[:-1]) / np.diff(nodes)
                points = np.concatenate([[0], inner, [target.width]])
                peaks = signs * _error(target, steps, points)[0]
            yield Iterate(steps, peaks)
            spread = np.ptp(peaks)
            level = spread <= 1e-7 * peaks.max() + ROUNDING / 16
            stalled = last_spread / 2 < spread <= ROUNDING / 2
            if level or stalled or not (peaks > 0).all():
                return
            last_spread = spread
            with np.errstate(all="ignore"):
                nodes, steps = _advance(target, steps, nodes, points, signs * peaks)
    except (Breakdown, np.linalg.LinAlgError):
        return


def _tolerance(error: float) -> float:
    """Return how closely to interpolate: the nodes must be the error's zeros, near enough."""
    return 1e-3 * error + ROUNDING / 16


def _error(target: Target, steps: Steps, x: Array) -> tuple[Array, Array, Array]:
    """Return the error and its first two derivatives."""
    values, slopes = shapes(x, steps.poles)
    g, decay, unit = target(x), target.decay(x), target.unit(x)
    fall = slopes @ steps.heights
    decay_slope = decay * (target.s - decay)
    e0 = (values @ steps.heights + steps.constant - g) / unit
    e1 = (decay * g - fall) / unit
    e2 = (fall - 2 * (slopes * values) @ steps.heights - (decay**2 - decay_slope) * g) / unit
    if target.relative:
        return e0, e1 + decay * e0, e2 + 2 * decay * e1 + (decay**2 + decay_slope) * e0
    return e0, e1, e2


def _extrema(target: Target, steps: Steps, nodes: Array, places: Array, signs: Array) -> Array:
    """Return the error's extremum between each two nodes, by Newton's method in a bracket."""
    low, high, gaps = nodes[:-1].copy(), nodes[1:].copy(), np.diff(nodes)
    x = low + places * gaps
    todo = np.arange(len(x))
    for _ in range(40):
        here = x[todo]
        _, slope, bend = (signs[todo] * e for e in _error(target, steps, here))
        low[todo] = np.where(slope > 0, here, low[todo])
        high[todo] = np.where(slope > 0, high[todo], here)
        newton = here - slope / bend
        inside = (bend < 0) & (newton >= low[todo]) & (newton <= high[todo])
        x[todo] = np.where(inside, newton, (low[todo] + high[todo]) / 2)
        todo = todo[np.abs(x[todo] - here) > 3e-3 * np.minimum(gaps[todo], 1)]
        if not len(todo):
            break
    return x


def _advance(
    target: Target, steps: Steps, nodes: Array, points: Array, errors: Array
) -> tuple[Array, Steps]:
    """Take one damped Newton step, and return the new nodes and their interpolant."""
    peaks = np.abs(errors)
    n = len(steps.poles)
    # Find the change in the approximation that moves each log(peak) to a common, unknown level.
    rows = tangents(points, steps.poles) / target.unit(points)[:, None]
    system = np.column_stack([rows, -errors])
    change = np.linalg.solve(system, -errors * np.log(peaks / peaks.max()))[:-1]
    lift = tangents(nodes, steps.poles) @ change / target.unit(nodes)
    moves = -lift / _error(target, steps, nodes)[1]
    pole_moves = change[n + 1 :] / steps.heights

    gaps = np.diff(nodes, prepend=0, append=target.width)
    squeeze = (-np.diff(moves, prepend=0, append=0) / gaps).max()
    damping = 1 / max(1, squeeze / 0.6)
    for _ in range(6):
        moved = nodes + damping * moves
        poles = np.sort(steps.poles + damping * pole_moves)
        try:
            return moved, interpolate(target, moved, poles, _tolerance(peaks.min()))
        except (Breakdown, np.linalg.LinAlgError):
            damping /= 3
    raise Breakdown
