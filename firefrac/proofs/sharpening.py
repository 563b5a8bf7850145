"""Making a bound tighter, by a higher degree or on a finer copy of the mesh.

These choices decide what a bound costs and how sharp it is, but never whether it holds.
"""

from collections.abc import Callable
from typing import NamedTuple

from firedrake import ConvergenceError, Function

from ..data.fields import Field
from ..powers.norms import Norm
from ..problem.problem import FractionalProblem, on_refined_mesh
from ..problem.state import current_state
from ..support.parallel import total
from . import steps
from .certificate import Distance, distance
from .medium import Medium
from .spaces import Spaces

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


def prove(
    problem: FractionalProblem,
    u: Function,
    norm: Norm,
    wanted: Callable[[Distance], float],
    expected: float,
) -> Proof:
    """Bound the error of ``u``, until the remainder is as ``wanted``: about ``expected``."""
    state = current_state(problem.statement)
    medium, given, found = Medium(state), u, list[Distance]()
    medium.lambda0  # noqa: B018 - which is cheaper here than on a finer mesh
    degree, limit = steps.first_degree(state.operator)
    cut = steps.first_grading(state, u, norm, degree, expected)
    mesh = cut.mesh if cut else medium.mesh
    while True:
        if mesh is not medium.mesh:
            problem = on_refined_mesh(problem, mesh)
            state = current_state(problem.statement)
            medium, given = Medium(state), Field("u", u, problem.V, nested={u}).expression
        try:
            with Spaces(medium, degree) as spaces:
                found.append(distance(spaces, state.field, given, norm, SLACK * expected))
        except ConvergenceError:
            if not found:
                raise
            obstacle: str | None = "its finer problems are singular in double precision"
            break
        remainder, aim, obstacle = found[-1].remainder, wanted(found[-1]), None
        if remainder.value <= aim:
            break
        if len(found) > 2 and remainder.value > IN_VAIN * found[-3].remainder.value:
            obstacle = (
                "finer problems have stopped lowering it, as they do at the level of rounding"
            )
            break
        aim, caused = max(aim, remainder.value / MOST_STEP), total(medium.comm, remainder.parts)
        expected, hasty = min(expected, aim), expected > HASTY * aim or caused < aim / 2
        if hasty:
            continue
        step = steps.next_step(state, medium, norm, degree, remainder, aim, limit)
        if isinstance(step, str):
            obstacle = step
            break
        mesh, degree = step
    first, best = found[0], min(found, key=lambda attempt: attempt.upper)
    if cut:
        near, remainder = (x._replace(parts=cut.summed(x.parts)) for x in first[:2])
        first = first._replace(near=near, remainder=remainder)
    return Proof(max(attempt.lower for attempt in found), best.upper, first, best, obstacle)
