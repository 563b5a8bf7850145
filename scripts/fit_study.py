"""Fit all four parameters to data from Matérn's own kernel, and count the intervals that hold.

    scripts/run python scripts/fit_study.py [--seed 1] [--count 50] [--processes 2]

Finished fits are kept in the output folder: empty it after changing firefrac.
"""

import warnings
from math import inf, log
from typing import Any, NamedTuple

import numpy as np
from firedrake import FunctionSpace, TensorRectangleMesh
from studies.gaussian import drawn_values
from studies.results import run_all, seeded_arguments, table

import firefrac

POINTS, CELLS = 600, 64
#: The range of each parameter. The points lie in the unit square.
RANGES = {
    "nu": (1, 2.5),
    "correlation_length": (0.2, 0.4),
    "sigma": (0.01, 100),
    "noise": (0.1, 0.4),
}


class Draw(NamedTuple):
    seed: int
    index: int


def measure(draw: Draw, verbose: bool = False) -> dict[str, Any]:
    """Return how many standard errors each logarithm is off, and the warnings."""
    rng = np.random.default_rng(draw)
    truth = {name: float(np.exp(rng.uniform(*np.log(ends)))) for name, ends in RANGES.items()}
    truth["noise"] *= truth["sigma"]
    points, margin = rng.random((POINTS, 2)), np.cumsum(1.4 ** np.arange(7)) / CELLS
    line = np.concatenate([-margin[::-1], np.linspace(0, 1, CELLS + 1), 1 + margin])
    V, values = (
        FunctionSpace(TensorRectangleMesh(line, line), "CG", 1),
        drawn_values(rng, points, truth),
    )
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = firefrac.fit_matern(V, points, values, robin="damp", verbose=verbose)
    found, errors = fit.parameters, fit.standard_errors
    scores = {name: log(found[name] / truth[name]) * found[name] / errors[name] for name in truth}
    texts = [str(w.message) for w in caught if w.category is firefrac.AccuracyWarning]
    return {
        "truth": truth,
        "scores": scores,
        "told": {n: errors[n] < inf for n in truth},
        "warnings": texts,
    }


def main() -> None:
    arguments = seeded_arguments(__doc__, 50, "output/fit_study")
    for index in arguments.only or ():
        print(measure(Draw(arguments.seed, index), verbose=True))
    if arguments.only:
        return
    draws = [Draw(arguments.seed, index) for index in range(arguments.count)]
    results, rows = run_all(measure, draws, arguments.output, arguments.processes).values(), []
    for name in RANGES:
        scores = np.array([result["scores"][name] for result in results if result["told"][name]])
        held = f"{np.sum(abs(scores) <= 1.96)} of {len(scores)}"
        rows.append([f"``{name}``", held, f"{scores.mean():.2f}", f"{scores.std():.2f}"])
    print(table(["Parameter", "95% intervals that hold", "Mean score", "Their deviation"], rows))
    print(f"{sum(bool(result['warnings']) for result in results)} fits gave a warning.")


if __name__ == "__main__":
    main()
