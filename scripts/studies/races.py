"""The time to a tolerance: with layers, without, and by the paper's listing."""

import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from firedrake import DirichletBC, FunctionSpace, SpatialCoordinate, conditional, pi, sin
from matplotlib.figure import Figure

import firefrac
from firefrac.rational.choice import SchemeChoice

from . import timing
from .domains import box, irregular
from .exact import Truth, true_error, unit_box
from .results import table
from .separable import Jump, Separable, Wave

#: The dofs at which a run without layers is given up, by dimension.
GIVEN_UP = {2: 500_000, 3: 200_000}


class Race(NamedTuple):
    """f = 1 on an irregular unit box, or with a ``jump`` sin(pi y) on its left half."""

    dim: int
    s: float
    degree: int
    tol: float
    jump: bool = False

    def __str__(self) -> str:
        return f"{self.dim}D, s = {self.s}, P{self.degree}" + ", a jump" * self.jump

    def problem(self) -> firefrac.FractionalProblem:
        mesh, f = irregular(self.dim, 4), 1
        if self.jump:
            straight, x = box(2, 4).coordinates.dat.data_ro, SpatialCoordinate(mesh)
            mesh.coordinates.dat.data[straight[:, 0] == 0.5, 0] = 0.5
            f = conditional(x[0] < 0.5, sin(pi * x[1]), 0)
        V = FunctionSpace(mesh, "CG", self.degree)
        return firefrac.FractionalProblem(V, f, self.s, DirichletBC(V, 0, "on_boundary"))

    def truth(self) -> Truth:
        factors = [Jump(0.5, 1, 0), Wave(1, -0.5)] if self.jump else [Wave(), Wave()]
        return Separable([1, 1], [(1, factors)], self.s) if self.dim == 2 else unit_box(self.s, 3)

    def run(self, slack: float = 1, **options: Any) -> timing.Timing:
        with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
            return timing.timed(
                lambda: firefrac.adapt(self.problem(), slack * self.tol, verbose=False, **options)
            )


RACES = [
    Race(2, 0.1, 1, 1e-3),
    Race(2, 0.1, 1, 1e-4),
    Race(2, 0.1, 2, 2e-5),
    Race(3, 0.25, 1, 3e-3),
    Race(3, 0.25, 2, 1e-3),
    Race(2, 0.15, 2, 5e-5, jump=True),
    Race(2, 0.9, 1, 3e-6),
]
#: Those that are run without layers too.
COMPARED = (RACES[0], RACES[3], RACES[6])


def listed(race: Race, seconds: float) -> list[tuple[float, float, int]]:
    """Run the paper's loop for about some time. Return each mesh's time, estimate and dofs."""
    problem, start, steps = race.problem(), time.perf_counter(), []
    scheme = SchemeChoice(firefrac.BP, race.s).select(race.tol / 2, 1, problem.lambda0)
    while True:
        indicators = timing.as_listed(problem, scheme)
        estimate = float(np.linalg.norm(indicators.dat.data_ro))
        steps.append((time.perf_counter() - start, estimate, problem.V.dim()))
        if steps[-1][0] > seconds or estimate < race.tol / 2:
            return steps
        problem = firefrac.refine(problem, firefrac.mark(indicators), bisect=True)


def _curve(solution: firefrac.Solution) -> tuple[np.ndarray, list[float]]:
    return np.cumsum([r.seconds for r in solution.history]), [r.eta for r in solution.history]


def report(shrink: int, folder: Path) -> str:
    """Run all races, with tolerances ``shrink`` squared times as loose, and draw the first."""
    rows, without, runs, slack = [], [], {}, shrink**2
    for race in RACES:
        race.run(10 * slack)  # which compiles
        run = runs[race, None] = race.run(slack)
        last, error = run.result.history[-1], true_error(run.result.u, race.truth())
        figures = f"{last.dofs:,}", len(run.result.history), f"{last.eta / error:.2f}"
        rows.append([race, f"{slack * race.tol:g}", *figures, f"{run.seconds:.1f}"])
        if race in COMPARED:
            limit = GIVEN_UP[race.dim] / slack**2
            plain = runs[race, False] = race.run(slack, layers=False, max_dofs=limit)
            last = plain.result.history[-1]
            figures = f"{last.dofs:,}", f"{last.eta:.1e}", f"{plain.seconds / run.seconds:.1f}"
            without.append([race, f"{slack * race.tol:g}", *figures])
    first, budget = RACES[0], runs[RACES[0], False].seconds
    listed(first._replace(tol=0.3), 0)
    times, estimates, dofs = zip(*listed(first, budget))

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds", ylabel="estimated L2 error", title="f = 1, s = 0.1")
    axes.loglog(times, estimates, "s:", color="grey", label="the paper's listing")
    axes.loglog(*_curve(runs[first, False].result), "o-", label="layers=False")
    axes.loglog(*_curve(runs[RACES[1], None].result), "o-", label="default")
    axes.loglog(*_curve(runs[RACES[2], None].result), "o-", label="default, P2")
    axes.grid(alpha=0.3)
    axes.legend()
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "time_to_tolerance.png", dpi=110)
    tables = (
        table(["Case", "tol", "Dofs", "Meshes", "Effectivity", "Seconds"], rows),
        table(["Without layers", "tol", "Dofs", "eta", "Times as long"], without),
    )
    return "\n".join(tables) + (
        f"\nOn the first case, the paper's listing took {times[-1]:.0f} s to reach an estimate of "
        f"{estimates[-1]:.1e} on {dofs[-1]} dofs.\n"
    )
