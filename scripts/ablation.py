"""Take each term and rule of the default estimate out in turn, and see which problems need it.

    scripts/run python scripts/ablation.py [--seed 1] [--count 100] [--processes 2] [--polytopes]

The problems are those of random_study.py. Any mesh of a run would be its last for some tolerance,
so on a box each one is judged. On a polytope only the last is, since bounds are dear.
Finished runs are kept in the output folder: empty it after changing firefrac.
"""

import warnings
from dataclasses import dataclass, field
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
from random_study import BOUNDED_CELLS, MOST_DEGREE, MOST_RATIO, REFERENCE_RATIO
from studies.draws import Draw, kept
from studies.exact import true_error
from studies.parts import PARTS, estimates_without
from studies.polytopes import Polytope, polytope
from studies.results import run_all, seeded_arguments, table
from studies.tolerances import tolerance

import firefrac
from firefrac.estimators.enriched import Hierarchical

#: A part acts on a mesh if it changes the estimate by more than this share.
ACTS = 0.02


@dataclass(frozen=True)
class Probe(firefrac.Enriched):
    """The default estimator, which also keeps each mesh's estimates without each part."""

    found: dict[Any, dict[str, float]] = field(default_factory=dict, compare=False)

    def assess(self, discrete: Any) -> Hierarchical:
        found = self.found

        class Probing(Hierarchical):
            def solved(self, *arguments: Any) -> Any:
                estimate = super().solved(*arguments)
                found[discrete.operator.mesh] = estimates_without(discrete)
                return estimate

        return Probing(discrete)


def measure(drawn: Draw | Polytope) -> list[dict[str, float]]:
    """Return the effectivities on a run's meshes, by the part left out, or "" for none."""
    probe, errors = Probe(), {}
    options = {"norm": drawn.norm, "layers": drawn.layers, "max_dofs": drawn.max_dofs}
    adapt = partial(firefrac.adapt, drawn.problem(), estimator=probe, verbose=False, **options)
    with warnings.catch_warnings(action="ignore"):
        if isinstance(drawn, Draw):
            truth = drawn.truth()

            def judge(solution: firefrac.Solution) -> None:
                # No run is asked for a tolerance that u = 0 meets.
                if (error := true_error(solution.u, truth)) < truth.norm:
                    errors[solution.u.function_space().mesh()] = error

            if (tol := tolerance(drawn, drawn.problem(), truth)) < truth.norm:
                adapt(tol, callback=judge)
        elif (last := adapt(rtol=drawn.rtol)).history[-1].cells <= BOUNDED_CELLS[drawn.dim]:
            lower, upper = firefrac.bounds(last.problem, last.u, ratio=REFERENCE_RATIO)
            if upper <= REFERENCE_RATIO * lower:
                errors[last.u.function_space().mesh()] = (lower + upper) / 2
    return [
        {part: eta / error for part, eta in probe.found[mesh].items()}
        for mesh, error in errors.items()
    ]


def report(meshes: list[dict[str, float]]) -> str:
    """Return a table of what each part does for the meshes on which it acts."""
    rows, whole = [], np.array([mesh[""] for mesh in meshes])
    for part in ("", *PARTS):
        ratios = np.array([mesh[part] for mesh in meshes])
        acts = (abs(ratios / whole - 1) > ACTS) | (not part)
        short = (ratios < 1) & ((whole >= 1) | (not part))
        loose = (ratios > MOST_RATIO) & ((whole <= MOST_RATIO) | (not part))
        ends = [f"{end(ratios[acts]):.2f}" if acts.any() else "" for end in (np.min, np.max)]
        rows.append([part or "Nothing", acts.sum(), short.sum(), loose.sum(), *ends])
    header = ["Left out", "Meshes", "Fall below 1", f"Rise above {MOST_RATIO}", "Least", "Most"]
    return table(header, rows)


def main() -> None:
    flags = {"--polytopes": "draw polygons and polyhedra, in place of boxes"}
    arguments = seeded_arguments(__doc__, 100, "output/ablation", flags)
    problems = kept(arguments.seed, MOST_DEGREE)
    if arguments.polytopes:
        problems = (polytope(arguments.seed, index) for index in count())
    jobs = list(islice(problems, arguments.count))
    jobs = [job for job in jobs if not arguments.only or job.index in arguments.only]
    results = run_all(measure, jobs, arguments.output, arguments.processes)
    print(report([mesh for meshes in results.values() for mesh in meshes]))


if __name__ == "__main__":
    main()
