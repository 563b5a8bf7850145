"""Refinement that cuts anisotropic cells along the layers of u, where that pays.

It keeps a base mesh, which DMPlex refines. Each mesh that is solved on is cut from that anew.
"""

from math import ceil, exp, log
from typing import NamedTuple

import numpy as np

from ..data.elliptic import EllipticOperator
from ..meshes.layers import Base, Cut, Levels
from ..powers.norms import Norm
from ..problem.problem import FractionalProblem, fitted_problem, on_refined_mesh
from ..problem.state import last_state
from ..regularity.singular import find_singular
from ..support.parallel import anywhere, total
from . import limits
from .bisecting import bisected
from .control import AIM
from .directions import level_edges
from .indicators import Indicators
from .layered import Layered, base_for, remember
from .payoff import layers_pay
from .planning import Plan, Planner
from .refinement import Aim, Dorfler, Refinement, Step

#: A step multiplies the dofs by about (1 - theta) to minus this power: by default, by 3.
STRIDE = 0.6
#: No step multiplies the cells by more than this, unless they stay below a small number.
MOST_GROWTH, FEW_CELLS = 6, 5_000
#: After each step in vain, the next must multiply them by this much more.
ESCALATION = 1.25
#: If the levels are blamed for nearly all of the error, yet a step gains less than a share of what
#: was foretold, their cells are too long as well. The base is then given a share of that error.
ALONE, POOR, MISPLACED = 0.98, 0.6, 0.3
#: A base with less than this share of anisotropic cells has only the slivers that any mesh has.
ANISOTROPIC_BASE = 0.15
#: An edge of less than this share of an anisotropic cell's longest runs across that cell.
ACROSS = 0.25


class _Current(NamedTuple):
    """The problem on the base, and how the mesh that is solved on was cut from that."""

    problem: FractionalProblem
    base: Base
    levels: Levels
    cut: Cut


class Layering(Refinement):
    """Refines as ``plain`` does until layers pay, or cuts them at once if they are ``forced``."""

    directed = True

    def __init__(self, plain: Dorfler, forced: bool, norm: Norm, degree: int) -> None:
        self.plain, self.forced = plain, forced
        self.power, self.order = norm.power, norm.order(degree)
        # At this power of evenly spaced numbers, all layers have the same error.
        self.grading = max((self.order + 0.5) / (2 * self.power + 0.5), 1)
        self._current: _Current | None = None
        self._foretold, self._least, self._bisected = 0.0, 1.0, False

    def first_problem(self, problem: FractionalProblem, goal: float) -> FractionalProblem:
        if (layered := base_for(problem)) is None:
            return problem
        levels = layered.levels._replace(grading=self.grading)
        return self._cut(on_refined_mesh(problem, layered.base), levels, goal)

    def _cut(self, problem: FractionalProblem, levels: Levels, goal: float) -> FractionalProblem:
        """Return a problem on what some levels cut of its mesh."""
        problem = fitted_problem(problem, 2)  # or the gap to a shape would be wider than the layers
        state, self._current = last_state(problem.statement), None
        singular, operator = find_singular(state, self.power, self.order, goal), state.operator
        if not singular.sides:
            return problem
        base = Base(operator.mesh, singular.needs, operator.geometry.frame)
        mesh, cut = base.cut(levels)
        remember(mesh, Layered(operator.mesh, levels))
        self._current = _Current(problem, base, levels, cut)
        return on_refined_mesh(problem, mesh)

    def _begun(self, step: Step, goal: float) -> _Current | None:
        """Return a step's mesh as a base with no levels yet, if it is to get some."""
        assert step.marking is not None
        state, rates = last_state(step.problem.statement), (self.power, self.order)
        singular, operator = find_singular(state, *rates, goal), state.operator
        if not singular.sides:
            return None
        if not (
            self.forced
            or layers_pay(
                state, *rates, singular, step.marking, step.solution.u, goal, step.errors[-1]
            )
        ):
            return None
        base = Base(operator.mesh, singular.needs, operator.geometry.frame)
        levels = Levels(np.empty(0), self.grading)
        return _Current(step.problem, base, levels, base.as_it_is())

    def reason_to_stop(self, step: Step, tol: float) -> str | None:
        if self._current is None or step.marking is None:
            return None
        _, base, levels, cut = self._current
        if not len(levels.distances) or levels.distances[0] > 2 * base.floor:
            return None
        squares, depths = step.marking.squares, cut.origins.to_corners(cut.depths)
        thinnest = (depths.min(axis=1) == 0) & (depths.max(axis=1) <= levels.distances[0])
        share = total(base.mesh.comm, squares[thinnest]) / total(base.mesh.comm, squares)
        if share < 0.5 or share**0.5 * step.errors[-1] < AIM * tol:
            return None
        return (
            f"the layers are down to {levels.distances[0]:.2g}, the floor of double precision at "
            "these coordinates. Raise tol, or move the domain's corner to the origin"
        )

    def next_problem(self, step: Step, aim: Aim) -> FractionalProblem:
        current = self._current or self._begun(step, aim.goal)
        if current is None:
            return self.plain.next_problem(step, aim)
        assert step.marking is not None
        (coarse, base, levels, cut), solved = current, last_state(step.problem.statement).operator
        depths = cut.origins.to_corners(cut.depths)
        across = step.marking.across(solved.geometry, depths, solved.degree)
        alone = total(solved.comm, across) > ALONE * total(solved.comm, step.marking.squares)
        if solved.dim > 1 and alone and self._trust(step) < POOR:
            across *= 1 - MISPLACED
        parts = [cut.origins.spread(part) for part in (across, step.marking.squares - across)]
        planner = Planner(base, levels, cut, parts[0], parts[1], self.power, self.order)
        plan = self._plan(planner, step, aim) if self.plain.theta < 1 else planner.uniform()
        self._foretold = plan.squared / planner.squared
        self._bisected = anywhere(solved.comm, plan.bisections)
        aim.trend.share = 1 - self._foretold
        edges = _edges_to_halve(current, solved, step.marking, depths, parts[1])
        marking = Indicators(planner.along, edges)
        return self._cut(
            bisected(coarse, plan, base.bends, self.plain, marking), plan.levels, aim.goal
        )

    def _trust(self, step: Step) -> float:
        """Return how far the last step lowered the estimate, over how far it was foretold to."""
        if not 0 < self._foretold < 1:
            return 1.0
        before, after = (error or 1e-300 for error in step.errors[-2:])
        return 2 * log(after / before) / log(self._foretold)

    def _plan(self, planner: Planner, step: Step, aim: Aim) -> Plan:
        """Return the first of some even steps that end at the goal."""
        operator, history = last_state(step.problem.statement).operator, step.solution.history
        estimate = step.errors[-1] or aim.goal
        left = log(AIM * max(aim.goal, 1e-6 * estimate) / estimate)
        full = STRIDE * log(1 - self.plain.theta) * self.order / operator.dim
        steps, trust = max(ceil(left / full - 0.2), 1), self._trust(step)
        # A step that moved only the levels, and in vain, must not be repeated for ever.
        in_vain = trust < 0.3 or (self._foretold and history[-1].dofs <= history[-2].dofs)
        self._least = self._least * ESCALATION if in_vain and not self._bisected else 1.0
        most = max(MOST_GROWTH, FEW_CELLS / history[-1].cells)
        most = min(most, max(limits.LAST_MESH * aim.max_dofs / history[-1].dofs, self._least))
        return planner.aimed(exp(2 * left / steps / min(max(trust, 0.7), 1.4)), self._least, most)


def _edges_to_halve(
    current: _Current,
    solved: EllipticOperator,
    marking: Indicators,
    depths: np.ndarray,
    along: np.ndarray,
) -> np.ndarray | None:
    """Flag the edges of the base to halve, if it has many anisotropic cells.

    Those keep their short edges, unless much of their error lies along one.
    """
    geometry, cut = last_state(current.problem.statement).operator.geometry, current.cut
    anisotropic = total(solved.comm, geometry.anisotropic) / total(
        solved.comm, len(geometry.anisotropic)
    )
    if marking.edges is None or anisotropic < ANISOTROPIC_BASE:
        return None
    lengths = np.where(marking.edges & level_edges(depths), solved.geometry.lengths.T, np.inf)
    shortest = cut.origins.to_pieces(lengths.min(axis=1).clip(max=1e300))
    longest, parents = geometry.lengths.max(axis=0), cut.pieces.parents
    signs = np.where(shortest < ACROSS * longest[parents], 2, -1)
    thinner = np.bincount(parents, signs * along, len(longest)) > 0
    return (geometry.lengths > ACROSS * longest).T | (thinner | ~geometry.anisotropic)[:, None]
