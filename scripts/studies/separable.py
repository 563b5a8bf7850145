"""Reference solutions on intervals, rectangles and boxes, with constant diagonal coefficients.

For a product f, the solution of L^s u = f is the integral of t^(s - 1) exp(-r t) theta_1 ...
theta_d / Gamma(s) over t > 0, where theta_i is the temperature of a rod that starts at f's factor.
"""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander
from scipy.special import gamma

from .rods import FINEST, Factor, Jump, Peak, Wave, panels, temperature
from .sampling import Nest

__all__ = ["Jump", "Peak", "Product", "Separable", "Wave", "dirac"]

#: An amplitude, and for each axis a factor, as a function of the coordinate over the side.
Product = tuple[float, Sequence[Factor]]

#: The step of the trapezoid rule in log t. Its error is about 20 exp(-pi^2 / STEP).
STEP = 0.42
#: The degree of the tables on each panel.
DEGREE = 15
#: The width, over the side, of the peaks that stand for point sources.
DIRAC_WIDTH = 1e-12


def dirac(sides: Sequence[float], point: Sequence[float], strength: float) -> Product:
    """Return a point source, as the heat kernel at a time that no mesh can tell from zero."""
    volume = np.prod(np.multiply(sides, np.sqrt(2 * np.pi) * DIRAC_WIDTH))
    ends = sum(x in (0, side) for x, side in zip(point, sides))  # where half of a peak lies outside
    return 2**ends * strength / volume, [
        Peak(x / side, DIRAC_WIDTH) for x, side in zip(point, sides)
    ]


class Separable:
    """The solution of (-div(diag(a) grad) + r)^s u = f on a box with a corner at the origin.

    Call it with ``points[n, dim]``. It is right to about 1e-8 of its size, except within 1e-11 of a
    side's length from a Dirichlet side or a jump, where the rounding of a coordinate matters.
    With a :func:`dirac` it can be off by 2e-7.

    Parameters
    ----------
    sides
        The box's lengths.
    data
        The products whose sum is f.
    s
        The power, in (0, 1].
    dirichlet
        The ids of the sides where u = 0, as Firedrake's meshes have them: 1 and 2 at the ends of
        x, 3 and 4 of y, 5 and 6 of z. The others are natural. By default it is all of them.
    diffusion
        The diagonal a, or one number for all axes.
    reaction
        r. It must be positive if no side is held.

    Attributes
    ----------
    norm
        The solution's L2 norm.
    lowest
        The lowest eigenvalue of the operator, before the power is taken.
    nests
        Where the solution may vary quickly, for :func:`studies.exact.true_error`.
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
        self.sides, dim = np.array(sides, dtype=float), len(sides)
        ids = range(1, 2 * dim + 1) if dirichlet is None else dirichlet
        self.lowest = lowest_eigenvalue(sides, ids, diffusion, reaction)
        if not (0 < s <= 1 and self.lowest > 0):
            raise ValueError("s must be in (0, 1], and a side held or the reaction positive.")
        if any(len(factors) != dim for _, factors in data):
            raise ValueError(f"Each product needs {dim} factors, one for each axis.")
        rates = np.asarray(diffusion) / self.sides**2

        start = 1 / max(rates.max() * (12 / FINEST) ** 2, 1e10 * reaction)
        t = np.exp(np.arange(np.log(start), np.log(40 / self.lowest), STEP))
        weights = STEP * t**s * np.exp(-reaction * t) / gamma(s)
        weights[0] /= -np.expm1(-s * STEP)  # nothing changes at earlier times
        self._weights, self._amplitudes = weights, [amplitude for amplitude, _ in data]
        self._breaks = [panels([factors[i] for _, factors in data]) for i in range(dim)]
        #: Legendre coefficients, as ``[product][axis][panel, degree, time]``.
        self._tables = [
            [
                _tabulate(factor, (2 * i + 1 in ids, 2 * i + 2 in ids), self._breaks[i], rate * t)
                for i, (factor, rate) in enumerate(zip(factors, rates))
            ]
            for _, factors in data
        ]
        size = self._root_mean_square()
        self.norm = size * float(np.sqrt(self.sides.prod()))
        self._onsets = [self._onset(axis, 1e-10 * size) for axis in range(dim)]
        self.nests = _nests(self.sides, data, rates)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        x = np.clip(points / self.sides, 0, 1).T
        where = [np.searchsorted(breaks[1:-1], y) for breaks, y in zip(self._breaks, x)]
        onsets = np.min([onset[panel] for onset, panel in zip(self._onsets, where)], axis=0)
        order, values = np.argsort(onsets), np.zeros(len(points))
        # Points far from any layer need few of the times, so they are taken together.
        for start in range(0, len(order), 4096):
            chunk = order[start : start + 4096]
            first = onsets[chunk[0]]
            weights = self._weights[first:].copy()
            weights[0] += self._weights[:first].sum()
            products = [1.0] * len(self._tables)
            for axis, breaks in enumerate(self._breaks):
                tables = [product[axis][:, :, first:] for product in self._tables]
                factors = _evaluate(tables, breaks, x[axis, chunk], where[axis][chunk])
                products = [np.multiply(a, b, out=a) for a, b in zip(factors, products)]
            values[chunk] = sum(a * (p @ weights) for a, p in zip(self._amplitudes, products))
        return values

    def _rule(self, axis: int, data: Sequence[Product]) -> tuple[np.ndarray, np.ndarray]:
        """Return points and weights along an axis that resolve both the solution and some data."""
        breaks = np.union1d(self._breaks[axis], panels([factors[axis] for _, factors in data]))
        nodes, weights = leggauss(DEGREE + 1)
        halves = np.diff(breaks)[:, None] / 2
        x = breaks[:-1, None] + halves * (1 + nodes)
        return x.ravel(), (self.sides[axis] * halves * weights).ravel()

    def integral(self, data: Sequence[Product]) -> float:
        """Return the integral of the solution times other data."""
        products = np.ones((len(data), len(self._tables), len(self._weights)))
        for axis, breaks in enumerate(self._breaks):
            x, weights = self._rule(axis, data)
            tables = [product[axis] for product in self._tables]
            thetas = _evaluate(tables, breaks, x, np.searchsorted(breaks[1:-1], x))
            products *= [[weights * g[axis](x) @ theta for theta in thetas] for _, g in data]
        return float([a for a, _ in data] @ (products @ self._weights) @ self._amplitudes)

    def norm_of(self, data: Sequence[Product]) -> float:
        """Return the L2 norm of other data."""
        amplitudes, gram = np.array([a for a, _ in data]), 1.0
        for axis in range(len(self.sides)):
            x, weights = self._rule(axis, data)
            values = np.array([factors[axis](x) for _, factors in data])
            gram = gram * (weights * values @ values.T)
        return float(np.sqrt(amplitudes @ gram @ amplitudes))

    def _root_mean_square(self) -> float:
        total = 0.0
        for a, ones in zip(self._amplitudes, self._tables):
            for b, others in zip(self._amplitudes, self._tables):
                gram = 1.0
                for breaks, one, other in zip(self._breaks, ones, others):
                    masses = np.diff(breaks)[:, None] / (2 * np.arange(DEGREE + 1) + 1)
                    gram = gram * np.tensordot(one * masses[..., None], other, ([0, 1], [0, 1]))
                total += a * b * self._weights @ gram @ self._weights
        return float(np.sqrt(total))

    def _onset(self, axis: int, allowed: float) -> np.ndarray:
        """Return, for each panel, the last time that can stand for all earlier ones."""
        change = sum(
            abs(amplitude) * abs(tables[axis] - tables[axis][:, :, :1]).sum(axis=1)
            for amplitude, tables in zip(self._amplitudes, self._tables)
        )
        harm = np.maximum.accumulate(change, axis=1) * np.cumsum(self._weights)
        return (harm <= allowed).sum(axis=1) - 1


def lowest_eigenvalue(
    sides: Sequence[float],
    dirichlet: Sequence[int],
    diffusion: Sequence[float] | float,
    reaction: float,
) -> float:
    """Return the lowest eigenvalue of the operator of :class:`Separable`."""
    held = [(2 * i + 1 in dirichlet) + (2 * i + 2 in dirichlet) for i in range(len(sides))]
    return float(
        reaction + np.sum(np.asarray(diffusion) * (np.pi / 2 * np.divide(held, sides)) ** 2)
    )


def _tabulate(
    factor: Factor, held: tuple[bool, bool], breaks: np.ndarray, t: np.ndarray
) -> np.ndarray:
    # With nodes at the panels' ends, the values on the sides and at the jumps are exact.
    nodes = -np.cos(np.linspace(0, np.pi, DEGREE + 1))
    x = breaks[:-1, None] + np.diff(breaks)[:, None] * (1 + nodes) / 2
    values = temperature(factor, held, x.ravel(), t).reshape(*x.shape, len(t))
    return np.linalg.inv(legvander(nodes, DEGREE)) @ values


def _evaluate(
    tables: list[np.ndarray], breaks: np.ndarray, x: np.ndarray, where: np.ndarray
) -> list[np.ndarray]:
    """Return ``theta[point, time]`` for each table, by one matrix product a panel."""
    order = np.argsort(where)
    x, where, back = x[order], where[order], np.argsort(order)
    basis = legvander(2 * (x - breaks[where]) / np.diff(breaks)[where] - 1, DEGREE).copy()
    used, starts = np.unique(where, return_index=True)
    results = []
    for table in tables:
        values = np.empty((len(x), table.shape[2]))
        for panel, start, stop in zip(used, starts, [*starts[1:], len(x)]):
            np.matmul(basis[start:stop], table[panel], out=values[start:stop])
        results.append(values[back])
    return results


def _nests(sides: np.ndarray, data: Sequence[Product], rates: np.ndarray) -> list[Nest]:
    """Return slabs about each side and jump, and boxes that grow from each peak like its heat."""
    dim = len(sides)
    planes, nests = {(axis, end) for axis in range(dim) for end in (0.0, 1.0)}, []
    for _, factors in data:
        planes |= {
            (axis, factor.place)
            for axis, factor in enumerate(factors)
            if isinstance(factor, Jump) and factor.left != factor.right
        }
        peaks = [factor if isinstance(factor, Peak) else Peak(0.5, 1) for factor in factors]
        centre, widths = np.array([(peak.centre, peak.width) for peak in peaks]).T
        if widths.min() < 1:
            t = np.exp(np.arange(np.log(min(widths**2 / rates) / 4), -np.log(rates.min()), 1.4))
            reach = np.sqrt(widths**2 + 2 * rates * t[:, None])
            nests.append(Nest(centre * sides, np.vstack([reach[0] / 2, 2 * reach]) * sides, sides))
    for axis, place in sorted(planes):
        centre, reach = np.full(dim, 0.5), np.ones((16, dim))
        centre[axis], reach[:, axis] = place, 4.0 ** np.arange(-17, -1)
        nests.append(Nest(centre * sides, reach * sides, sides))
    return nests
