"""Exact solutions on discs, rings and balls, for data that is constant on concentric shells.

L^-s is an integral of the resolvents (t + L)^-1, each of which is a sum of Bessel functions.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import i0e, i1e, k0e, k1e

from .exact import Truth

#: The step and range of log(t / lowest eigenvalue), and that of log(distance to a shell's end).
STEP, TIMES, DEPTH = 0.4, (-13, 75), 30


class Shells(NamedTuple):
    """Radii, each shell's f and diffusion, and the Robin coefficients of the two ends.

    An infinite one is a Dirichlet condition. A first radius of 0 is no end.
    """

    dim: int = 2
    radii: tuple[float, ...] = (0, 1)
    f: tuple[float, ...] = (1,)
    diffusion: tuple[float, ...] = (1,)
    reaction: float = 0
    robin: tuple[float, float] = (np.inf, np.inf)


def _modes(dim: int, k: np.ndarray, r: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return ``[value or slope, rising or falling]`` of a shell's solutions, at most about 1."""
    z = np.maximum(k * r, 1e-200)
    rise, fall = np.exp(k * (r - high)), np.exp(k * (low - r))
    if dim == 2:
        rising = np.array([i0e(z), k * i1e(z)]) * rise / i0e(k * high)
        falling = np.array([k0e(z), -k * k1e(z)]) * fall / k0e(k * low) if low else 0 * rising
    else:
        value, z = -np.expm1(-2 * z) / z, np.maximum(z, 1e-8)
        slope = np.where(z < 1e-3, z / 3 + 0 * z, 1 / np.tanh(z) - 1 / z) * k * value
        rising = np.array([value, slope]) * rise * k * high / -np.expm1(-2 * k * high)
        falling = np.array([1 + 0 * k, -k - 1 / r]) * fall * low / r if low else 0 * rising
    return np.stack([rising, falling], axis=1)


def _amplitudes(shells: Shells, t: np.ndarray) -> np.ndarray:
    """Return ``[shell, rising or falling, t]`` that meet the conditions at all radii."""
    count, levels = len(shells.f), np.outer(shells.f, 1 / (t + shells.reaction))
    matrix, load = np.zeros((len(t), 2 * count, 2 * count)), np.zeros((len(t), 2 * count))
    for shell, a in enumerate(shells.diffusion):
        ends, k = shells.radii[shell : shell + 2], np.sqrt((t + shells.reaction) / a)
        own = slice(2 * shell, 2 * shell + 2)
        for end, (r, sign) in enumerate(zip(ends, (-1, 1))):
            if not r:
                matrix[:, 0, 1] = 1
                continue
            value, slope = _modes(shells.dim, k, np.float64(r), *ends)
            if shell + end in (0, count):
                share = 1 / (1 + shells.robin[end] / k)
                matrix[:, -end, own] = ((1 - share) * value + share * sign * a * slope / k).T
                load[:, -end] = (share - 1) * levels[shell]
                continue
            row = 2 * (shell + end) - 1
            matrix[:, row, own] = sign * value.T
            matrix[:, row + 1, own] = (sign * a * slope / np.sqrt(t + shells.reaction)).T
            load[:, row] -= sign * levels[shell]
    return np.linalg.solve(matrix, load[..., None])[..., 0].T.reshape(count, 2, -1)


@cache
def radial(shells: Shells, s: float) -> Truth:
    """Return the solution for 0 < s < 1: zero beyond a Dirichlet end, and smooth beyond another."""
    lowest = shells.reaction + min(shells.diffusion) / shells.radii[-1] ** 2
    t = lowest * np.exp(np.arange(*TIMES, STEP))
    weights = STEP * np.sin(np.pi * s) / np.pi * t ** (1 - s)
    weights[[0, -1]] /= -np.expm1(-STEP * np.array([1 - s, s]))  # the tails are geometric
    amplitudes, places, splines = _amplitudes(shells, t), np.arange(-DEPTH, DEPTH, 0.05), []
    for shell, (low, high) in enumerate(zip(shells.radii, shells.radii[1:])):
        r = (low + (high - low) / (1 + np.exp(-places)))[:, None]
        k = np.sqrt((t + shells.reaction) / shells.diffusion[shell])
        modes = _modes(shells.dim, k + 0 * r, r + 0 * k, low, high)[0]
        terms = shells.f[shell] / (t + shells.reaction) + np.einsum(
            "mrt,mt->rt", modes, amplitudes[shell]
        )
        splines.append(CubicSpline(places, terms @ weights))

    def inside(r: np.ndarray) -> np.ndarray:
        values = np.zeros(len(r))
        for spline, low, high in zip(splines, shells.radii, shells.radii[1:]):
            here = (r >= low) & (r <= high)
            odds = np.maximum(r[here] - low, 1e-300) / np.maximum(high - r[here], 1e-200)
            values[here] = spline(np.log(odds).clip(places[0], places[-1]))
        return values

    def truth(points: np.ndarray) -> np.ndarray:
        r = np.linalg.norm(points, axis=1)
        values = inside(r)
        for end, beta, sign in zip((shells.radii[0], shells.radii[-1]), shells.robin, (-1, 1)):
            if beta < np.inf and (beyond := sign * (r - end) > 0).any():
                # The parabola through three points inside.
                near = [inside(end - j * (r[beyond] - end)) for j in range(3)]
                values[beyond] = 3 * near[0] - 3 * near[1] + near[2]
        return values

    return truth
