"""The time to a tolerance with ``max_degree``, beside NGSolve and beside degree 1."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from firedrake import DirichletBC, FunctionSpace, UnitDiskMesh
from matplotlib.figure import Figure

import firefrac
from firefrac.parametric.skeleton import all_terms

from .domains import box, l_shape
from .exact import Truth, checkerboard, checkerboard_data, true_error, unit_box
from .races import Race
from .results import table
from .round import Shells, radial
from .shaped import sphere_of
from .timing import output_of

#: Each race, with the degree and the levels that are best for a tensor grid.
GRIDS = {
    Race(2, 0.1, 1, 1e-3): (3, 6),
    Race(2, 0.3, 1, 1e-4): (4, 6),
    Race(2, 0.3, 1, 1e-6): (5, 11),
    Race(2, 0.5, 1, 1e-8): (7, 11),
    Race(3, 0.25, 1, 1e-3): (2, 7),
}
#: The least time counts, of as many runs as fit in about this many seconds.
PATIENCE = 12.0

Maker = Callable[[], firefrac.FractionalProblem]


class Result(NamedTuple):
    """The CPU seconds of a run, its last dofs, and its true error."""

    seconds: float
    dofs: int
    error: float


def on_grid(race: Race, degree: int, levels: int, repeats: int) -> Result:
    """Run ``tensor_grid.py`` on one thread, in ``$NGSOLVE_PYTHON`` or else in this Python."""
    half = np.linspace(0, 1, levels + 1) ** ((degree + 1.5) / (2 * race.s + 0.5)) / 2
    scheme = firefrac.BURA.for_error(race.s, race.tol / 3, race.dim * np.pi**2)
    task = {"ticks": np.union1d(half, 1 - half), "terms": np.column_stack(all_terms(scheme))}
    python, script = os.environ.get("NGSOLVE_PYTHON", sys.executable), "tensor_grid.py"
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / name) for name in ("task.npz", "result.npz")]
        np.savez(paths[0], dim=race.dim, degree=degree, repeats=repeats, **task)
        output_of([python, script, *paths], OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
        found = dict(np.load(paths[1]))
    errors = found["values"] - unit_box(race.s, race.dim)(found["points"])
    return Result(
        float(found["seconds"]), int(found["dofs"]), (found["weights"] @ errors**2) ** 0.5
    )


def _raising(make: Maker, tol: float) -> tuple[float, firefrac.Solution]:
    """Return the least CPU time of some runs with ``max_degree``, of which the first compiles."""
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) + times[-1] < PATIENCE:
        start = time.process_time()
        solution = firefrac.adapt(make(), tol, max_degree=8, verbose=False)
        times.append(time.process_time() - start)
    assert solution.converged
    return min(times), solution


def _linear(make: Maker, tol: float, seconds: float) -> list[tuple[float, float]]:
    """Return the CPU time and the estimate of each mesh at degree 1, until a time has passed."""
    steps: list[tuple[float, float]] = []

    def note(solution: firefrac.Solution) -> None:
        steps.append((time.process_time() - start, solution.eta or 0))
        if steps[-1][0] > limit:
            raise TimeoutError

    for limit in (seconds / 5, seconds):  # noqa: B007  (the first compiles)
        steps, start = [], time.process_time()
        with suppress(TimeoutError):
            firefrac.adapt(make(), tol, callback=note, verbose=False)
    return steps


def _held(mesh: Any, f: Any, s: float, **options: Any) -> firefrac.FractionalProblem:
    V = FunctionSpace(mesh, "CG", 1)
    return firefrac.FractionalProblem(V, f, s, DirichletBC(V, 0, "on_boundary"), **options)


def _checkerboard() -> firefrac.FractionalProblem:
    return _held(mesh := box(2, 4), checkerboard_data(mesh), 0.5)


def _disc() -> firefrac.FractionalProblem:
    return _held(mesh := UnitDiskMesh(1), 1, 0.5, geometry={"on_boundary": sphere_of(mesh)})


#: Problems at s = 0.5 that no tensor grid was made for: their tolerance, and their solution.
OTHERS: dict[str, tuple[Maker, float, Callable[[], Truth] | None]] = {
    "L-shape": (lambda: _held(l_shape(2), 1, 0.5), 1e-7, None),
    "Checkerboard": (_checkerboard, 1e-7, lambda: checkerboard(0.5, 2)),
    "Disc": (_disc, 1e-6, lambda: radial(Shells(), 0.5)),
}


def _figures(solution: firefrac.Solution, tol: float, error: float | None) -> list[Any]:
    last = solution.history[-1]
    return [f"{tol:.0e}", last.degree, f"{last.dofs:,}", f"{error / tol:.2f}" if error else "-"]


def draw(folder: Path, slack: float) -> None:
    """Draw the error against the time at s = 0.3, for degree 1, ``max_degree`` and NGSolve."""
    race, truth = Race(2, 0.3, 1, 1e-6), unit_box(0.3, 2)
    runs = [_raising(race.problem, tol) for tol in np.logspace(-3, -7, 5) * slack]
    grids = {1e-3: (3, 4), 1e-4: (4, 6), 1e-5: (5, 8), 1e-6: (5, 11), 1e-7: (6, 13)}
    peer = [on_grid(race._replace(tol=tol), *grid, 5) for tol, grid in grids.items()]
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="CPU seconds", ylabel="L2 error", title="f = 1, s = 0.3")
    linear = _linear(race.problem, race.tol, 2 * runs[-1][0])
    axes.loglog(*zip(*linear), "o-", label="degree 1, as estimated on each mesh")
    errors = [true_error(solution.u, truth) for _, solution in runs]
    axes.loglog([seconds for seconds, _ in runs], errors, "o-", label="max_degree=8")
    times, _, errors = zip(*peer)
    axes.loglog(times, errors, "s:", color="grey", label="NGSolve on tuned grids, no estimate")
    axes.grid(alpha=0.3)
    axes.legend()
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "error_against_time.png", dpi=110)


def degree(shrink: int) -> str:
    """``max_degree=8`` beside NGSolve on tuned grids. It draws ``error_against_time.png``."""
    boxes, others, slack = [], [], shrink**2
    for race, grid in GRIDS.items():
        seconds, solution = _raising(race.problem, tol := slack * race.tol)
        peer = on_grid(race, *grid, repeats=int(np.clip(5 * PATIENCE / seconds, 2, 20)))
        error = true_error(solution.u, unit_box(race.s, race.dim))
        boxes.append(
            [f"{race.dim}D, s = {race.s}", *_figures(solution, tol, error), f"{seconds:.1f}"]
            + [f"{peer.dofs:,}", f"{peer.error / race.tol:.2f}", f"{seconds / peer.seconds:.1f}"]
        )
    for name, (make, tol, truth) in OTHERS.items():
        seconds, solution = _raising(make, tol := slack * tol)
        error = true_error(solution.u, truth()) if truth else None
        reached = _linear(make, tol, seconds)[-1][1]
        others.append([name, *_figures(solution, tol, error), f"{seconds:.1f}", f"{reached:.0e}"])
    draw(Path("output"), slack)
    heads = ["Case", "tol", "Degree", "Dofs", "Error/tol", "Seconds"]
    peer_heads = ["NGSolve: dofs", "Error/tol", "Times as fast"]
    return table(heads + peer_heads, boxes) + "\n" + table([*heads, "eta of P1 by then"], others)
