"""``firefrac.bounds``."""

from math import inf
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function
from pyadjoint import stop_annotating

from ..data.elliptic import EllipticOperator
from ..data.fields import require_finite
from ..meshes import reference
from ..powers.norms import checked_norm
from ..problem.problem import FractionalProblem, require_problem, with_goal
from ..problem.state import current_state
from ..rational import checks
from ..support import interrupts
from ..support.parallel import largest, total
from ..support.reporting import warn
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
        held = largest(comm, values[operator.fixed_nodes(problem.V)])
        if measure.sigma and held > FINEST * largest(comm, values):
            warn(comm, "u is not zero where bcs holds, so no bound of its energy is finite.")
            return Bounds(0.0, inf)
        # This is a low guess of what the space's best function misses.
        size = state.source.norm * state.bound.sharp() ** -measure.power
        size = size or largest(comm, values) * operator.geometry.volume**0.5
        expected = share * size / 10 * problem.V.dim() ** (-(operator.degree + 1) / operator.dim)
        expected = max(
            expected,
            share * _next_term(u, operator) * state.bound.sharp() ** (measure.sigma / 2) / 10,
        )
        proof = prove(
            problem,
            u,
            measure,
            lambda found: inf if ratio == inf else share * found.near.value,
            expected,
        )
    if not measure.sigma and proof.obstacle and proof.upper > ratio * proof.lower:
        warn(
            comm,
            f"The error lies between {proof.lower:.3g} and {proof.upper:.3g}, but no bound within "
            f"ratio={ratio:g} was found: {proof.obstacle}.",
        )
    return Bounds(float(proof.lower), float(proof.upper))


def _next_term(u: Function, operator: EllipticOperator) -> float:
    """Guess the norm of u's terms of one degree more, from how its last two fall in each cell."""
    dim, degree, volumes = operator.dim, operator.degree, operator.geometry.volumes
    nodal = reference.broken_values(u, degree)
    last, both = (
        reference.squared_norms(
            nodal @ reference.surplus(dim, degree, lower).T if lower >= 0 else nodal,
            dim,
            degree,
            volumes,
        )
        for lower in (degree - 1, degree - 2)
    )
    return total(operator.comm, last * (last / np.where(both > 0, both, 1))) ** 0.5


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
