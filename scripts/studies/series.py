"""The true error in the energy norm on a box, by series in the eigenfunctions."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy.fft import dct, dst
from scipy.special import gamma

from firefrac.meshes import reference
from firefrac.meshes.cells import nodal_values
from firefrac.meshes.slicing import ranges

from .rods import Factor, Peak
from .separable import DIRAC_WIDTH, Product, lowest_eigenvalue

#: The modes along each axis that a finite element function is given, by dimension.
MODES = {1: 2**18, 2: 2**10, 3: 2**7}
#: Those that the data is given.
DATA_MODES = 2**20
#: By which ends are held: the transform, its type, and the half waves of its first mode.
TRANSFORMS = {
    (True, True): (dst, 2, 1.0),
    (True, False): (dst, 4, 0.5),
    (False, True): (dct, 4, 0.5),
    (False, False): (dct, 2, 0.0),
}


def _samples(factor: Factor) -> np.ndarray:
    x = (np.arange(DATA_MODES) + 0.5) / DATA_MODES
    if isinstance(factor, Peak) and factor.width == DIRAC_WIDTH:
        hat = np.maximum(1 - DATA_MODES * abs(x - factor.centre), 0)
        return hat * DATA_MODES * np.sqrt(2 * np.pi) * DIRAC_WIDTH
    return factor(x)


def _on_grid(u: Any, sides: np.ndarray, count: int) -> np.ndarray:
    """Return a function's values at the centres of a grid of boxes."""
    mesh, dim = u.function_space().mesh(), len(sides)
    corners = nodal_values(mesh.coordinates).reshape(-1, dim + 1, dim) / sides * count - 0.5
    lows = np.ceil(corners.min(axis=1) - 1e-9).astype(int)
    spans = np.floor(corners.max(axis=1) + 1e-9).astype(int) - lows + 1
    inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
    coefficients = nodal_values(u) @ reference.to_monomials(u.ufl_element()).T
    grid, sizes = np.full((count,) * dim, -np.inf), spans.prod(axis=1)
    for chunk in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(sizes.cumsum() >> 19)) + 1):
        rows, steps = ranges(sizes[chunk])
        cells, points = chunk[rows], np.empty((len(rows), dim), dtype=int)
        for axis in range(dim):
            steps, points[:, axis] = np.divmod(steps, spans[cells, axis])
        points += lows[cells]
        local = np.einsum("pk,pkj->pj", points - corners[cells, 0], inverses[cells])
        inside = reference.barycentric(local).min(axis=1) > -1e-9
        basis = reference.monomials(local[inside], u.ufl_element().degree())
        grid[tuple(points[inside].T)] = np.einsum("mp,pm->p", basis, coefficients[cells[inside]])
    return np.max(mesh.comm.allgather(grid), axis=0)


class Series:
    """The solution of a :class:`studies.separable.Separable` problem, by its coefficients.

    Attributes
    ----------
    norm
        Its energy norm.
    tail
        That of its modes beyond ``MODES``. They count as error, even if a mesh holds some.
    """

    def __init__(
        self,
        sides: Sequence[float],
        data: Sequence[Product],
        s: float,
        dirichlet: Sequence[int] | None = None,
        diffusion: Sequence[float] | float = 1.0,
        reaction: float = 0.0,
    ) -> None:
        self.sides, self.s, dim = np.array(sides, dtype=float), s, len(sides)
        ids, count = range(1, 2 * dim + 1) if dirichlet is None else dirichlet, MODES[dim]
        self.kinds = [TRANSFORMS[2 * i + 1 in ids, 2 * i + 2 in ids] for i in range(dim)]
        rates = np.asarray(diffusion) * (np.pi / self.sides) ** 2
        values = [r * (np.arange(DATA_MODES) + kind[2]) ** 2 for r, kind in zip(rates, self.kinds)]
        parts = [
            (amplitude, [self._along(i, _samples(f), 0) for i, f in enumerate(factors)])
            for amplitude, factors in data
        ]
        self.values = reaction + reduce(np.add.outer, [v[:count] for v in values])
        loads = sum(a * reduce(np.multiply.outer, [c[:count] for c in cs]) for a, cs in parts)
        self.coefficients = loads * self.values**-s

        # The rest is an integral over time of products of sums, here over bands of modes.
        lowest, step = lowest_eigenvalue(sides, ids, diffusion, reaction), 0.5
        t = np.exp(
            np.arange(
                -np.log(1e3 * (max(v[-1] for v in values) + reaction)), np.log(40 / lowest), step
            )
        )
        weights = step * t**s * np.exp(-reaction * t) / gamma(s)
        weights[0] /= -np.expm1(-s * step)
        starts = np.unique([0, count, *np.geomspace(1, DATA_MODES - 1, 500).astype(int)])
        squared = 0.0
        for a, ones in parts:
            for b, others in parts:
                held, rest = 1.0, 0.0
                for v, one, other in zip(values, ones, others):
                    bands = np.add.reduceat(one * other, starts) * np.exp(-np.outer(t, v[starts]))
                    low, high = bands[:, starts < count].sum(1), bands[:, starts >= count].sum(1)
                    held, rest = held * low, rest * (low + high) + held * high
                squared += a * b * weights @ rest
        self.tail = float(np.sqrt(max(squared, 0)))
        self.norm = float(np.sqrt(np.sum(loads * self.coefficients) + self.tail**2))

    def _along(self, axis: int, samples: np.ndarray, place: int) -> np.ndarray:
        transform, kind, _ = self.kinds[axis]
        scale = np.sqrt(self.sides[axis] / samples.shape[place])
        return scale * transform(samples, kind, axis=place, norm="ortho")

    def error(self, u: Any) -> float:
        """Return the energy norm of a function's difference from the solution."""
        found = _on_grid(u, self.sides, MODES[len(self.sides)])
        for axis in range(found.ndim):
            found = self._along(axis, found, axis)
        return float(
            np.sqrt(np.sum(self.values**self.s * (found - self.coefficients) ** 2) + self.tail**2)
        )
