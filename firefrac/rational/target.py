"""What the Remez iteration approximates, and where potential theory says to start it."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ellipj, ellipkm1

from .checks import Array

# Past this width the elliptic functions are hyperbolic ones, to rounding.
_WIDE = 30


@dataclass(frozen=True)
class Target:
    """The function ``g = (1 + shift) / (lam**s + shift)`` of x = log(lam), on [0, width].

    The error of an approximation Q is ``Q / g - 1`` if `relative`, and otherwise ``Q - g``.
    """

    s: float
    shift: float
    width: float
    relative: bool

    def __call__(self, x: Array) -> Array:
        return (1 + self.shift) / (np.exp(self.s * x) + self.shift)

    def decay(self, x: Array) -> Array:
        """Return -g'/g."""
        return self.s / (1 + self.shift * np.exp(-self.s * x))

    def unit(self, x: Array) -> Array:
        """Return what ``Q - g`` is divided by to give the error."""
        return self(x) if self.relative else np.ones_like(x)

    def degree_for(self, error: float) -> float:
        """Estimate the degree, as a real number, whose best approximation has this error."""
        return float(self._count(error)[-1]) - self._surplus

    def error_for(self, degree: int) -> float:
        """Estimate the least error of this degree: the inverse of `degree_for`."""
        level = math.log(self._amplitudes.max()) - 1
        # The count is convex in log(error), so Newton's method converges from anywhere.
        for _ in range(100):
            here = self.degree_for(math.exp(level))
            step = 0.01 * (here - degree) / (here - self.degree_for(math.exp(level + 0.01)))
            level = max(level + step, -200)
            if abs(step) < 1e-3:
                break
        return math.exp(level)

    def start(self, degree: int) -> tuple[Array, Array]:
        """Return guesses of the best approximation's 2 degree + 1 zeros of error, and its poles."""
        count = self._count(self.error_for(degree))
        count *= (degree + self._surplus) / count[-1]
        zeros = np.arange(2 * degree + 1) / 2 + 0.25
        # As in Gauss-Jacobi quadrature, the exponent of g's measure displaces the poles.
        x = self._map(np.interp(zeros, count, self._grid))[0]
        poles = zeros[1::2] - (self.decay(x[1::2]) - self.s / 2)
        # As g tends to 1/lam, the first pole tends to lam = 0.
        decay = self.decay(x[:1])[0]
        poles[0] = min(poles[0], 0.7 * math.sqrt((1 - decay) / decay))
        return x, self._map(np.interp(poles, count, self._grid))[1]

    @property
    def _surplus(self) -> float:
        """The number of poles that the density holds beyond the degree."""
        return 0.5 if self.relative else 0.75

    @cached_property
    def _grid(self) -> Array:
        """Points of the conformal coordinate in which Zolotarev's poles are equispaced."""
        if self.width < _WIDE:
            return np.linspace(0, 2 * ellipkm1(math.exp(-self.width)), 201)
        return np.linspace(0, self.width + math.log(16), 2001)

    @cached_property
    def _amplitudes(self) -> Array:
        """The trapezoid rule's error with poles h apart is this times exp(-2 pi^2 / h)."""
        x = self._map(self._grid)[0]
        jump = math.sin(math.pi * min(self.s, 1 - self.s))
        return 4 * jump * self.decay(x) / self.s * self(x) / self.unit(x)

    def _count(self, error: float) -> Array:
        """Return the number of poles up to each grid point that keeps the error level."""
        ratio = self._amplitudes / error
        # Far-apart poles make a staircase, whose error is half a step; this blends the two laws.
        density = np.log1p(ratio * (ratio + math.pi / 4) / (ratio + 1))
        density /= 4 * math.pi * ellipkm1(-math.expm1(-self.width))
        return np.append(0, np.cumsum(density[1:] + density[:-1])) * self._grid[1] / 2

    def _map(self, u: Array) -> tuple[Array, Array]:
        """Return log|lam| on the interval and on the negative axis, at conformal coordinates."""
        length = self._grid[-1]
        half = np.maximum(np.minimum(u, length - u) / 2, 1e-12)
        if self.width < _WIDE:
            sn, cn, _, _ = ellipj(half, -math.expm1(-self.width))
            x = -np.log1p(math.expm1(-self.width) * sn**2)
            y = 2 * np.log(sn / cn)
        else:
            x = 2 * (half + np.log1p(np.exp(-2 * half)) - math.log(2))
            y = 2 * (half + np.log(-np.expm1(-2 * half) / 2))
        upper = u > length / 2
        return np.where(upper, self.width - x, x), np.where(upper, self.width - y, y)
