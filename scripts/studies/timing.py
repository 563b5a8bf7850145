"""What the benchmark times: by default, checkerboard data with zero Dirichlet values."""

import gc
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import firedrake
import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    dot,
    dx,
    grad,
)
from petsc4py import PETSc

import firefrac
from firefrac.estimators.error_field import ErrorField
from firefrac.estimators.local_space import LocalSpaces
from firefrac.estimators.slate import SlateProblems
from firefrac.meshes.cells import cell_function
from firefrac.parametric.ensemble import Members
from firefrac.parametric.solver import TermSolutions
from firefrac.problem.state import current_state

from .domains import box
from .exact import checkerboard_data

STAGES = ("scheme", "setup", "solves", "estimate", "mark", "refine")
POISSON = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-8}


class Timing(NamedTuple):
    """The seconds of a call, those of PETSc's events within it, and what it returned."""

    seconds: float
    events: dict[str, float]
    result: Any


def timed(call: Callable[[], Any], repeats: int = 1, events: tuple[str, ...] = ()) -> Timing:
    """Return the fastest of some calls."""
    names = (*(f"firefrac.{stage}" for stage in STAGES), *events)

    def clocks() -> np.ndarray:
        return np.array([PETSc.Log.Event(name).getPerfInfo()["time"] for name in names])

    best = None
    for _ in range(repeats):
        gc.collect()
        COMM_WORLD.barrier()
        before, start = clocks(), time.perf_counter()
        result = call()
        seconds = max(COMM_WORLD.allgather(time.perf_counter() - start))
        if best is None or seconds < best.seconds:
            best = Timing(seconds, dict(zip((*STAGES, *events), clocks() - before)), result)
    assert best is not None
    return best


def problem(V: Any, s: float) -> firefrac.FractionalProblem:
    """Return the checkerboard problem."""
    return firefrac.FractionalProblem(
        V, checkerboard_data(V.mesh()), s, DirichletBC(V, 0, "on_boundary")
    )


def poisson(V: Any, c: float = 0.0, b: float = 1.0, f: Any = None) -> Function:
    """Do the unit of cost: one Poisson solve, assembly included. Or do one term's."""
    u, v, solution = TrialFunction(V), TestFunction(V), Function(V)
    form = (
        dot(grad(u), grad(v))
        if not c
        else Constant(b) * dot(grad(u), grad(v)) + Constant(c) * u * v
    )
    f = checkerboard_data(V.mesh()) if f is None else f
    load, bc = f * v * dx, DirichletBC(V, 0, "on_boundary")
    firedrake.solve(form * dx == load, solution, bcs=bc, solver_parameters=POISSON)
    return solution


def as_listed(problem: firefrac.FractionalProblem, scheme: firefrac.Scheme) -> Function:
    """Do the paper's listing: a fresh solve and a Slate estimate for each term.

    Return the indicators.
    """
    V, source = problem.V, current_state(problem.statement).source
    degree, geometry, nodal = source.operator.degree, source.operator.geometry, 0
    local = SlateProblems(LocalSpaces(source.operator, degree + 1, degree))
    for w, c, b in zip(scheme.weights, scheme.reactions, scheme.diffusions):
        u = poisson(V, c, b, problem.f).dat.data_ro
        term = TermSolutions(
            firefrac.Scheme(scheme.s, [w], [c], [b]), u[None], np.array([[1.0, 0.0]])
        )
        nodal = nodal + local.errors(source, term, Members(V.mesh()))
    return cell_function(V.mesh(), np.sqrt(ErrorField(nodal, degree + 1).squares(geometry)))


#: What can be timed on a space, for a power.
KINDS: dict[str, Callable[[Any, float], Any]] = {
    "Poisson": lambda V, s: poisson(V),
    "None": lambda V, s: firefrac.solve(problem(V, s), estimator=None, verbose=False),
    "BankWeiser": lambda V, s: firefrac.solve(
        problem(V, s), estimator=firefrac.BankWeiser(), verbose=False
    ),
    "BankWeiser, BP": lambda V, s: firefrac.solve(
        problem(V, s),
        scheme=firefrac.BP(s, 0.41 if s != 0.5 else 0.246),
        estimator=firefrac.BankWeiser(),
        verbose=False,
    ),
    "default": lambda V, s: firefrac.solve(problem(V, s), verbose=False),
}


def space(dim: int, n: int, degree: int = 1) -> Any:
    """Return a space on the unit box."""
    return FunctionSpace(box(dim, n), "CG", degree)


def adapt(dim: int, s: float, tol: float, **options: Any) -> firefrac.Solution:
    """Adapt from 8 by 8 squares, or from 4 by 4 by 4 cubes."""
    with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
        return firefrac.adapt(
            problem(space(dim, 8 if dim == 2 else 4), s), tol, verbose=False, **options
        )


def peak_megabytes() -> float:
    """Return this process's peak resident memory, on Linux. getrusage would count its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def in_a_job(module: str, arguments: list[Any], ranks: int = 1) -> dict[str, Any]:
    """Run a module in a job of its own, and return the figures that it prints last."""
    command = ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, "-m", module]
    return json.loads(output_of([*command, json.dumps(arguments)]).splitlines()[-1])


def apart(
    kind: str, dim: int, n: int, powers: list[float], repeats: int = 1, ranks: int = 1
) -> dict[str, Any]:
    """Return the seconds for each power, and the peak memory, in a process of its own."""
    return in_a_job(__name__, [kind, dim, n, powers, repeats], ranks)


def output_of(
    command: list[str], cwd: Path | str = Path(__file__).parents[1], **variables: str
) -> str:
    """Run a command, and return what it prints."""
    # An explicit environment leaves out what this process's MPI has set behind Python's back.
    return subprocess.run(
        command, cwd=cwd, env=os.environ | variables, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


if __name__ == "__main__":
    kind, dim, n, powers, repeats = json.loads(sys.argv[1])
    KINDS[kind](space(dim, 6), 0.5)
    V = space(dim, n)
    seconds = [timed(lambda s=s: KINDS[kind](V, s), repeats).seconds for s in powers]
    PETSc.Sys.Print(
        json.dumps({"seconds": seconds, "megabytes": peak_megabytes(), "dofs": int(V.dim())})
    )
