"""Measure the default estimate over the true error, on every mesh of many runs of ``adapt``.

    scripts/run python scripts/efficiency.py [--only slit] [--processes 2]

It prints the summary of docs/accuracy.rst, and a row for each run. Finished runs are kept in the
output folder: empty it after changing firefrac.
"""

import argparse
import warnings
from pathlib import Path
from statistics import median
from typing import Any

from studies.cases import CASES, DOMAINS, Case
from studies.exact import true_error
from studies.results import run_all, table

import firefrac

#: About how many dofs a run ends with, by dimension.
SIZES = {1: 1000, 2: 6000, 3: 1500}
#: Ratios count from this many dofs.
LEAST_DOFS = 300


def measure(case: Case, size: int | None = None) -> dict[str, Any]:
    """Run a case, to the tolerance that theory expects at about ``size`` dofs."""
    mesh = DOMAINS[case.domain]()
    dim = mesh.topological_dimension
    physics, size = case.physics(dim), size or SIZES[dim]
    problem = physics.problem(mesh, case.degree, case.s)
    options = {"theta": 1} if case.refinement == "uniform" else {}
    with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
        pilot = firefrac.adapt(
            problem, 1e-12, max_dofs=max(size // 20, 100), verbose=False, **options
        ).history[-1]
    tol = pilot.eta * (size / pilot.dofs) ** -case.rate(dim)

    solutions: list[firefrac.Solution] = []
    firefrac.adapt(
        problem, tol, callback=solutions.append, max_dofs=20 * size, verbose=False, **options
    )
    last = solutions[-1]
    truth, doubt = (physics.truth(case.s), None) if physics.truth else case.finer_solve(last.eta)
    meshes = [
        (solution.history[-1].dofs, solution.eta, true_error(solution.u, truth))
        for solution in solutions
        if solution.history[-1].dofs >= LEAST_DOFS or solution is last
    ]
    return {"tol": tol, "converged": last.converged, "meshes": meshes, "doubt": doubt}


def ratios(result: dict[str, Any]) -> list[float]:
    """Return the estimate over the true error, on each mesh that counts."""
    return [eta / error for _, eta, error in result["meshes"]]


def meets_target(case: Case, result: dict[str, Any]) -> bool:
    """Return whether all ratios are in range, and the true error met the tolerance."""
    found, error = ratios(result), result["meshes"][-1][2]
    return (
        1 <= min(found)
        and max(found) <= (1.5 if case.degree == 1 else 2)
        and error <= result["tol"]
    )


def report(results: dict[Case, dict[str, Any]]) -> str:
    """Return a summary and the full table."""
    summary = []
    for label, degrees in (("P1", (1,)), ("P2", (2,)), ("P3", (3,)), ("All", (1, 2, 3))):
        chosen = {case: result for case, result in results.items() if case.degree in degrees}
        if found := [ratio for result in chosen.values() for ratio in ratios(result)]:
            spread = (f"{f(found):.2f}" for f in (min, median, max))
            misses = sum(result["meshes"][-1][2] > result["tol"] for result in chosen.values())
            summary.append([label, len(chosen), len(found), *spread, misses])
    rows = []
    for case, result in results.items():
        (dofs, _, error), found = result["meshes"][-1], ratios(result)
        truth = (
            "exact" if result["doubt"] is None else f"finer solve, ±{result['doubt'] / error:.0%}"
        )
        spread = f"{min(found):.2f} to {max(found):.2f}" + (
            "" if meets_target(case, result) else " (!)"
        )
        rows.append(
            [
                case.domain,
                case.data,
                case.s,
                case.degree,
                case.refinement,
                dofs,
                spread,
                f"{error / result['tol']:.2f}",
                truth,
            ]
        )
    return (
        table(["Degree", "Runs", "Meshes", "Least", "Median", "Most", "Runs over tol"], summary)
        + "\n"
        + table(
            ["Domain", "Data", "s", "p", "Refinement", "Dofs", "Ratio", "Error/tol", "Truth"], rows
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", default="", help="run the cases whose name contains this")
    parser.add_argument("--processes", type=int, default=2, help="how many runs go on at once")
    parser.add_argument("--output", type=Path, default=Path("output/efficiency"))
    arguments = parser.parse_args()
    cases = [case for case in CASES if arguments.only in str(case)]
    if not cases:
        parser.error(f"no case has {arguments.only!r} in its name")
    text = report(run_all(measure, cases, arguments.output, arguments.processes))
    (arguments.output / "efficiency.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
