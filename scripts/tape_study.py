"""Tape programs drawn at random, and compare their numbers with those of fresh, untaped runs.

    scripts/run python scripts/tape_study.py [--seed 1] [--count 300] [--processes 2]
    scripts/run mpiexec -n 2 python scripts/tape_study.py --seed 1 --only 17 42

Finished runs are kept in the output folder: empty it after changing firefrac.
"""

import warnings
from collections import Counter
from typing import Any

from firedrake import PETSc
from studies.programs import Program, draw, faults
from studies.results import one_line, run_all, seeded_arguments, table


def measure(program: Program) -> dict[str, Any]:
    """Run a program and return what happened. An exception is a result like any other."""
    warnings.simplefilter("ignore")  # of coarse meshes, and of work Functions that are set anew
    try:
        return {"wrong": faults(program), "raised": None}
    except Exception as error:
        return {"wrong": [], "raised": one_line(error)}


def report(results: dict[Program, dict[str, Any]]) -> str:
    """Return a summary, and a line for each program that did not agree."""
    refused = {
        program
        for program, result in results.items()
        if program.is_refused and "has changed since" in (result["raised"] or "")
    }
    rows = [
        ["Programs", len(results)],
        ["Refused, as the manual says", len(refused)],
        ["With a wrong number", sum(bool(result["wrong"]) for result in results.values())],
        ["Raised otherwise", sum(bool(r["raised"]) for r in results.values()) - len(refused)],
    ]
    for title, labels in (
        ("With", (move for program in results for move in set(program.moves))),
        ("Schedule", (program.schedule for program in results)),
        ("By", (control for program in results for control in program.controls)),
    ):
        rows += [[f"{title} {label}", count] for label, count in sorted(Counter(labels).items())]
    lines = [
        f"* Program {program.index}, {program.describe()}: {'; '.join(found)}\n"
        for program, result in results.items()
        if (found := [result["raised"]] if result["raised"] else result["wrong"])
        and program not in refused
    ]
    return table(["Seed", next(iter(results)).seed], rows) + "\n" + "".join(lines)


def main() -> None:
    arguments = seeded_arguments(__doc__, 300, "output/tape_study")
    if arguments.only:
        for program in (draw(arguments.seed, index) for index in arguments.only):
            PETSc.Sys.Print(f"{program}: {program.describe()}")
            PETSc.Sys.Print("\n".join(faults(program)) or "agrees")
        return
    programs = [draw(arguments.seed, index) for index in range(arguments.count)]
    text = report(run_all(measure, programs, arguments.output, arguments.processes))
    (arguments.output / f"seed_{arguments.seed}.rst").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
