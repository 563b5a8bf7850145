"""Run ``adapt`` on problems drawn at random, and compare its estimates with the errors.

    scripts/run python scripts/random_study.py [--seed 1] [--count 200] [--processes 2]
    scripts/run python scripts/random_study.py --seed 1 --only 17 42
    scripts/run python scripts/random_study.py --polytopes
    scripts/run python scripts/random_study.py --tight

Boxes have separable solutions. On polygons and polyhedra, ``firefrac.bounds`` encloses the error.
Finished runs are kept in the output folder: empty it after changing firefrac.
"""

import signal
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count, islice
from math import inf
from statistics import median
from typing import Any

from firedrake import norm
from studies.draws import Draw, draw, kept, started, with_max_degree
from studies.exact import true_error
from studies.polytopes import Polytope, polytope
from studies.results import one_line, run_all, seeded_arguments, table
from studies.tolerances import tolerance

import firefrac
from firefrac.adaptivity.layered import recall

#: The estimate is judged where the true error is above this share of the tolerance.
JUDGED_FROM = 1 / 5
#: The most that the estimate may be there, over the true error.
MOST_RATIO = 2.5
#: How close the bounds are to be, where they stand for the true error.
REFERENCE_RATIO = 1.2
#: Bounds are sought for a last mesh of at most so many cells, by dimension. Beyond that they take
#: minutes, and are seldom that close.
BOUNDED_CELLS = {2: 20_000, 3: 1000}
#: Nor are they sought for more CPU seconds than this.
BOUNDED_SECONDS = 240
#: The highest degree on boxes.
MOST_DEGREE = 6
#: A run with more meshes than this has crawled.
MOST_MESHES = 8


def _target(drawn: Draw, tol: float, size: float) -> dict[str, float]:
    return {"rtol": tol / size} if drawn.relative and tol < size / 2 else {"tol": tol}


def tests_something(result: dict[str, Any]) -> bool:
    """Return whether a draw's tolerance is one that u = 0 would miss."""
    return result["tol"] is None or result["tol"] < result["norm"]


def _adapted(drawn: Draw | Polytope, **options: Any) -> tuple[firefrac.Solution, dict[str, Any]]:
    start = time.perf_counter()
    options |= {"norm": drawn.norm, "layers": drawn.layers, "max_dofs": drawn.max_dofs}
    options |= {"max_degree": drawn.max_degree, "verbose": False}
    first = started(drawn)
    solution = firefrac.adapt(first.problem(), **options)
    return solution, {
        "seconds": time.perf_counter() - start,
        "dofs": solution.history[-1].dofs,
        "raised degree": solution.history[-1].degree > first.degree,
        "meshes": len(solution.history),
        "eta": float(solution.eta),
        "converged": bool(solution.converged),
        "layered": recall(solution.u.function_space().mesh()) is not None,
    }


def _on_box(drawn: Draw, result: dict[str, Any], verbose: bool) -> None:
    truth = drawn.truth()

    def show(solution: firefrac.Solution) -> None:
        error = true_error(solution.u, truth)
        print(
            f"{solution.history[-1].dofs:8} dofs   eta {solution.eta:.3e}   error {error:.3e}   "
            f"eta/error {solution.eta / error:.2f}   error/tol {error / result['tol']:.2f}",
            flush=True,
        )

    # The run makes a new problem, so it gains nothing from the solves that set its tolerance.
    result |= {"norm": truth.norm, "tol": tolerance(drawn, drawn.problem(), truth)}
    result["squeezed"] = drawn.squeeze > 1
    if tests_something(result) or verbose:
        target = _target(drawn, result["tol"], truth.norm)
        solution, found = _adapted(drawn, **target, callback=show if verbose else None)
        result |= found | {"error": true_error(solution.u, truth)}


@contextmanager
def _given_up_after(seconds: float) -> Iterator[None]:
    def give_up(*_: Any) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, give_up)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        with suppress(TimeoutError):
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _on_polytope(drawn: Polytope, result: dict[str, Any], verbose: bool) -> None:
    solution, found = _adapted(drawn, rtol=drawn.rtol, callback=print if verbose else None)
    size = norm(solution.u)
    lower, upper = 0.0, inf
    if solution.history[-1].cells <= BOUNDED_CELLS[drawn.dim]:
        with _given_up_after(BOUNDED_SECONDS):
            lower, upper = firefrac.bounds(solution.problem, solution.u, ratio=REFERENCE_RATIO)
    result |= found | {"norm": size, "tol": drawn.rtol * size}
    result |= {"error": (lower + upper) / 2, "bounds": (lower, upper)}


def measure(drawn: Draw | Polytope, verbose: bool = False) -> dict[str, Any]:
    """Run a problem, if it tests something, and return what happened. An exception is a result."""
    result: dict[str, Any] = {"tol": None, "converged": False, "raised": None}
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            (_on_box if isinstance(drawn, Draw) else _on_polytope)(drawn, result, verbose)
        except Exception as error:
            result["raised"] = one_line(error)
            if verbose:
                traceback.print_exc()
    # Python shows neither of these to users by default.
    shown = (w for w in caught if w.category not in (DeprecationWarning, ResourceWarning))
    return result | {"warnings": list(dict.fromkeys(str(warning.message) for warning in shown))}


def _ends(result: dict[str, Any]) -> tuple[float, float]:
    return result.get("bounds") or (result["error"], result["error"])


def is_known(result: dict[str, Any]) -> bool:
    """Return whether a run's error is known well enough to count."""
    return not result["raised"] and _ends(result)[1] <= REFERENCE_RATIO * _ends(result)[0]


def ratio(result: dict[str, Any]) -> float | None:
    """Return the estimate over the true error on the last mesh, if it is to be judged."""
    if not is_known(result) or result["error"] <= JUDGED_FROM * result["tol"]:
        return None
    return result["eta"] / result["error"]


def misses(result: dict[str, Any]) -> list[str]:
    """Return all that a run got wrong for certain."""
    if result["raised"]:
        return [f"raised {result['raised']}"]
    if not tests_something(result):
        return ["tests nothing, since u = 0 meets its tolerance"]
    found, excess, (lower, upper) = [], result["error"] / result["tol"], _ends(result)
    # Only on boxes is the tolerance known to be within reach, unless it was squeezed.
    if not result["converged"] and "bounds" not in result and not result.get("squeezed"):
        said = " ".join(result["warnings"])
        found.append(f"did not converge, with an error of {excess:.3g} tol ({said})")
    elif result["converged"] and lower > result["tol"]:
        found.append(f"converged with an error of {excess:.3g} tol")
    if result.get("meshes", 0) > MOST_MESHES:
        found.append(f"took {result['meshes']} meshes")
    if lower > JUDGED_FROM * result["tol"] and not lower <= result["eta"] <= MOST_RATIO * upper:
        found.append(f"estimated {result['eta'] / result['error']:.3g} times the error")
    return found


def report(results: dict[Any, dict[str, Any]]) -> str:
    """Return a summary of a seed's first problems, and a line for each run that missed anything."""
    drawn, held = max(problem.index for problem in results) + 1, len(results)
    results = {problem: result for problem, result in results.items() if tests_something(result)}
    converged = [r for r in results.values() if r["converged"]]
    excesses = [r["error"] / r["tol"] for r in converged if is_known(r)]
    ratios = [found for found in map(ratio, results.values()) if found is not None]
    meshes = [r["meshes"] for r in results.values() if not r["raised"]]
    rows: list[list[Any]] = [["Drawn", drawn]]
    if isinstance(next(iter(results)), Draw):
        rows += [
            ["Left out, beyond double precision", drawn - held],
            ["Left out, as u = 0 meets tol", held - len(results)],
            ["With point sources", sum(bool(problem.points) for problem in results)],
            ["In the energy norm", sum(problem.norm == "energy" for problem in results)],
        ]
    else:
        loose = [r for r in results.values() if not (r["raised"] or is_known(r))]
        large = sum(r["error"] == inf or "unknowns" in r["warnings"][-1] for r in loose)
        rows += [
            [f"No bounds within {REFERENCE_RATIO}, for double precision", len(loose) - large],
            [f"No bounds within {REFERENCE_RATIO}, for their size", large],
        ]
    rows += [
        ["Ended on a layered mesh", sum(r.get("layered", False) for r in results.values())],
        ["With max_degree", sum(bool(problem.max_degree) for problem in results)],
        ["Ended at a higher degree", sum(r.get("raised degree", False) for r in results.values())],
        ["Raised", sum(bool(result["raised"]) for result in results.values())],
        ["Converged", f"{len(converged)} of {len(results)}"],
        [f"Took at most {MOST_MESHES} meshes", sum(count <= MOST_MESHES for count in meshes)],
        ["Most meshes", max(meshes, default=0)],
        ["Converged, and surely within tol", sum(_ends(r)[1] <= r["tol"] for r in converged)],
        ["Converged, and surely above tol", sum(_ends(r)[0] > r["tol"] for r in converged)],
        ["Worst error/tol of the converged", f"{max(excesses):.2f}" if excesses else "none"],
        ["Runs with an error above tol/5", len(ratios)],
        [f"Of those, eta/error from 1 to {MOST_RATIO}", sum(1 <= x <= MOST_RATIO for x in ratios)],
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
    flags = {"--polytopes": "draw polygons and polyhedra, in place of boxes"}
    flags["--tight"] = "give all boxes max_degree, and tolerances that call for it"
    arguments = seeded_arguments(__doc__, 200, "output/random_study", flags)
    seed, folder = arguments.seed, arguments.output / ("tight" * arguments.tight)
    varied = partial(with_max_degree, tight=arguments.tight)
    drawing = polytope if arguments.polytopes else partial(draw, most_degree=MOST_DEGREE)
    if arguments.only:
        for index in arguments.only:
            drawn = varied(drawing(seed, index))
            print(f"{drawn}: {drawn.describe()}", flush=True)
            result = measure(drawn, verbose=True)
            print(result, " and ".join(misses(result)) or "missed nothing", "", sep="\n")
        return
    polytopes = (polytope(seed, index) for index in count())
    problems = polytopes if arguments.polytopes else kept(seed, MOST_DEGREE)
    results: dict[Any, dict[str, Any]] = {}
    while lacking := arguments.count - sum(map(tests_something, results.values())):
        more = list(map(varied, islice(problems, lacking)))
        results |= run_all(measure, more, folder, arguments.processes)
    text = report(results)
    (folder / f"seed_{seed}{'_polytopes' * arguments.polytopes}.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
