"""The degree at which a run is foretold to end soonest.

Let a mesh of N cells and the degree p leave the share h^r of u as its error, where r is the order.
Layers take r + 1/2 times as many cells across for the same h. So with the degree q and its order
r', the share eps takes

    cells = N max(1, h (r' + 1/2) / ((r + 1/2) eps^(1/r')))^d + J (p / q)^(d - 1).

J cells follow the jumps and layers that no level follows. At those a degree does no more than
cells that are as much smaller. Without them the best degree grows like log(1 / eps), and the error
falls exponentially (Banjai, Melenk and Schwab).
"""

from collections.abc import Callable
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..data.elliptic import EllipticOperator
from ..estimators import Estimator
from ..meshes.cells import cell_count, nodal_values
from ..parametric.ensemble import Members
from ..powers.norms import Norm
from ..problem.state import MeshState, last_state
from ..rational import checks
from ..regularity.features import JUMP_ORDER, find_features
from ..regularity.singular import find_singular
from ..support.parallel import anywhere, smallest, total
from ..support.reporting import Reporter
from .refinement import FEW_DOFS, Aim, Refinement, Step

#: The highest degree that is suggested to a run which may not raise its own.
HIGHEST = 8
#: A degree is changed only to be this many times faster, since each compiles its own kernels.
WORTH_RAISING = 1.5
#: And suggested only to be this many times faster.
WORTH_SAYING = 5.0
#: A run takes at least as long as this many dofs do.
FIXED_DOFS = 4000
#: At this degree, a dof of a triangle takes twice the least time, as it does at degree 1.
DEAR_DEGREE = 6.0


class Standing(NamedTuple):
    """Where a run stands, in the norm that it steers by.

    Attributes
    ----------
    size, error, goal
        The norm of u, the error now, and the error to end with.
    following
        J, from :func:`cells_along`.
    """

    size: float
    error: float
    goal: float
    following: float = 0.0


def cells_along(
    operator: EllipticOperator, squares: np.ndarray, orders: np.ndarray, goal: float
) -> float:
    """Return how many cells it takes to follow some sites of the dimension k = d - 1 to a goal.

    A cell of the squared error E and the order r that becomes n leaves E n^-a, for a = 2 r / k. The
    least sum of the n is (the sum of E^(1 / (1 + a)))^(1 + 1 / a) goal^(-2 / a).
    """
    order = smallest(operator.comm, orders)
    if operator.dim == 1 or not np.isfinite(order):
        return 0.0
    a = 2 * order / (operator.dim - 1)
    return total(operator.comm, (squares / goal**2) ** (1 / (1 + a))) ** (1 + 1 / a)


def foretold_times(
    operator: EllipticOperator, norm: Norm, standing: Standing, degrees: np.ndarray
) -> np.ndarray:
    """Return the time that a run would take at each degree, in the least time of a dof."""
    size, error, goal, following = standing
    p, dim, size = operator.degree, operator.dim, max(size, error, goal)
    order, orders = norm.order(p), np.array([norm.order(q) for q in degrees])
    widths = (error / size) ** (1 / order) * (orders + 0.5) / (order + 0.5)
    growths = np.maximum(widths / (goal / size) ** (1 / orders), 1) ** dim
    growths += following / cell_count(operator.mesh) * (p / degrees) ** (dim - 1)
    dofs = growths * operator.V.dim() * (degrees / p) ** dim
    # Low degrees have many cells to make for each dof, and high ones many entries in each row.
    return FIXED_DOFS + dofs * (1 + (dim - 1) * (1 / degrees**dim + (degrees / DEAR_DEGREE) ** 2))


class Degrees:
    """Chooses the degree of each mesh of a run, which starts from one of its ``own``.

    Attributes
    ----------
    most
        The argument ``max_degree``, or without it the run's own degree.
    """

    def __init__(
        self,
        max_degree: Any,
        own: int,
        estimator: Estimator,
        refinement: Refinement,
        members: Members,
        reporter: Reporter,
    ) -> None:
        self.most = own if max_degree is None else checks.count("max_degree", max_degree)
        if self.most < own:
            raise ValueError(
                f"max_degree={self.most} is below the degree of V, {own}, which adapt never "
                "lowers: raise max_degree, or leave it out."
            )
        if self.most > own and not estimator.follows_degree:
            raise ValueError(
                f"estimator={estimator!r} has fixed degrees, so it cannot follow max_degree: "
                "leave its degrees out."
            )
        self._norm, self._may_cut = refinement.norm, refinement.may_cut
        self._members, self._reporter = members, reporter
        heard = members.world.bcast(reporter.active)
        self._suggests = heard and max_degree is None and estimator.follows_degree

    def first(self, state: MeshState, goal: Callable[[float], float], max_dofs: int) -> int:
        """Return the degree of the first mesh, given the ``goal`` for each norm of u.

        A small mesh without jumps would show no more than the data does, so its own degree need
        not be visited.
        """
        operator, norm, dofs = state.operator, self._norm, state.operator.V.dim()
        if operator.degree >= self.most or dofs > FEW_DOFS:
            return min(operator.degree, self.most)
        size = state.source.resolved_norm * state.bound.sharp() ** -norm.power
        if not 0 < size < inf or anywhere(operator.comm, self._orders(state, goal(size)) < inf):
            return operator.degree
        error = size * dofs ** (-norm.order(operator.degree) / operator.dim)
        return self._quickest(operator, Standing(size, error, goal(size)), max_dofs, self.most, 1)

    def next(self, step: Step, aim: Aim) -> int:
        """Return the degree of the mesh after a step. If it must stay, say once what that costs."""
        state = last_state(step.problem.statement)
        operator = state.operator
        if aim.goal <= 0 or not (operator.degree < self.most or self._suggests):
            return operator.degree
        most, worth = (HIGHEST, WORTH_SAYING) if self._suggests else (self.most, WORTH_RAISING)
        standing = Standing(self._size(state, step), step.error, aim.goal)
        degree = self._quickest(operator, standing, aim.max_dofs, most, worth)
        if degree > operator.degree:  # jumps take a while to find, and can only speak against that
            standing = standing._replace(following=self._following(state, step, aim.goal))
            degree = self._quickest(operator, standing, aim.max_dofs, most, worth)
        if self._suggests and degree > operator.degree:
            self._suggests = False
            self._reporter.line(
                f"degree {degree} should be several times faster: pass max_degree={HIGHEST}"
            )
        return min(degree, self.most)

    def _orders(self, state: MeshState, goal: float) -> np.ndarray:
        """Return each cell's order at a jump or a layer that no level may follow, or infinity."""
        norm = self._norm
        dims, orders = find_features(state, norm.power)
        orders = np.where(dims > 0, orders, inf)
        if not self._may_cut:
            singular = find_singular(state, norm.power, norm.order(state.operator.degree), goal)
            cells = singular.touching.any(axis=1)
            orders[cells] = np.minimum(orders[cells], 2 * norm.power + JUMP_ORDER)
        return orders

    def _size(self, state: MeshState, step: Step) -> float:
        operator, norm = state.operator, self._norm
        squares = operator.geometry.volumes * np.mean(nodal_values(step.solution.u) ** 2, axis=1)
        return sqrt(total(operator.comm, squares)) * state.bound.sharp() ** (norm.s - norm.power)

    def _following(self, state: MeshState, step: Step, goal: float) -> float:
        assert step.marking is not None
        operator, orders = state.operator, self._orders(state, goal)
        shares = step.marking.squares / total(operator.comm, step.marking.squares)
        return cells_along(operator, step.error**2 * shares * (orders < inf), orders, goal)

    def _quickest(
        self, operator: EllipticOperator, standing: Standing, max_dofs: int, most: int, worth: float
    ) -> int:
        """Return the best degree that the limits allow, if it is ``worth`` times faster."""
        p = operator.degree
        fitting = p * (max_dofs / operator.V.dim()) ** (1 / operator.dim)
        degrees = np.arange(p, max(int(min(most, fitting)), p) + 1)
        times = foretold_times(operator, self._norm, standing, degrees)
        best = int(degrees[times.argmin()]) if times[0] >= worth * times.min() else p
        return self._members.agree(best)
