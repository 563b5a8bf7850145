"""Why the adaptive loop may have to stop short."""

import sys
from collections.abc import Callable
from math import ceil, factorial, inf, sqrt
from typing import Any

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI

from ..data.elliptic import SWAMPED, EllipticOperator
from ..estimators import Assessment
from ..meshes.grading import room
from ..parametric.skeleton import ROUNDING
from ..powers.discretisation import Discretisation
from ..powers.norms import Norm
from ..proofs.steps import most_unknowns, unknowns
from ..rational import checks
from ..solving.solution import Solution
from ..support.parallel import anywhere, memory_per_rank, total
from .indicators import Indicators

#: Peak bytes for each dof with the default estimator, by dimension, at degree 1.
BYTES_PER_DOF = {1: 2_000, 2: 4_000, 3: 20_000}
#: A rate that is no faster than this foretells nothing, so the best possible one is quoted.
STALLED = -0.05
#: A run stops if rounding forbids it this many times the cells, or would then exceed the estimate.
USEFUL_GROWTH = 2.0


def dofs_limit(
    max_dofs: Any, theta: float, world: MPI.Comm, proves: bool, goal: bool
) -> Callable[[EllipticOperator], int]:
    """Check the argument ``max_dofs``. Return the limit for an operator's degree."""
    if max_dofs is not None:
        given = sys.maxsize if max_dofs == np.inf else ceil(checks.positive("max_dofs", max_dofs))
        return lambda _: given

    def fitting(operator: EllipticOperator) -> int:
        most = default_max_dofs(operator, theta, world)
        return min(most, provable_dofs(operator, goal)) if proves else most

    return fitting


def default_max_dofs(operator: EllipticOperator, theta: float, world: MPI.Comm) -> int:
    """Return a limit at which the last mesh, which exceeds it, fits in half of the memory."""
    overshoot = 2**operator.dim if theta == 1 else 2
    # Higher degrees have more entries in each row, but fewer cells for each dof.
    size = BYTES_PER_DOF[operator.dim] * max(1, operator.degree / 3) ** operator.dim
    return int(memory_per_rank(world) / 2 * operator.comm.size / (size * overshoot))


def provable_dofs(operator: EllipticOperator, goal: bool) -> int:
    """Return a limit at which the proof fits too, on the last mesh. A goal's is of V's degree."""
    dim, own = operator.dim, operator.degree
    degree = own + (0 if goal else 2 if dim < 3 else 1)
    each = unknowns(dim, factorial(dim) / own**dim, degree)
    return int(most_unknowns(operator.mesh, degree) / (2 * each))


def sound_growth(discrete: Discretisation) -> float:
    """Return how many times the cells keep rounding from swamping u, with twofold to spare.

    Rounding grows like 1 / h^2, and all new cells may lie across the thin direction.
    """
    size, rounding = discrete.size, discrete.rounding
    return sqrt(SWAMPED * size / (2 * rounding)) if size and rounding else inf


def at_floor(
    mesh: MeshGeometry, squares: np.ndarray, in_layers: np.ndarray, needed: float
) -> str | None:
    """Return a reason to stop if most of the error is where cells cannot be halved again.

    The run goes on while that is less than the share of the ``squares`` that is ``needed``.
    """
    stuck = total(mesh.comm, np.where(room(mesh) < 1, squares, in_layers))
    if stuck < np.clip(needed, 1 / 2, 1) * total(mesh.comm, squares):
        return None
    return (
        "most of the error is in cells that are down to the floor of double precision at these "
        "coordinates. Raise tol, or move the domain to the origin if it is far from there"
    )


def reason_to_stop(
    solution: Solution, assessment: Assessment, marking: Indicators, tol: float, max_dofs: int
) -> str | None:
    """Return why refining cannot go on, if it cannot."""
    discrete, unit = assessment.discrete, assessment.unit
    last, operator = solution.history[-1], discrete.operator
    assert last.eta is not None and last.eta_fe is not None
    size, rounding = unit * discrete.size, unit * discrete.rounding
    if tol < ROUNDING * size:
        return f"tol is lost in the rounding of u, whose norm is about {size:.2g}. Raise tol"
    if last.dofs >= max_dofs:
        order = Norm(solution.norm, discrete.s).order(operator.degree)
        best = -order * (2 if solution.goal else 1) / operator.dim
        rate = solution.history.rate()
        rate = max(rate, best) if rate < STALLED else best
        with np.errstate(all="ignore"):
            needed = last.dofs * np.power(tol / last.eta, 1 / rate)
        return (
            f"the mesh has {last.dofs} dofs, and max_dofs={max_dofs}. At the rate {rate:.2f} "
            f"it would take about {needed:.2g} dofs. Raise max_dofs, tol or the degree"
        )
    if last.eta_rational >= tol and last.eta_fe < last.eta_rational / 2 and discrete.finest_scheme:
        return f"the scheme's error is {last.eta_rational:.3g} on any mesh. Raise tol"
    if last.eta_fe <= unit * discrete.resolution or not anywhere(operator.comm, marking.squares):
        return "what is left of the error is lost in rounding. Raise tol"
    drowned = rounding > tol and USEFUL_GROWTH**2 * rounding > last.eta_fe
    if drowned or sound_growth(discrete) < USEFUL_GROWTH:
        return (
            f"rounding may move u by {discrete.rounding:.2g} on cells this thin, or with a "
            "diffusion this stiff, and more on finer ones. Raise tol, or start from fewer cells "
            "across the thin direction"
        )
    return None
