"""What proofs cost, and how sharp they are, as sections of the benchmark."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import ufl
from firedrake import DirichletBC, FunctionSpace

import firefrac

from .domains import box, l_shape
from .races import Race
from .results import table
from .separable import Separable, Wave
from .timing import timed


def _zero_bc(mesh: Any, s: float, **options: Any) -> firefrac.FractionalProblem:
    V = FunctionSpace(mesh, "CG", 1)
    return firefrac.FractionalProblem(V, 1, s, DirichletBC(V, 0, "on_boundary"), **options)


def _inclusion() -> firefrac.FractionalProblem:
    mesh = box(2, 8)
    x, y = ufl.SpatialCoordinate(mesh)
    inside = ufl.max_value(abs(x - 0.5), abs(y - 0.5)) < 0.25
    return _zero_bc(mesh, 0.5, diffusion=ufl.conditional(inside, 1000, 1))


#: A run of fewer seconds is timed anew, since compiling may have been much of it.
LONG = 100
#: On more dofs, close bounds take over ten gigabytes.
BOUNDED_DOFS = 50_000
_RACES = [
    Race(2, 0.1, 1, 1e-3),
    Race(2, 0.3, 1, 1e-4),
    Race(2, 0.3, 2, 1e-5),
    Race(2, 0.7, 1, 2e-5),
    Race(3, 0.4, 1, 4e-3),
    Race(3, 0.7, 2, 1.5e-4),
]
#: Each problem, its tolerance and its norm.
CASES: dict[str, tuple[Callable[[], firefrac.FractionalProblem], float, str]] = {
    **{str(race): (race.problem, race.tol, "L2") for race in _RACES},
    "L-shape, s = 0.6, P1": (lambda: _zero_bc(l_shape(4), 0.6), 2e-4, "L2"),
    "Contrast 1,000, s = 0.5, P1": (_inclusion, 1e-4, "L2"),
    "Energy, 2D, s = 0.5, P1": (Race(2, 0.5, 1, 0).problem, 3e-3, "energy"),
}


def _adapt(name: str, slack: float, **options: Any) -> firefrac.Solution:
    problem, tol, norm = CASES[name]
    return firefrac.adapt(problem(), slack * tol, norm=norm, verbose=False, **options)


def guaranteed(shrink: int) -> str:
    """Guaranteed runs beside the default's. The L2 error is taken as a lower bound within 1.1."""
    rows, proven = [], {"estimator": firefrac.Guaranteed()}
    for name, (_, tol, norm) in CASES.items():
        default = timed(partial(_adapt, name, shrink**2), 2)
        run = timed(partial(_adapt, name, shrink**2, **proven))
        if run.seconds < LONG:
            run = timed(partial(_adapt, name, shrink**2, **proven))
        last, sharpness = run.result, ""
        if norm == "L2" and last.history[-1].dofs <= BOUNDED_DOFS:
            with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
                lower, _ = firefrac.bounds(last.problem, last.u, ratio=1.1)
            sharpness = f"{last.eta / lower:.2f}"
        dofs = (f"{found.result.history[-1].dofs:,}" for found in (default, run))
        times = f"{default.seconds:.1f}", f"{run.seconds / default.seconds:.1f}"
        rows.append([name, f"{shrink**2 * tol:g}", *dofs, sharpness, *times])
    header = ["Case", "tol", "Default: dofs", "Guaranteed: dofs", "eta ÷ error"]
    return table([*header, "Default: seconds", "Guaranteed ÷ that"], rows)


def goal(shrink: int) -> str:
    """The integral of u, for f = 1 and s = 0.3 on the unit square."""
    ones = [(1.0, [Wave(), Wave()])]
    exact, rows = Separable([1, 1], ones, 0.3).integral(ones), []
    for degree, tol in ((1, 1e-3), (2, 1e-6), (3, 1e-7), (3, 5e-9)):
        problem, tol = Race(2, 0.3, degree, tol).problem, tol * shrink**4
        firefrac.adapt(problem(), 1e-2, goal=1, verbose=False)  # which compiles
        run = timed(partial(firefrac.adapt, problem(), tol, goal=1, verbose=False))
        last, history = run.result, run.result.history
        figures = f"{last.eta:.1e}", f"{abs(last.goal.value - exact):.0e}", f"{history.rate():.2f}"
        rows.append([f"P{degree}", f"{tol:g}", f"{history[-1].dofs:,}", *figures])
        rows[-1].append(f"{run.seconds:.1f}")
    return table(["Degree", "tol", "Dofs", "Radius", "Centre's error", "Rate", "Seconds"], rows)
