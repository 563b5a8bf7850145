"""The computations behind the tables and figures of Bulle et al., CMAME 407 (2023) 115943."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import CubeMesh, DirichletBC, FunctionSpace, SpatialCoordinate, SquareMesh, sin

import firefrac

from . import domains, exact

POWERS = (0.1, 0.3, 0.5, 0.7, 0.9)
FAMILIES = {"BP": firefrac.BP, "BURA": firefrac.BURA}
#: The paper's counts of solves fit this fixed BP scheme and this tolerance.
KAPPA, TOLERANCE = 0.41, 1e-4
#: The paper gives no theta. Its authors' demonstration uses this one.
THETA = 0.3
#: Runs stop at these dofs, by dimension and by whether they are adaptive.
MAX_DOFS = {(2, False): 60_000, (2, True): 25_000, (3, False): 30_000, (3, True): 120_000}


@dataclass(frozen=True)
class Run:
    """A run of ``adapt`` with the Bank-Weiser estimator. ``shrink`` divides its size."""

    case: str
    dim: int
    s: float
    family: str = "BP"
    adaptive_mesh: bool = False
    adaptive_scheme: bool = False
    shrink: int = 1

    def __str__(self) -> str:
        mesh = "adaptive" if self.adaptive_mesh else "uniform"
        scheme = "adaptive" if self.adaptive_scheme else "fixed"
        size = f" shrunk {self.shrink}" if self.shrink > 1 else ""
        return f"{self.dim}D {self.case} s={self.s} {mesh} mesh {scheme} {self.family}{size}"


def _problem(run: Run, n: int = 4) -> firefrac.FractionalProblem:
    if run.case == "sines":
        mesh = SquareMesh(n, n, math.pi) if run.dim == 2 else CubeMesh(n, n, n, math.pi)
        f = math.prod(sin(x) for x in SpatialCoordinate(mesh))
    elif run.case == "checkerboard":
        mesh = domains.box(run.dim, n)
        f = exact.checkerboard_data(mesh)
    else:
        mesh, f = domains.torus(0.09 * run.shrink ** (1 / 3) if run.shrink < 10 else 0.25), 1
    V = FunctionSpace(mesh, "CG", 1)
    return firefrac.FractionalProblem(V, f, run.s, DirichletBC(V, 0, "on_boundary"))


def _scheme(run: Run, lambda0: float) -> Any:
    """Return the class, a negligible scheme, or the paper's BP or a BURA as accurate."""
    family = FAMILIES[run.family]
    if run.adaptive_scheme:
        return family
    if run.case == "checkerboard":
        return family.for_error(run.s, 1e-8, lambda0)
    fixed = firefrac.BP(run.s, 0.48 if run.case == "torus" else KAPPA)
    return fixed if run.family == "BP" else family.for_error(run.s, fixed.error(lambda0), lambda0)


def _sines(factor: float) -> exact.Truth:
    return lambda points: factor * np.sin(points).prod(axis=1)


def _errors(run: Run, solution: firefrac.Solution) -> dict[str, float]:
    if run.case == "sines":
        factors = {"error": run.dim**-run.s, "error_fe": solution.scheme(run.dim)}
        return {
            name: exact.true_error(solution.u, _sines(factor), 0)
            for name, factor in factors.items()
        }
    if run.case == "checkerboard":
        return {"error": exact.true_error(solution.u, exact.checkerboard(run.s, run.dim))}
    return {}


def _term_errors(solution: firefrac.Solution) -> list[list[float]]:
    """Return c / b, the true error and the estimate of each term."""
    return [
        [
            term.reaction / term.diffusion,
            exact.true_error(term.u, _sines(1 / (term.reaction + 2 * term.diffusion)), 0),
            term.eta,
        ]
        for term in firefrac.terms(solution.problem, solution.scheme)
    ]


def _solutions(run: Run, visit: Callable[[firefrac.Solution], None]) -> firefrac.Solution:
    """Visit the solution on each mesh, and return the last."""
    problem, max_dofs = _problem(run), MAX_DOFS[run.dim, run.adaptive_mesh] // run.shrink
    options = {
        "scheme": _scheme(run, problem.lambda0),
        "estimator": firefrac.BankWeiser(),
        "verbose": False,
    }
    if run.dim == 3 and not run.adaptive_mesh:
        for level in itertools.count():
            visit(solution := firefrac.solve(_problem(run, 4 * 2**level), **options))
            if solution.problem.V.dim() >= max_dofs and level:
                return solution
    if run.case == "torus" or run.case == "sines":
        options["tol"] = (1e-2 if run.case == "torus" else TOLERANCE) * run.shrink
    else:
        options |= {"tol": 2e-8, "max_dofs": max_dofs}
    with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
        theta = THETA if run.adaptive_mesh else 1
        return firefrac.adapt(
            problem, theta=theta, balance=1, bisect=True, callback=visit, **options
        )


def compute(folder: Path, run: Run) -> dict[str, Any]:
    """Do a run, and draw its pictures of meshes and solutions into ``folder``."""
    result: dict[str, Any] = {"meshes": []}
    shown = run.dim == 2 and run.s in POWERS[::2] and not run.adaptive_scheme

    def visit(solution: firefrac.Solution) -> None:
        steps = len(result["meshes"])
        result["meshes"].append(asdict(solution.history[-1]) | _errors(run, solution))
        if shown and run.case == "sines" and steps == (5 if run.shrink == 1 else 1):
            result["terms"] = _term_errors(solution)
        if shown and run.adaptive_mesh and run.family == "BP" and steps == 10:
            solution.plot_mesh(folder / f"checkerboard_mesh_s{run.s}.png")

    last = _solutions(run, visit)
    if run.dim == 3 and run.adaptive_mesh and run.s == 0.5:
        last.plot(folder / f"{run.case}_3d_solution.png")
        last.plot_mesh(folder / f"{run.case}_3d_mesh.png")
    return result | {"lambda0": last.problem.lambda0}
