"""``firefrac.bounds``."""

from math import inf
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function
from pyadjoint import stop_annotating

from ..data.fields import require_finite
from ..meshes import reference
from ..powers.norms import Norm, checked_norm
from ..problem.problem import FractionalProblem, require_problem, with_goal
from ..problem.state import MeshState, current_state
from ..rational import checks
from ..support import interrupts
from ..support.parallel import largest, total
from ..support.reporting import warn
from .certificate import Distance
from .medium import check_provable
from .quadrature import FINEST
from .sharpening import prove


class Bounds(NamedTuple):
    """Proven bounds of an error."""

    lower: float
    upper: float


def bounds(problem: FractionalProblem, u: Function, norm: str = "L2", ratio: float = 3) -> Bounds:
    """Enclose the distance from a problem's true solution to any function. See :doc:`proof`.

    Parameters
    ----------
    problem
        The problem. After ``adapt``, pass ``solution.problem``.
    u
        A ``Function`` in ``problem.V``, however it was found.
    norm
        As for :func:`solve`.
    ratio
        How tight the bounds are to be. In L2 it works on until ``upper <= ratio * lower``. In the
        energy norm it sharpens ``upper`` as much, but ``lower`` stays far below, and may be 0.

    Returns
    -------
    Bounds
        The named pair ``(lower, upper)``.

    Raises
    ------
    NotImplementedError
        With the reason, if the proof does not cover the problem.

    Warns
    -----
    AccuracyWarning
        If ``ratio`` is out of reach in L2. The bounds hold all the same.
    """
    require_problem(problem)
    _check_function(problem, u)
    measure = checked_norm(norm, problem.s)
    if not (ratio == inf or checks.real("ratio", ratio) > 1):
        raise ValueError(f"ratio must be more than 1, not {ratio}.")
    comm, share = problem.V.comm, 1 - 2 / (ratio + 1)
    with stop_annotating(), interrupts.deferred(comm):
        problem = with_goal(problem, None)
        state = current_state(problem.statement)
        check_provable(state)
        measure.check(state)
        operator, values = state.operator, abs(u.dat.data_ro)
        on_dirichlet = largest(comm, values[operator.fixed_nodes(problem.V)])
        if measure.sigma and on_dirichlet > FINEST * largest(comm, values):
            warn(comm, "u is not zero where bcs holds, so no bound of its energy is finite.")
            return Bounds(0.0, inf)

        def wanted(found: Distance) -> float:
            # In the energy norm, no lower bound comes close.
            least = (1 - share) * found.near.value if measure.sigma else found.lower
            enough = ratio == inf or found.upper <= ratio * least
            return inf if enough else (1 if measure.sigma else 2) * share * found.near.value

        proof = prove(problem, u, measure, wanted, share * _low_guess(state, u, measure))
    if not measure.sigma and proof.obstacle and proof.upper > ratio * proof.lower:
        warn(
            comm,
            f"The error lies between {proof.lower:.3g} and {proof.upper:.3g}, but no bound within "
            f"ratio={ratio:g} was found: {proof.obstacle}.",
        )
    return Bounds(float(proof.lower), float(proof.upper))


def _low_guess(state: MeshState, u: Function, norm: Norm) -> float:
    """Return a tenth of a guess at the error, by the dofs or by how u's last terms fall."""
    operator, lambda0 = state.operator, state.bound.sharp()
    dim, degree, volumes = operator.dim, operator.degree, operator.geometry.volumes
    nodal = reference.broken_values(u, degree)
    rests = [nodal, *(nodal @ reference.surplus(dim, degree, lower).T for lower in range(degree))]
    whole, both, last = (
        reference.squared_norms(rests[i], dim, degree, volumes) for i in (0, -2, -1)
    )
    size = state.source.norm * lambda0**-norm.power or total(operator.comm, whole) ** 0.5
    following = total(operator.comm, last * (last / np.where(both > 0, both, 1))) ** 0.5
    by_dofs = size * operator.V.dim() ** (-(degree + 1) / dim)
    return max(by_dofs, following * lambda0 ** (norm.sigma / 2)) / 10


def _check_function(problem: FractionalProblem, u: Any) -> None:
    if not isinstance(u, Function):
        raise TypeError(f"u must be a Function, such as solution.u, not {type(u).__name__}.")
    if (
        u.function_space().mesh() is not problem.V.mesh()
        or u.ufl_element() != problem.V.ufl_element()
    ):
        raise ValueError(
            "u is in another space than problem.V: after adapt pass solution.problem, and else "
            "interpolate u into that space."
        )
    require_finite("u", problem.V.comm, u.dat.data_ro)
