"""Compare ``adapt`` with exact solutions on curved domains, the sphere and a periodic square.

    scripts/run python scripts/geometry_study.py [--draws 30] [--processes 2]

It prints the tables of docs/geometry.rst. Finished runs are kept in the output folder: empty it
after changing firefrac.
"""

import argparse
import itertools
import warnings
from math import pi, sqrt
from pathlib import Path
from typing import Any

from firedrake import DirichletBC, FunctionSpace, SquareMesh, norm
from studies.exact import true_error
from studies.results import run_all, table
from studies.shaped import CASES, drawn

import firefrac

NAMES, POWERS = ("disc", "annulus", "sphere", "periodic square", "ball"), (0.15, 0.5, 0.9)
#: ``tol`` over the norm of u, by degree. The ball takes ten times that, and degrees 1 and 2.
SHARES = {1: 3e-3, 2: 5e-4, 3: 2e-4}
MAX_DOFS = 20_000


def adapted(problem: firefrac.FractionalProblem, tol: float, **options: Any) -> firefrac.Solution:
    """Return what ``adapt`` does, in silence."""
    with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
        return firefrac.adapt(problem, tol, **{"max_dofs": MAX_DOFS, "verbose": False} | options)


def measure(job: tuple[Any, ...]) -> dict[str, Any]:
    """Run a named case for a power and a degree, or the random one of a seed.

    An odd seed starts from degree 1, and may raise that.
    """
    name, *rest = job
    maker, s, degree = drawn(*rest) if name == "random" else (CASES[name], *rest)
    free = name == "random" and rest[0] % 2
    problem, truth = maker(s, 1 if free else degree)
    size = norm(adapted(problem, 1e-300, max_dofs=100, layers=False).u)
    tol = SHARES[degree] * size * (10 if name == "ball" else 1)
    solution = adapted(problem, tol, max_degree=8 if free else None)
    error, dofs = true_error(solution.u, truth), solution.history[-1].dofs
    result = {"converged": solution.converged, "error": error / tol, "ratio": solution.eta / error}
    if name == "disc":
        V = FunctionSpace(SquareMesh(4, 4, sqrt(pi)), "CG", degree)
        square = firefrac.FractionalProblem(V, 1, s, DirichletBC(V, 0, "on_boundary"))
        result["dofs"] = dofs, adapted(square, tol).history[-1].dofs
    return result


def summary(name: str, results: list[dict[str, Any]]) -> list[Any]:
    """Return a row of the first table."""
    done = [result for result in results if result["converged"]]
    # Where u is a constant, all that is measured is the exact solution's own quadrature.
    ratios = [result["ratio"] for result in done if result["error"] > 0.01]
    worst = max(result["error"] for result in done)
    return [name, len(results), len(done), *(f"{x:.2f}" for x in (worst, min(ratios), max(ratios)))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=30, help="how many random problems")
    parser.add_argument("--seed", type=int, default=0, help="that of the first")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--output", type=Path, default=Path("output/geometry"))
    arguments = parser.parse_args()
    jobs: list[tuple[Any, ...]] = [
        job for job in itertools.product(NAMES, POWERS, SHARES) if job[::2] != ("ball", 3)
    ]
    jobs += [("random", arguments.seed + draw) for draw in range(arguments.draws)]
    results = run_all(measure, jobs, arguments.output, arguments.processes)

    header = ["Domain", "Runs", "Converged", "Worst error/tol", "Least eta/error", "Most eta/error"]
    groups = itertools.groupby(results, lambda job: job[0])
    print(table(header, [summary(name, [results[job] for job in own]) for name, own in groups]))
    rows = [
        [f"P{degree}", *("{} / {}".format(*results["disc", s, degree]["dofs"]) for s in POWERS)]
        for degree in SHARES
    ]
    print(table(["Dofs, disc / square", *(f"s = {s}" for s in POWERS)], rows))
