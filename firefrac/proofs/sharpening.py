"""Making a bound tighter, by a higher degree or on a finer copy of the mesh.

These choices decide what a bound costs and how sharp it is, but never whether it holds.
"""

from collections.abc import Callable
from math import inf, sqrt
from typing import NamedTuple

from firedrake import ConvergenceError, Function

from ..data.fields import Field
from ..powers.norms import Norm
from ..problem.problem import FractionalProblem, on_refined_mesh
from ..problem.state import MeshState, current_state
from ..support.parallel import total
from .certificate import Distance, distance
from .fluxes import needs_complete
from .medium import Medium
from .spaces import Spaces
from .steps import Step, first_degree, first_grading, next_step

#: The share of the remainder that is wanted which may go to rough solves and to the scheme.
SLACK = 0.1
#: Solves were too rough to tell where to sharpen if they expected this many times the aim.
HASTY = 4.0
#: One step aims no further below the last remainder, which may not have shown the distance yet.
MOST_STEP = 100.0
#: Sharpening ends once two steps together leave this share of the remainder.
IN_VAIN = 0.64


class Proof(NamedTuple):
    """The best bounds of a distance.

    Attributes
    ----------
    first, last
        The first attempt, whose parts are those of the user's own cells, and the sharpest.
    obstacle
        Why the remainder is larger than was wanted, if it is.
    """

    lower: float
    upper: float
    first: Distance
    last: Distance
    obstacle: str | None


class _Attempts:
    """The attempts at one bound. Each says where to make the next."""

    def __init__(
        self, norm: Norm, wanted: Callable[[Distance], float], expected: float, limit: float
    ) -> None:
        self.norm, self.wanted, self.expected, self.limit = norm, wanted, expected, limit
        self.found: list[Distance] = []

    def make(self, state: MeshState, spaces: Spaces, u: Function) -> Step | str | None:
        """Make one. Return the next step, or the obstacle to that, or nothing if none is needed."""
        found, tightened = distance(spaces, state.field, u, self.norm, SLACK * self.expected)
        remainder, aim = found.remainder, self.wanted(found)
        self.found.append(found)
        if aim == inf:
            return None
        if not self.norm.sigma:  # with the law of cosines, the remainder adds as a square
            aim = sqrt(aim * (2 * found.near.value + aim))
        if remainder.value <= aim:
            self.found[-1], aim = tightened(), remainder.value / 2
            if self.wanted(self.found[-1]) == inf:
                return None
        step = self._next(state, spaces, max(aim, remainder.value / MOST_STEP))
        if isinstance(step, str):
            self.found[-1] = tightened()
        return step

    def _next(self, state: MeshState, spaces: Spaces, aim: float) -> Step | str:
        remainder = self.found[-1].remainder
        if len(self.found) > 2 and not remainder.value < IN_VAIN * self.found[-3].remainder.value:
            return "finer problems have stopped lowering it, as they do at the level of rounding"
        last = Step(spaces.medium.mesh, spaces.degree, spaces.dual.complete)
        medium, expected, self.expected = spaces.medium, self.expected, min(self.expected, aim)
        if expected > HASTY * aim or total(medium.comm, remainder.parts) < aim / 2:
            return last  # with finer solves, and a finer scheme
        return next_step(state, medium, self.norm, last, self.found[-1], aim, self.limit)


def prove(
    problem: FractionalProblem,
    u: Function,
    norm: Norm,
    wanted: Callable[[Distance], float],
    expected: float,
) -> Proof:
    """Bound the error of ``u`` ever more sharply, until that is as ``wanted``.

    That returns infinity if some bounds will do, and else how far the upper one may lie above the
    distance from u_k. ``expected`` is a guess of it.
    """
    state = current_state(problem.statement)
    medium, given = Medium(state), u
    medium.lambda0  # noqa: B018 - which is cheaper here than on a finer mesh
    degree, limit = first_degree(state.operator)
    cut = first_grading(state, u, norm, degree, expected)
    attempts = _Attempts(norm, wanted, expected, limit)
    complete = needs_complete(state.operator.geometry, medium.volumes)
    step: Step | str | None = Step(cut.mesh if cut else medium.mesh, degree, complete)
    while isinstance(step, Step):
        if step.mesh is not medium.mesh:
            problem = on_refined_mesh(problem, step.mesh)
            state = current_state(problem.statement)
            medium, given = Medium(state), Field("u", u, problem.V, nested={u}).expression
        try:
            with Spaces(medium, step.degree, step.complete) as spaces:
                step = attempts.make(state, spaces, given)
        except ConvergenceError:
            if not attempts.found:
                raise
            step = "its finer problems are singular in double precision"
    found = attempts.found
    first, best = found[0], min(found, key=lambda attempt: attempt.upper)
    if cut:
        near, remainder = (x._replace(parts=cut.summed(x.parts)) for x in first[:2])
        first = first._replace(near=near, remainder=remainder)
    return Proof(max(attempt.lower for attempt in found), best.upper, first, best, step)
