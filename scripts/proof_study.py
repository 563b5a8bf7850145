"""Hold the proven bounds against the separable solutions of problems drawn at random.

    scripts/run python scripts/proof_study.py [--seed 1] [--count 200] [--processes 2]
    scripts/run python scripts/proof_study.py --seed 1 --only 17 42

Finished runs are kept in the output folder: empty it after changing firefrac.
"""

import time
import traceback
import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import inf
from typing import Any
from unittest.mock import patch

import numpy as np
from firedrake import Function, norm
from studies.draws import Draw, draw, kept, started, with_max_degree
from studies.exact import true_error
from studies.results import one_line, run_all, seeded_arguments, table
from studies.tolerances import tolerance

import firefrac
from firefrac.powers.norms import checked_norm
from firefrac.proofs import steps
from firefrac.proofs.sharpening import prove

#: How far the references may be off: a true error beside itself, and a goal beside ||u|| ||g||.
ERROR_DOUBT, GOAL_DOUBT = 0.02, 2e-8
#: The most that a guaranteed run's eta should be, over its true error.
MOST_RATIO = 2.5
#: The limit of dofs is lower by this factor than in the random study, by dimension.
FEWER = {1: 1, 2: 2, 3: 4}
#: In 3D the bounds of a perturbed u get this limit of unknowns, or some would take ten minutes.
PERTURBED_UNKNOWNS = 60_000
CHECKS = ("run", "perturbed", "rough", "first goal", "goal")


def _with_truth(u: Function, found: tuple[float, float], truth: Any) -> list[float]:
    """Return an error's bounds, between the ends of what its reference allows."""
    error, tail = true_error(u, truth), getattr(truth, "tail", 0)
    least = max(error**2 - tail**2, 0) ** 0.5 * (1 - ERROR_DOUBT) - GOAL_DOUBT * truth.norm
    return [*found[:2], least, error * (1 + ERROR_DOUBT) + GOAL_DOUBT * truth.norm, error]


def _errors(drawn: Draw, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    truth, problem = drawn.truth(), drawn.problem()
    tol, start = tolerance(drawn, drawn.problem(), truth), time.perf_counter()
    options = {"norm": drawn.norm, "verbose": False}
    run = firefrac.adapt(
        started(drawn).problem(),
        min(tol, truth.norm / 2),
        estimator=firefrac.Guaranteed(),
        layers=drawn.layers,
        max_degree=drawn.max_degree,
        max_dofs=drawn.max_dofs // FEWER[drawn.dim],
        **options,
    )
    yield "seconds", time.perf_counter() - start
    yield "converged", bool(run.converged)
    yield "higher degree", run.history[-1].degree > started(drawn).degree
    yield "run", _with_truth(run.u, (0, run.eta), truth)

    u = firefrac.solve(problem, estimator=None, **options).u
    noise = Function(problem.V)
    noise.dat.data_wo[:] = rng.normal(size=len(noise.dat.data_ro)) + rng.normal()
    for bc in problem.bcs if drawn.norm == "energy" else ():
        bc.zero(noise)
    size = 10 ** rng.uniform(-3, 0.5) * (norm(u) or 1) / (norm(noise) or 1)
    moved = Function(problem.V).assign(u + size * noise)
    with patch.dict(steps.DEAR, {3: PERTURBED_UNKNOWNS}):
        found = firefrac.bounds(problem, moved, drawn.norm)
    yield "perturbed", _with_truth(moved, found, truth)
    # Told to expect any error at all, the proof solves as roughly as it ever does.
    rough = prove(problem, u, checked_norm(drawn.norm, drawn.s), lambda _: inf, 1e3 * truth.norm)
    yield "rough", _with_truth(u, rough, truth)


def _goals(drawn: Draw, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    truth, weight = replace(drawn, norm="L2").truth(), drawn.other_data(rng)
    exact, scale = truth.integral(weight), truth.norm * truth.norm_of(weight)
    reference = [exact - GOAL_DOUBT * scale, exact + GOAL_DOUBT * scale, exact]
    problem = started(drawn).problem()
    goal = drawn.expression(weight, problem.V.mesh())
    first = firefrac.solve(problem, goal=goal, verbose=False)
    yield "first goal", [*first.goal[1:], *reference]
    tol = max(first.eta / 30, GOAL_DOUBT * scale)
    options = {
        "layers": drawn.layers,
        "max_degree": drawn.max_degree,
        "max_dofs": drawn.max_dofs // (2 * FEWER[drawn.dim]),
        "verbose": False,
    }
    run = firefrac.adapt(problem, tol, goal=goal, **options)
    yield "goal", [*run.goal[1:], *reference]
    yield "goal converged", bool(run.converged)
    yield "goal at a higher degree", run.history[-1].degree > started(drawn).degree


def measure(drawn: Draw, verbose: bool = False) -> dict[str, Any]:
    """Return each check as its two bounds, the reference's two, and the reference itself."""
    rng, result = np.random.default_rng([drawn.seed, drawn.index, 4]), {"raised": None}
    with warnings.catch_warnings(record=True, action="always") as caught:
        for part in (_errors, _goals):
            try:
                for name, found in part(drawn, rng):
                    result[name] = found
                    if verbose:
                        print(name, found, flush=True)
            except Exception as error:
                result["raised"] = one_line(error)
                if verbose:
                    traceback.print_exc()
    shown = (w for w in caught if w.category is firefrac.AccuracyWarning)
    return result | {"warnings": list(dict.fromkeys(str(warning.message) for warning in shown))}


def outside(check: list[float]) -> bool:
    """Return whether a reference lies outside its bounds."""
    lower, upper, least, most, _ = check
    return not (lower <= most and least <= upper)


def misses(result: dict[str, Any]) -> list[str]:
    """Return all that a draw got wrong."""
    found = [
        f"has {name} {result[name][4]:.6g} outside [{result[name][0]:.6g}, {result[name][1]:.6g}]"
        for name in CHECKS
        if name in result and outside(result[name])
    ]
    return found + [f"raised {result['raised']}"] * bool(result["raised"])


def report(results: dict[Draw, dict[str, Any]]) -> str:
    """Return a summary, and a line for each draw that missed anything."""
    found = list(results.values())
    rows = [["Drawn", len(found)], ["Raised", sum(bool(r["raised"]) for r in found)]]
    for name in CHECKS:
        checks = [r[name] for r in found if name in r]
        rows.append([f"Outside: {name}", f"{sum(map(outside, checks))} of {len(checks)}"])
    rows.append(["With max_degree", sum(bool(drawn.max_degree) for drawn in results)])
    for name in ("converged", "higher degree", "goal converged", "goal at a higher degree"):
        rows.append([name.capitalize(), sum(r.get(name, False) for r in found)])
    for kind in ("L2", "energy"):
        runs = [r["run"] for d, r in results.items() if d.norm == kind and "run" in r]
        if ratios := [run[1] / run[4] for run in runs]:
            sharp = sum(ratio <= MOST_RATIO for ratio in ratios)
            spread = ", ".join(f"{x:.2f}" for x in np.quantile(ratios, [0, 0.5, 0.9]))
            rows.append([f"{kind}: eta/error up to {MOST_RATIO}", f"{sharp} of {len(ratios)}"])
            met = [r["run"] for d, r in results.items() if d.norm == kind and r.get("converged")]
            sharp = sum(run[1] <= MOST_RATIO * run[4] for run in met)
            rows.append([f"{kind}: the same, of those that converged", f"{sharp} of {len(met)}"])
            rows.append([f"{kind}: its least, median, ninth decile", spread])
    lines = [
        f"* Problem {drawn.index} {' and '.join(missed)}: {drawn.describe()}\n"
        for drawn, result in results.items()
        if (missed := misses(result))
    ]
    return table(["Seed", next(iter(results)).seed], rows) + "\n" + "".join(lines)


def _provable(drawn: Draw) -> Draw:
    return with_max_degree(replace(drawn, points=()))


def main() -> None:
    arguments = seeded_arguments(__doc__, 200, "output/proof_study")
    for index in arguments.only or ():
        drawn = _provable(draw(arguments.seed, index))
        print(f"{drawn}, condition {drawn.condition:.1e}: {drawn.describe()}", flush=True)
        result = measure(drawn, verbose=True)
        print(*result["warnings"], " and ".join(misses(result)) or "missed nothing", "", sep="\n")
    if not arguments.only:
        problems = list(map(_provable, islice(kept(arguments.seed), arguments.count)))
        text = report(run_all(measure, problems, arguments.output, arguments.processes))
        (arguments.output / f"seed_{arguments.seed}.rst").write_text(text)
        print(text)


if __name__ == "__main__":
    main()
