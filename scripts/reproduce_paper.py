"""Recompute the tables and figures of Bulle et al., CMAME 407 (2023) 115943.

    scripts/run python scripts/reproduce_paper.py [--table 3] [--processes 2]

Finished runs are kept in the output folder, so the command resumes after an interruption. Empty
the folder after changing firefrac.
"""

import argparse
import os
from functools import partial
from pathlib import Path

from studies import paper_figures
from studies.paper_runs import Run, compute
from studies.paper_tables import TABLES, render, runs_of
from studies.results import run_all, table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--table", action="append", choices=[*map(str, TABLES), "torus"], help="only this one"
    )
    parser.add_argument("--processes", type=int, default=2, help="how many runs go on at once")
    parser.add_argument(
        "--shrink", type=int, default=1, help="divide the sizes by this, for a quick look"
    )
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    arguments = parser.parse_args()
    os.environ["MPLBACKEND"] = "agg"
    wanted, folder, shrink = (
        arguments.table or [*map(str, TABLES), "torus"],
        arguments.output,
        arguments.shrink,
    )

    numbers = [int(name) for name in wanted if name != "torus"]
    torus = [Run("torus", 3, 0.5, adaptive_mesh=True, shrink=shrink)] * ("torus" in wanted)
    runs = [run for number in numbers for row in TABLES[number][1] for run in runs_of(row, shrink)]
    results = run_all(
        partial(compute, folder),
        list(dict.fromkeys(runs + torus)),
        folder / "runs",
        arguments.processes,
    )

    parts = [render(number, results, shrink) for number in numbers]
    for run in torus:
        rows = [
            [mesh["cells"], mesh["dofs"], mesh["terms"], f"{mesh['eta']:.2e}"]
            for mesh in results[run]["meshes"]
        ]
        parts.append(
            f"**Torus.** λ0 = {results[run]['lambda0']:.1f}\n\n"
            + table(["Cells", "Dofs", "Terms", "Estimate"], rows)
        )
    paper_figures.draw(folder, results)
    (folder / "tables.rst").write_text("\n".join(parts))
    print(
        "\nThe paper's values are in brackets.\n\n"
        + "\n".join(parts)
        + f"\nThe figures are in {folder}."
    )


if __name__ == "__main__":
    main()
