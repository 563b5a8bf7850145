"""Tape programs drawn at random, and compare their numbers with those of fresh, untaped runs.

    scripts/run python scripts/tape_study.py [--seed 1] [--count 300] [--processes 2]
    scripts/run mpiexec -n 2 python scripts/tape_study.py --seed 1 --only 17 42

Finished runs are kept in the output folder: empty it after changing firefrac.
"""

import argparse
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from firedrake import PETSc
from studies.programs import Program, draw, faults
from studies.results import run_all, table


def measure(program: Program) -> dict[str, Any]:
    """Run a program and return what happened. An exception is a result like any other."""
    warnings.simplefilter("ignore")  # of coarse meshes, and of work Functions that are set anew
    try:
        return {"wrong": faults(program), "raised": None}
    except Exception as error:
        return {"wrong": [], "raised": " ".join(f"{type(error).__name__}: {error}".split())}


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
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=300, help="how many programs are run")
    parser.add_argument("--only", type=int, nargs="+", metavar="INDEX", help="run these alone")
    parser.add_argument("--processes", type=int, default=2, help="how many runs go on at once")
    parser.add_argument("--output", type=Path, default=Path("output/tape_study"))
    arguments = parser.parse_args()
    if min(arguments.count, arguments.processes) < 1:
        parser.error("--count and --processes must be positive")
    if min([arguments.seed, *(arguments.only or [])]) < 0:
        parser.error("--seed and --only must not be negative")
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
