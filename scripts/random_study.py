"""Run ``adapt`` on problems drawn at random, and compare it with their separable solutions.

    scripts/run python scripts/random_study.py [--seed 1] [--count 200] [--processes 2]
    scripts/run python scripts/random_study.py --seed 1 --only 17 42

Finished runs are kept in the output folder: empty it after changing firefrac.
"""

import time
import traceback
import warnings
from itertools import islice
from statistics import median
from typing import Any

from studies.draws import Draw, draw, kept
from studies.exact import true_error
from studies.results import one_line, run_all, seeded_arguments, table
from studies.tolerances import tolerance

import firefrac
from firefrac.adaptivity.layered import recall

#: The estimate is judged where the true error is above this share of the tolerance.
JUDGED_FROM = 1 / 5
#: The most that the estimate may be there, over the true error.
MOST_RATIO = 2.5


def _target(drawn: Draw, tol: float, size: float) -> dict[str, float]:
    return {"rtol": tol / size} if drawn.relative and tol < size / 2 else {"tol": tol}


def tests_something(result: dict[str, Any]) -> bool:
    """Return whether a draw's tolerance is one that u = 0 would miss."""
    return result["tol"] is None or result["tol"] < result["norm"]


def measure(drawn: Draw, verbose: bool = False) -> dict[str, Any]:
    """Run a problem, if it tests something, and return what happened. An exception is a result."""
    truth = drawn.truth()
    result: dict[str, Any] = {"norm": truth.norm, "tol": None, "converged": False, "raised": None}

    def show(solution: firefrac.Solution) -> None:
        error = true_error(solution.u, truth)
        print(
            f"{solution.history[-1].dofs:8} dofs   eta {solution.eta:.3e}   error {error:.3e}   "
            f"eta/error {solution.eta / error:.2f}   error/tol {error / result['tol']:.2f}",
            flush=True,
        )

    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result["tol"] = tolerance(drawn, drawn.problem(), truth)
            if not tests_something(result) and not verbose:
                return result
            start = time.perf_counter()
            # A new problem, so that the run gains nothing from the solves that set its tolerance.
            solution = firefrac.adapt(
                drawn.problem(),
                **_target(drawn, result["tol"], truth.norm),
                norm=drawn.norm,
                layers=drawn.layers,
                max_dofs=drawn.max_dofs,
                callback=show if verbose else None,
                verbose=False,
            )
        except Exception as error:
            result["raised"] = one_line(error)
            if verbose:
                traceback.print_exc()
        else:
            result |= {
                "seconds": time.perf_counter() - start,
                "dofs": solution.history[-1].dofs,
                "meshes": len(solution.history),
                "eta": float(solution.eta),
                "error": true_error(solution.u, truth),
                "converged": bool(solution.converged),
                "layered": recall(solution.u.function_space().mesh()) is not None,
            }
    # Python shows neither of these to users by default.
    shown = (w for w in caught if w.category not in (DeprecationWarning, ResourceWarning))
    return result | {"warnings": list(dict.fromkeys(str(warning.message) for warning in shown))}


def ratio(result: dict[str, Any]) -> float | None:
    """Return the estimate over the true error on the last mesh, if it is to be judged."""
    if result["raised"] or result["error"] <= JUDGED_FROM * result["tol"]:
        return None
    return result["eta"] / result["error"]


def misses(result: dict[str, Any]) -> list[str]:
    """Return all that a run got wrong."""
    if result["raised"]:
        return [f"raised {result['raised']}"]
    if not tests_something(result):
        return ["tests nothing, since u = 0 meets its tolerance"]
    found, excess = [], result["error"] / result["tol"]
    if not result["converged"]:
        said = " ".join(result["warnings"])
        found.append(f"did not converge, with an error of {excess:.3g} tol ({said})")
    elif excess > 1:
        found.append(f"converged with an error of {excess:.3g} tol")
    if (found_ratio := ratio(result)) is not None and not 1 <= found_ratio <= MOST_RATIO:
        found.append(f"estimated {found_ratio:.3g} times the error")
    return found


def report(results: dict[Draw, dict[str, Any]]) -> str:
    """Return a summary of a seed's first problems, and a line for each run that missed anything."""
    drawn, held = max(problem.index for problem in results) + 1, len(results)
    results = {problem: result for problem, result in results.items() if tests_something(result)}
    excesses = [r["error"] / r["tol"] for r in results.values() if r["converged"]]
    ratios = [found for found in map(ratio, results.values()) if found is not None]
    rows = [
        ["Drawn", drawn],
        ["Left out, beyond double precision", drawn - held],
        ["Left out, as u = 0 meets tol", held - len(results)],
        ["With point sources", sum(bool(problem.points) for problem in results)],
        ["In the energy norm", sum(problem.norm == "energy" for problem in results)],
        ["Ended on a layered mesh", sum(r.get("layered", False) for r in results.values())],
        ["Raised", sum(bool(result["raised"]) for result in results.values())],
        ["Converged", f"{len(excesses)} of {len(results)}"],
        ["Converged above tol", sum(excess > 1 for excess in excesses)],
        ["Worst error/tol of the converged", f"{max(excesses):.2f}" if excesses else "none"],
        ["Runs with an error above tol/5", len(ratios)],
    ]
    for label, pick in (("Least", min), ("Median", median), ("Most", max)):
        rows.append([f"{label} eta/error of those", f"{pick(ratios):.2f}" if ratios else "none"])
    lines = [
        f"* Problem {problem.index} {' and '.join(found)}: {problem.describe()}\n"
        for problem, result in results.items()
        if (found := misses(result))
    ]
    return table(["Seed", next(iter(results)).seed], rows) + "\n" + "".join(lines)


def main() -> None:
    arguments = seeded_arguments(__doc__, 200, "output/random_study")
    if arguments.only:
        for index in arguments.only:
            drawn = draw(arguments.seed, index)
            print(f"{drawn}, condition {drawn.condition:.1e}: {drawn.describe()}", flush=True)
            result = measure(drawn, verbose=True)
            print(result, " and ".join(misses(result)) or "missed nothing", "", sep="\n")
        return
    problems, results = kept(arguments.seed), {}
    while lacking := arguments.count - sum(map(tests_something, results.values())):
        more = list(islice(problems, lacking))
        results |= run_all(measure, more, arguments.output, arguments.processes)
    text = report(results)
    (arguments.output / f"seed_{arguments.seed}.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
