"""The computations behind the tables and figures of Bulle et al., CMAME 407 (2023) 115943."""

import math
import warnings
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
MAX_DOFS = {(2, False): 60_000, (2, True): 25_000, (3, False): 30_000, (3, True): 15_000}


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


def _problem(run: Run) -> firefrac.FractionalProblem:
    if run.case == "sines":
        mesh = SquareMesh(4, 4, math.pi) if run.dim == 2 else CubeMesh(4, 4, 4, math.pi)
        f = math.prod(sin(x) for x in SpatialCoordinate(mesh))
    elif run.case == "checkerboard":
        mesh = domains.box(run.dim, 4)
        f = exact.checkerboard_data(mesh)
    else:
        mesh, f = domains.torus(0.09 * run.shrink ** (1 / 3) if run.shrink < 10 else 0.25), 1
    V = FunctionSpace(mesh, "CG", 1)
    return firefrac.FractionalProblem(V, f, run.s, DirichletBC(V, 0, "on_boundary"))


def _scheme(run: Run, lambda0: float) -> Any:
    """Return the paper's fixed BP, the BURA that is as accurate, or a negligible one, or the class."""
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


def compute(folder: Path, run: Run) -> dict[str, Any]:
    """Do a run, and draw its pictures of meshes and solutions into ``folder``."""
    problem, result = _problem(run), {"meshes": []}
    max_dofs = MAX_DOFS[run.dim, run.adaptive_mesh] // run.shrink
    to_tolerance = run.case == "torus" or (run.case, run.dim) == ("sines", 2)
    tol = (1e-2 if run.case == "torus" else TOLERANCE) * run.shrink if to_tolerance else 2e-8
    scheme = _scheme(run, problem.lambda0)
    if not (to_tolerance or run.adaptive_scheme):
        tol = 100 * scheme.error(problem.lambda0) if run.case == "sines" else tol
    fixed = not run.adaptive_scheme

    def record(solution: firefrac.Solution) -> None:
        result["meshes"].append(asdict(solution.history[-1]) | _errors(run, solution))
        steps = len(solution.history) - 1
        if (run.case, run.dim, steps, fixed) == (
            "sines",
            2,
            5 if run.shrink == 1 else 1,
            True,
        ) and run.s in POWERS[::2]:
            result["terms"] = _term_errors(solution)

    with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
        solution = firefrac.adapt(
            problem,
            tol,
            scheme=scheme,
            estimator=firefrac.BankWeiser(),
            theta=THETA if run.adaptive_mesh else 1,
            balance=1,
            max_dofs=None if to_tolerance else max_dofs,
            callback=lambda solution: (
                record(solution),
                _draw(folder, run, solution, max_dofs // 10, result),
            ),
            verbose=False,
        )
    if run.dim == 3 and run.adaptive_mesh and run.s == 0.5:
        solution.plot(folder / f"{run.case}_3d_solution.png")
        solution.plot_mesh(folder / f"{run.case}_3d_mesh.png")
    return result | {"lambda0": problem.lambda0}


def _draw(
    folder: Path, run: Run, solution: firefrac.Solution, dofs: int, result: dict[str, Any]
) -> None:
    """Draw the first adapted 2D mesh that has some dofs."""
    wanted = run.dim == 2 and run.adaptive_mesh and not run.adaptive_scheme and run.family == "BP"
    if (
        wanted
        and run.s in POWERS[::2]
        and solution.history[-1].dofs >= dofs
        and "drawn" not in result
    ):
        result["drawn"] = True
        solution.plot_mesh(folder / f"checkerboard_mesh_s{run.s}.png")
