"""The planner: it foretells the error and the cells of other meshes, and finds the best.

Let a cell have the squared error E and the order r. If its part at a set of the dimension k is
bisected n times, in d dimensions, then

    error^2 = E 2^(-2 r n / d),        cells ~ 2^(k n / d),  or n for k = 0.

The whole cell has k = d and the order of a smooth solution. Singular sites have less of both. All
that removes more than a *price* of squared error for each new cell is done, to the levels too. With
one bisection at most, and all cells alike, that is Dörfler's marking: the price is its threshold.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..meshes.geometry import CellGeometry
from ..meshes.grading import room
from ..meshes.lagrange import entities
from ..meshes.layers import Levels
from ..meshes.sizes import Sizes, edge_lengths
from ..support.parallel import TIE, total
from .sites import Sites
from .spacing import Spacing

#: Conformity makes bisecting a cell this many times dearer, by dimension.
CLOSURE = {1: 1.0, 2: 1.5, 3: 2.5}
#: Prices within this share of each other make nearly the same mesh.
CLOSE = 0.03


class Plan(NamedTuple):
    """A mesh that could be made.

    Attributes
    ----------
    price
        The least squared error that each of its new cells removes.
    bisections, at_sites
        How often to bisect each owned cell of the base, and its part at each kind of site.
    levels
        Where to cut the result, if anywhere.
    left, growth
        The squared error and the cells that are foretold, over those of the last mesh.
    marked
        The share of the squared error that lies in the bisected cells.
    """

    price: float
    bisections: np.ndarray
    at_sites: list[np.ndarray]
    levels: Levels | None
    left: float
    growth: float
    marked: float


class Planner:
    """Makes plans for a base, which is the last mesh itself unless that was cut.

    Parameters
    ----------
    geometry
        The base's cells.
    squares
        Their squared errors, but for those that ``spacing`` has.
    order
        That of the error where u is smooth.
    edges
        ``flags[cell, edge]`` of the directions in which those errors vary.
    sites
        The kinds of singular sites, or ``None`` if cells are only to be marked and halved.
    spacing
        The model of the levels, if there are to be any.
    """

    def __init__(
        self,
        geometry: CellGeometry,
        squares: np.ndarray,
        order: float,
        edges: np.ndarray,
        sites: list[Sites] | None,
        spacing: Spacing | None = None,
    ) -> None:
        self.geometry, self.squares, self.order, self.edges = geometry, squares, order, edges
        self.sites, self.spacing = sites, spacing
        self.comm, self.dim = geometry.mesh.comm, geometry.dim
        self._pieces = spacing.last.pieces if spacing else np.ones(len(squares))
        self._most = self.dim * np.floor(room(geometry.mesh)).clip(0)
        # A cell that is to keep its shape is bisected d times at once.
        self._units = np.where(geometry.anisotropic | (sites is None), self.dim, 1)
        self.squared = total(self.comm, squares)
        if spacing:
            self.squared += total(self.comm, spacing.last.within + spacing.last.beyond)
        self._plans: dict[float, Plan] = {}
        self.cells = total(self.comm, self._pieces)

    def _bisected(
        self, rows: Any, squares: np.ndarray, pieces: np.ndarray, price: float, r: Any, k: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return how many bisections of some cells pay, the share left, and the cells added."""
        units = self._units[rows]
        fall, rise = 2 * r * units / self.dim, np.maximum(k, TIE) * units / self.dim
        first = np.maximum(CLOSURE[self.dim], pieces[rows]) * np.maximum(2**rise - 1, 1)
        worth = squares * (1 - 2.0**-fall) / (price * first) + 1e-300
        count = np.ceil(np.log2(worth) / (fall + rise)).clip(0, self._most[rows] // units)
        added = first * (2 ** (rise * count) - 1) / (2**rise - 1)
        return units * count, 2.0 ** (-fall * count), added

    def _whole(
        self, squares: np.ndarray, pieces: np.ndarray, price: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the same for whole cells. Those that stay as thick multiply along it only."""
        if self.sites is None:
            marked = (squares >= price) & (self._most > 0)
            return self.dim * marked, 4.0 ** (-self.order * marked), (2**self.dim - 1) * marked
        cut = pieces > (self.spacing.uncut if self.spacing else 1)
        k = self.dim - (cut | ~self.edges.all(axis=1))
        return self._bisected(slice(None), squares, pieces, price, self.order, k)

    def plan(self, price: float) -> Plan:
        """Return the mesh in which each new cell removes at least a ``price`` of squared error."""
        squares, pieces, levels, fixed = self.squares, self._pieces, None, 0.0
        if self.spacing:
            # Where the base is bisected anyway, as at a peak, its cells get thinner with no level.
            anyway = self._whole(squares, pieces, price)[0]
            spaced = self.spacing.best(price, 0.5 ** (anyway / self.dim))
            squares, pieces, levels = squares + spaced.beyond, spaced.pieces, spaced.levels
            fixed = total(self.comm, spaced.within)
        counts, left, added = self._whole(squares, pieces, price)
        # It is not known how much of a cell's error is due to its site, so both get their due.
        at_sites = []
        whole = left.copy()
        for rows, orders, dims, _, shares in self.sites or ():
            count, _, more = self._bisected(
                rows, shares * squares[rows], pieces, price, orders, dims
            )
            at_sites.append(count)
            slow = 4.0 ** (-orders * np.maximum(count, counts[rows]) / self.dim)
            left[rows] = np.maximum(left[rows], shares * slow + (1 - shares) * whole[rows])
            added[rows] += more * (count > counts[rows])
        return Plan(
            price,
            counts,
            at_sites,
            levels,
            (fixed + total(self.comm, squares * left)) / self.squared,
            total(self.comm, pieces + added) / self.cells,
            total(self.comm, self.squares[counts > 0]) / self.squared,
        )

    def smallest(self, enough: Callable[[Plan], bool]) -> Plan:
        """Return the plan of the highest price that is ``enough``, or else of the lowest."""
        dear = self.squared
        cheap = np.finfo(float).eps ** 2 * dear
        while dear > (1 + (TIE if self.sites is None else CLOSE)) * cheap:
            price = np.sqrt(dear) * np.sqrt(cheap)
            if price not in self._plans:
                self._plans[price] = self.plan(price)
            cheap, dear = (price, dear) if enough(self._plans[price]) else (cheap, price)
        if self.sites is None:  # the cells that tie with the last one marked are marked too
            cheap *= 1 - TIE
        return self._plans.get(cheap) or self.plan(cheap)

    def uniform(self) -> Plan:
        """Return the mesh in which all cells are halved, and the levels' spacing too."""
        counts = np.full(len(self.squares), self.dim)
        at_sites = [np.zeros(len(site.cells)) for site in self.sites or ()]
        levels = self.spacing.doubled() if self.spacing else None
        return Plan(0.0, counts, at_sites, levels, 4.0**-self.order, 2.0**self.dim, 1.0)

    def sizes(self, plan: Plan) -> Sizes:
        """Return the sizes that a plan gives the base's cells."""
        geometry = self.geometry
        longest = (self.edges * edge_lengths(geometry.mesh, geometry.frame)).max(axis=1)

        def after(counts: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
            lengths = longest[rows] * 0.5 ** ((counts - self._units[rows] / 2) / self.dim)
            return np.where(counts > 0, lengths, np.inf)

        touching = np.full((len(longest), len(entities(self.dim))), np.inf)
        touching[:, -1], holding = after(plan.bisections), np.full(len(longest), np.inf)
        edges, together = self.edges.copy(), (self._units == self.dim) | (plan.price == 0)
        for (rows, _, dims, places, _), counts in zip(self.sites or (), plan.at_sites):
            deeper = counts > plan.bisections[rows]
            lengths = after(counts * deeper, rows)
            if places is None:
                holding[rows] = lengths
                continue
            touching[rows] = np.minimum(touching[rows], np.where(places, lengths[:, None], np.inf))
            if dims == self.dim - 2:  # a corner has no direction, so its cells get shape-regular
                edges[rows[deeper]], together[rows[deeper]] = True, False
        if plan.price == 0:
            edges[:] = True
        return Sizes(touching, holding, edges, together)
