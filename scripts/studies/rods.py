"""The heat equation on the unit interval, in closed form, for a few kinds of initial values."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import erf, wofz

#: Before this time one image in each end is exact to rounding, and after it ``MODES`` modes are.
SWITCH, MODES = 0.005, 30
#: The width of the panels that touch an end or a jump.
FINEST = 2.0**-44


def graded(centre: float, finest: float) -> np.ndarray:
    """Return points whose distance from a centre doubles, from ``finest`` to 1."""
    steps = finest * 2.0 ** np.arange(np.ceil(-np.log2(finest)) + 1)
    return centre + np.concatenate([-steps, [0], steps])


@dataclass(frozen=True)
class Wave:
    """The factor ``cos(pi * (half_waves * x + phase))``. ``Wave()`` is 1."""

    half_waves: float = 0.0
    phase: float = 0.0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.cos(np.pi * (self.half_waves * x + self.phase))

    def breaks(self) -> np.ndarray:
        """Return the ends of panels on which the factor is smooth at all times."""
        return np.linspace(0, 1, int(abs(self.half_waves)) + 2)

    def spread(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the temperature of the whole line, which starts at 0 outside the interval."""
        k, root = np.pi * self.half_waves, np.sqrt(t)

        def beyond(end: float) -> np.ndarray:
            # This is erfc of a complex argument, in a form that cannot overflow.
            z, drift = np.broadcast_arrays((end - x) / (2 * root), k * root)
            values, near = np.where(z < 0, self(x) * np.exp(-k * k * t), 0), abs(z) < 6.2
            z, sign = z[near], np.where(z[near] < 0, -1, 1)
            turn = np.exp(1j * np.pi * (self.half_waves * end + self.phase))
            tail = (turn * wofz(sign * (drift[near] + 1j * z))).real
            values[near] += sign * np.exp(-z * z) * tail / 2
            return values

        return beyond(0) - beyond(1)


@dataclass(frozen=True)
class Peak:
    """The factor ``exp(-((x - centre) / width)**2 / 2)``."""

    centre: float
    width: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.exp(-(((x - self.centre) / self.width) ** 2) / 2)

    def breaks(self) -> np.ndarray:
        """As for :class:`Wave`."""
        return graded(self.centre, self.width)

    def spread(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """As for :class:`Wave`."""
        variance, offset = self.width**2 + 2 * t, x - self.centre
        shift, blur = offset * 2 * t / variance, 2 * self.width * np.sqrt(t / variance)
        inside = (erf((1 - x + shift) / blur) + erf((x - shift) / blur)) / 2
        return self.width / np.sqrt(variance) * np.exp(-(offset**2) / (2 * variance)) * inside


@dataclass(frozen=True)
class Jump:
    """The factor that is ``left`` before ``place``, and ``right`` from there on."""

    place: float
    left: float
    right: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.where(x < self.place, self.left, self.right)

    def breaks(self) -> np.ndarray:
        """As for :class:`Wave`."""
        return graded(self.place, FINEST if self.left != self.right else 1)

    def spread(self, x: np.ndarray, t: np.ndarray) -> np.ndarray:
        """As for :class:`Wave`."""
        start, middle, end = (erf((y - x) / (2 * np.sqrt(t))) for y in (0, self.place, 1))
        return (self.left * (middle - start) + self.right * (end - middle)) / 2


Factor = Wave | Peak | Jump


def panels(factors: list[Factor]) -> np.ndarray:
    """Return the ends of panels on which all the factors' temperatures are smooth at all times."""
    own = [factor.breaks() for factor in factors]
    breaks = np.concatenate([np.linspace(0, 1, 17), graded(0, FINEST), graded(1, FINEST), *own])
    return np.unique(np.clip(breaks, 0, 1))


def temperature(factor: Factor, held: tuple[bool, ...], x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return ``theta[x, t]`` of a unit rod whose ends are held at 0 or else insulated.

    The times must increase.
    """
    x, early, late = x[:, None], t[t < SWITCH], t[t >= SWITCH]
    images = factor.spread(x, early)
    for end in (0, 1):
        images += (-1 if held[end] else 1) * factor.spread(2 * end - x, early)

    waves = np.pi * (np.arange(MODES) + sum(held) / 2)
    mode = np.sin if held[0] else np.cos
    breaks, (nodes, weights) = panels([factor]), leggauss(16)
    halves = np.diff(breaks)[:, None] / 2
    y = (breaks[:-1, None] + halves * (1 + nodes)).ravel()
    amplitudes = ((halves * weights).ravel() * factor(y)) @ mode(y[:, None] * waves)
    amplitudes *= np.where(waves == 0, 1, 2)
    return np.hstack([images, (amplitudes * mode(x * waves)) @ np.exp(-np.outer(waves**2, late))])
