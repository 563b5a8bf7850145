"""How the loop gets from one mesh to the next."""

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..powers.norms import Norm
from ..problem.problem import FractionalProblem, fitted_problem, on_refined_mesh
from ..problem.state import last_state
from ..regularity.singular import Singular, find_singular
from ..solving.solution import Solution
from ..support.parallel import total
from .control import AIM, Trend, next_share
from .halving import halved
from .indicators import Indicators
from .layered import base_for
from .layering import Layering, cut_problem, grading, rounding
from .planning import Plan, Planner
from .sites import corner_sites, feature_sites, layer_sites

#: A mesh of this many dofs takes hardly longer than one of none, so any step may go that far.
FEW_DOFS = 1000
#: Each mesh has at least this many times the dofs of the last, or it would not be worth solving on.
LEAST_GROWTH = 1.1
#: No mesh aims at more than this many times ``max_dofs``.
LAST_MESH = 1.2
#: A mesh may turn out this many times larger than it was planned, or than ``max_dofs``.
OVERRUN = 2.0
#: Layers are cut if they are foretold to take this many times fewer cells. Before the first cut the
#: error along them is hidden, and the forecast is about that much too hopeful.
LAYERS_GAIN = 5.0
#: Nor are they cut if their rounding would be more than this share of the goal.
ROUNDING_SHARE = 0.25


class Step(NamedTuple):
    """A mesh that has been solved on.

    Attributes
    ----------
    marking
        What to mark by. It is ``None`` only if the run ends here.
    error
        Its finite element estimate, as a norm to steer by.
    reason_to_stop
        Why this mesh must be the last although it falls short, if it must.
    most_growth
        How many times the cells rounding allows the next mesh.
    """

    problem: FractionalProblem
    solution: Solution
    marking: Indicators | None
    error: float
    reason_to_stop: str | None = None
    most_growth: float = inf


class Aim(NamedTuple):
    """The finite element error to end with, the limit of dofs, and what the run has shown."""

    goal: float
    max_dofs: int
    trend: Trend


class Refinement:
    """Plans each next mesh, and makes it.

    Parameters
    ----------
    norm, theta, bisect, layers
        As for ``adapt``.
    plain
        Whether to mark by Dörfler's rule alone and halve the marked cells, as in Bulle et al.
    """

    def __init__(
        self, norm: Norm, theta: float, bisect: bool, layers: bool | None, plain: bool
    ) -> None:
        self.norm, self.theta, self.bisect = norm, theta, bisect
        self.layers, self.plain = layers, plain
        self._layering: Layering | None = None

    @property
    def may_cut(self) -> bool:
        """Whether layers may be cut."""
        return not self.plain and self.layers is not False

    def first_problem(
        self, problem: FractionalProblem, degree: int, goal: float
    ) -> FractionalProblem:
        """Return the first problem of a degree. A mesh that was cut from a base is cut anew."""
        self._layering = None
        if not self.may_cut or (layered := base_for(problem)) is None:
            return fitted_problem(on_refined_mesh(problem, problem.V.mesh(), degree))
        coarse = on_refined_mesh(problem, layered.base, degree)
        gamma = grading(self.norm, last_state(coarse.statement).operator)
        levels = layered.levels._replace(grading=gamma)
        problem, self._layering = cut_problem(coarse, levels, self.norm, goal)
        return problem

    def stuck(self, squares: np.ndarray) -> np.ndarray:
        """Return the squared errors in the layers that are as thin as double precision allows."""
        return self._layering.stuck(squares) if self._layering else 0 * squares

    @PETSc.Log.EventDecorator("firefrac.mark")
    def _planner(self, step: Step, aim: Aim) -> Planner:
        """Return the planner for the last mesh. Start on layers if they are wanted, or pay."""
        assert step.marking is not None
        state, marking, norm = last_state(step.problem.statement), step.marking, self.norm
        geometry, order = state.operator.geometry, norm.order(state.operator.degree)
        if self.plain:
            return Planner(geometry, marking.squares, order, np.ones_like(geometry.short), None)
        if self._layering is None:
            singular = find_singular(state, norm.power, order, aim.goal)
            sites = [corner_sites(state, norm), feature_sites(state, norm)]

            def uncut(marking: Indicators) -> Planner:
                squares, edges = marking.evened(geometry)
                layers = layer_sites(state, norm, singular, marking)
                return Planner(geometry, squares, order, edges, [*sites, layers])

            if self.layers and singular.sides:
                self._layering = Layering.begun(step.problem, singular, norm)
            elif self.layers is None and singular.sides:
                self._layering = self._if_layers_pay(step, aim.goal, singular, uncut)
            if self._layering is None:
                return uncut(marking)
        return self._layering.planner(state.operator, marking, norm)

    def _if_layers_pay(
        self, step: Step, goal: float, singular: Singular, uncut: Callable[[Indicators], Planner]
    ) -> Layering | None:
        """Return the last mesh as a base, if levels save enough on its local error."""
        assert step.marking is not None
        state, marking = last_state(step.problem.statement), step.marking
        comm, local = state.operator.comm, marking._replace(squares=marking.local)
        if marking.explained is not None:
            local = local._replace(explained=np.ones_like(marking.explained))
        sites = layer_sites(state, self.norm, singular, local)
        error = step.error * sqrt(total(comm, local.squares) / total(comm, marking.squares))
        slow = total(comm, local.squares[sites.cells]) > 0
        if error <= goal or not slow:
            return None

        def enough(plan: Plan) -> bool:
            return plan.left <= (AIM * goal / error) ** 2

        without = (plain := uncut(local)).smallest(enough)
        if without.growth <= LAYERS_GAIN:  # since layers take no cell away
            return None
        layering = Layering.begun(step.problem, singular, self.norm)
        within = (layered := layering.planner(state.operator, local, self.norm)).smallest(enough)
        assert within.levels is not None
        thinnest = within.levels.distances.min(initial=np.inf)
        sound = rounding(state, singular, step.solution.u, thinnest) <= ROUNDING_SHARE * goal
        pays = LAYERS_GAIN * within.growth * layered.cells < without.growth * plain.cells
        return layering if sound and pays else None

    @PETSc.Log.EventDecorator("firefrac.mark")
    def _plan(self, planner: Planner, dofs: int, aim: Aim, least: float, most: float) -> Plan:
        """Return the next of some steps that end at the goal, whose growth is within limits.

        A full step adds as many cells as halving the share theta of all triangles would. Once
        the forecasts hold, that is of all tetrahedra.
        """
        if self.theta == 1:
            return planner.uniform()
        stride = 1 + (7 if aim.trend.is_sure else 3) * self.theta
        remaining = aim.trend.remaining(aim.goal)

        def full(plan: Plan) -> bool:
            if self.plain:
                return plan.growth >= most or plan.marked >= self.theta
            return plan.growth >= min(most, max(stride, self.theta * FEW_DOFS / dofs))

        plan = planner.smallest(full)
        later = stride ** (-2 * planner.order / planner.dim)
        share = next_share(remaining, plan.left, max(plan.left, later))
        if plan.left <= remaining:
            plan = planner.smallest(lambda p: p.left <= remaining or full(p))
        elif plan.growth < most and not self.plain:
            plan = planner.smallest(
                lambda p: (p.left <= share and p.growth**2 >= stride) or full(p)
            )
        if plan.growth < least:
            return planner.smallest(lambda p: p.growth >= least)
        return plan

    def next_problem(self, step: Step, aim: Aim) -> FractionalProblem:
        """Return the problem on the next mesh, and tell the trend what is foretold for it."""
        planner, dofs = self._planner(step, aim), step.problem.V.dim()
        base = self._layering.problem if self._layering else step.problem
        least, most = LEAST_GROWTH, min(LAST_MESH * aim.max_dofs / dofs, step.most_growth)
        while True:
            plan = self._plan(planner, dofs, aim, least, most)
            cells = OVERRUN * plan.growth * total(planner.comm, len(planner.squares))
            problem = halved(base, planner.sizes(plan), self.bisect, self.norm.power, cells)
            layering = None
            if plan.levels is not None:
                problem, layering = cut_problem(problem, plan.levels, self.norm, aim.goal)
            # Levels and bisections come in whole numbers, and conformity may add many cells.
            growth = problem.V.dim() / dofs
            if self.plain or self.theta == 1:
                break
            if growth < LEAST_GROWTH and plan.growth >= least:
                least = plan.growth * LEAST_GROWTH / min(growth, 1)
            elif growth * dofs > OVERRUN * aim.max_dofs and least < min(most, plan.growth):
                most = min(most, plan.growth) * LAST_MESH * aim.max_dofs / (growth * dofs)
            else:
                break
        self._layering, aim.trend.share = layering, 1 - plan.left
        return problem
