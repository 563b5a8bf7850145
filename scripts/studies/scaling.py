"""A large adaptive run with layers: its memory, its gain from two ranks, and its growth."""

import json
import sys

from firedrake.petsc import PETSc

from . import timing
from .races import Race
from .results import table

#: The tolerances for about 330,000 dofs, and for a tenth of that.
LARGE, SMALL = 1e-5, 7e-5


def large(shrink: int) -> str:
    """``adapt`` at degree 1 and s = 0.3, beside a Poisson solve of as many dofs."""
    rows, tol = [], LARGE * shrink**2
    small = timing.in_a_job(__name__, [SMALL * shrink**2, 3])
    runs = [timing.in_a_job(__name__, [tol, 1], ranks) for ranks in (1, 2)]
    side = round(runs[0]["dofs"] ** 0.5) - 1
    solves = [timing.apart("Poisson", 2, side, [0.5], 3, ranks) for ranks in (1, 2)]
    named = {"adapt, a tenth": [small], "adapt": runs, "Poisson": solves}
    for name, jobs in named.items():
        paces = [1e6 * job["seconds"][0] / job["dofs"] for job in jobs]
        for ranks, (job, pace) in enumerate(zip(jobs, paces), 1):
            figures = f"{job['seconds'][0]:.1f}", f"{pace:.1f}", f"{job['megabytes']:,.0f}"
            gain = f"{paces[0] / pace:.2f}" if ranks > 1 else ""
            rows.append([name, ranks, f"{job['dofs']:,}", *figures, gain])
    heads = ["Run", "Ranks", "Dofs", "Seconds", "µs a dof", "Peak MB a rank", "Gain a dof"]
    return table(heads, rows)


if __name__ == "__main__":
    tol, repeats = json.loads(sys.argv[1])
    Race(2, 0.3, 1, 10 * SMALL).run()  # which compiles
    run = min((Race(2, 0.3, 1, tol).run() for _ in range(repeats)), key=lambda run: run.seconds)
    found = {"seconds": [run.seconds], "dofs": run.result.history[-1].dofs}
    PETSc.Sys.Print(json.dumps(found | {"megabytes": timing.peak_megabytes()}))
