"""Measure firefrac in units of one Firedrake Poisson solve on the same mesh.

    scripts/run python scripts/benchmark.py [SECTION ...] [--shrink 4]

It prints the tables of docs/performance.rst and docs/kriging.rst. Run it on an idle machine. The
sections ``peer`` and ``equations`` need the package yonderdrake. ``degree`` needs ngsolve, in this
Python or in the one that ``$NGSOLVE_PYTHON`` names, and ``kriging`` likewise needs gstlearn or
``$GSTLEARN_PYTHON``.
"""

import argparse
import gc
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from math import pi
from pathlib import Path
from statistics import median
from typing import Any

from firedrake import (
    COMM_WORLD,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    assemble,
    errornorm,
    norm,
    sin,
)
from petsc4py import PETSc
from readme_pictures import first_code
from studies import (
    degrees,
    domains,
    exact,
    guarantees,
    inside,
    kriging,
    races,
    scaling,
    steering,
    timing,
)
from studies.results import table
from studies.timing import KINDS, STAGES, apart, space, timed

import firefrac
from firefrac.meshes.cells import cell_count

try:
    import yonderdrake  # now, since its import fails once a kernel has been loaded
except ImportError:
    yonderdrake = None

POWERS = [0.1, 0.5, 0.9]
#: Cells along a side, by dimension and degree, for 250k dofs in 2D and 70k in 3D.
SIDES = {(2, 1): 500, (3, 1): 40, (2, 2): 250, (3, 2): 20}
#: Tolerances that take the 2D checkerboard to about 200k dofs with Bank-Weiser.
TOLERANCES = {0.1: 2.6e-3, 0.5: 1.7e-5, 0.9: 1.35e-6}
BANK_WEISER = {"estimator": firefrac.BankWeiser()}
PLEX_EVENTS = ("firefrac.transform", "DMPlexTrCones", "DMPlexTrSizes", "CreateMesh")

SECTIONS: dict[str, Callable[[int], str]] = {}


def section(function: Callable[[int], str]) -> Callable[[int], str]:
    """Register a section. It takes the divisor of the meshes' sides, and returns its table."""
    SECTIONS[function.__name__] = function
    return function


def unit(V: Any) -> float:
    """Return the seconds of the fastest of three Poisson solves."""
    return timed(lambda: timing.poisson(V), 3).seconds


section(degrees.degree)


@section
def tolerance(shrink: int) -> str:
    """The time to a tolerance, with layers and without. It draws ``time_to_tolerance.png``."""
    return races.report(shrink, Path("output"))


@section
def solve(shrink: int) -> str:
    """Units for ``solve``, and their split at s = 0.5."""
    rows = []
    for (dim, degree), side in SIDES.items():
        kinds = list(KINDS)[1:] if degree == 1 else ["BankWeiser"]
        small, V = space(dim, 4, degree), space(dim, side // shrink, degree)
        for kind in ("Poisson", *kinds):
            KINDS[kind](small, 0.5)
        seconds, name = unit(V), f"{dim}D P{degree}"
        rows.append([f"{name}, {V.dim()} dofs", f"unit: {seconds:.2f} s", *[""] * 7])
        for kind in kinds:
            runs = [timed(lambda s=s, kind=kind, V=V: KINDS[kind](V, s), 2) for s in POWERS]
            split = [f"{runs[1].events[stage] / seconds:.2f}" for stage in STAGES[:4]]
            rows.append(["", kind, *(f"{run.seconds / seconds:.1f}" for run in runs), *split])
        if degree == 1:
            scheme = runs[1].result.scheme
            timing.as_listed(timing.problem(small, 0.5), scheme)
            listed = (
                timed(partial(timing.as_listed, timing.problem(V, 0.5), scheme)).seconds / seconds
            )
            rows.append(["", f"as listed, {len(scheme)} terms", "", f"{listed:.0f}", *[""] * 5])
    return table(["Space", "Estimator", *(f"s = {s}" for s in POWERS), *STAGES[:4]], rows)


@section
def memory(shrink: int) -> str:
    """Peak memory of whole scripts, and the cost of ten times the dofs at s = 0.5."""
    rows = []
    for dim in (2, 3):
        side = SIDES[dim, 1] // shrink
        base = apart("Poisson", dim, side, [0.5])
        rows.append([f"{dim}D Poisson", base["dofs"], f"{base['megabytes']:.0f}", "", ""])
        for kind in ("default", "BankWeiser, BP", "BankWeiser"):
            run = apart(kind, dim, side, [0.9, 0.5, 0.5])
            rows.append(
                [
                    f"{dim}D {kind}",
                    run["dofs"],
                    f"{run['megabytes']:.0f}",
                    f"{run['megabytes'] / base['megabytes']:.2f} × Poisson",
                    "",
                ]
            )
        large = apart("BankWeiser", dim, round((side + 1) * 10 ** (1 / dim)) - 1, [0.5, 0.5])
        growth = (
            large["megabytes"] / run["megabytes"],
            min(large["seconds"]) / min(run["seconds"][1:]),
        )
        rows.append(
            [
                f"{dim}D BankWeiser",
                large["dofs"],
                f"{large['megabytes']:.0f}",
                *(f"{g:.1f} × the row above" for g in growth),
            ]
        )
    return table(["Script", "Dofs", "Peak MB", "Memory", "Time"], rows)


@section
def ranks(shrink: int) -> str:
    """The speed of two ranks over one, for ``solve`` with Bank-Weiser at s = 0.5."""
    rows = []
    for dim in (2, 3):
        for kind in ("Poisson", "BankWeiser"):
            one, two = (
                apart(kind, dim, SIDES[dim, 1] // shrink, [0.5], 3, ranks)["seconds"]
                for ranks in (1, 2)
            )
            rows.append([f"{dim}D {kind}", ", ".join(f"{a / b:.2f}" for a, b in zip(one, two))])
    return table(["Solve", "Speed-up"], rows)


@section
def adapt(shrink: int) -> str:
    """Whole 2D runs of ``adapt``, in units of their last mesh."""
    rows = []
    for options in (BANK_WEISER, {}):
        timing.adapt(2, 0.5, 1e-4, **options)
    for s, tol in TOLERANCES.items():
        run = timed(
            lambda s=s, tol=tol: timing.adapt(2, s, tol * shrink, **BANK_WEISER), events=PLEX_EVENTS
        )
        last, seconds = run.result, unit(run.result.problem.V)
        same = firefrac.solve(last.problem, verbose=False).eta * tol * shrink / last.eta
        default = timed(lambda s=s, same=same: timing.adapt(2, s, same, layers=False))
        dofs = last.history[-1].dofs, default.result.history[-1].dofs
        split = [f"{run.events[stage] / seconds:.1f}" for stage in STAGES]
        relative = f"{default.seconds / run.seconds:.2f} at {dofs[1]}"
        rows.append(
            [s, dofs[0], len(last.history), f"{run.seconds / seconds:.0f}", *split, relative]
        )
    return table(
        ["s", "Dofs", "Meshes", "Units", *STAGES, "Default's time ratio"], rows
    ) + _plex_shares("2D", run)


def _plex_shares(name: str, run: timing.Timing) -> str:
    shares = ", ".join(
        f"{event} {run.events[event] / run.seconds:.0%}" for event in ("refine", *PLEX_EVENTS)
    )
    return f"\nShares of the last {name} run: {shares}.\n"


@section
def tetrahedra(shrink: int) -> str:
    """A step on a gmsh torus beside ``refine_marked_elements``, and both estimators on the cube."""
    V = FunctionSpace(domains.torus(0.13 * shrink**0.5), "CG", 1)
    problem = firefrac.FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, "on_boundary"), lambda0=50)
    solution = firefrac.solve(problem, verbose=False)
    marked = firefrac.mark(solution.indicators)
    step = timed(lambda: firefrac.solve(firefrac.refine(problem, marked), verbose=False), 2)
    theirs = timed(lambda: V.mesh().refine_marked_elements(marked))
    text = (
        f"From {cell_count(V.mesh())} to {cell_count(theirs.result)} cells, refining and solving "
        f"took {step.seconds:.1f} s, and "
        f"refine_marked_elements alone {theirs.seconds / step.seconds:.1f} times as long.\n\n"
    )
    rows, tol = [], 3e-3 * shrink
    for name, options in (("BankWeiser", BANK_WEISER), ("default", {})):
        timing.adapt(3, 0.7, 1e-2, **options)
        run = timed(
            lambda options=options: timing.adapt(3, 0.7, tol / 3, **options), events=PLEX_EVENTS
        )
        error = exact.true_error(run.result.u, exact.checkerboard(0.7, 3))
        rows.append(
            [name, run.result.history[-1].dofs, f"{error / (tol / 3):.2f}", f"{run.seconds:.1f}"]
        )
    return (
        text
        + table(["3D adapt, s = 0.7", "Dofs", "Error ÷ tol", "Seconds"], rows)
        + _plex_shares("3D", run)
    )


@section
def stretched(shrink: int) -> str:
    """``solve`` at s = 0.5 on a squeezed box that is held at two ends, in the unit box's units."""
    rows = []
    for dim, side in ((2, 300), (3, 24)):
        for n in (6, side // shrink):  # the first is to warm the caches
            seconds, row = unit(space(dim, n)), []
            for aspect in (1, 10, 1e4):
                V = space(dim, n)
                V.mesh().coordinates.dat.data[:, -1] /= aspect
                f, bc = sin(pi * SpatialCoordinate(V.mesh())[0]), DirichletBC(V, 0, (1, 2))
                problem = firefrac.FractionalProblem(V, f, 0.5, bc)
                runs = (
                    timed(partial(firefrac.solve, problem, verbose=False, **options))
                    for options in ({"estimator": None}, {})
                )
                row.append(" / ".join(f"{run.seconds / seconds:.1f}" for run in runs))
        rows.append([f"{dim}D, {V.dim()} dofs", *row])
    return table(["No estimate / default", "Shape-regular", "10 to 1", "10,000 to 1"], rows)


@section
def repeats(shrink: int) -> str:
    """Memory and communicators over 200 short runs of ``adapt``, on two ranks."""
    if COMM_WORLD.size == 1:
        return timing.output_of(
            [
                "mpiexec",
                "-n",
                "2",
                sys.executable,
                __file__,
                "repeats",
                f"--shrink={shrink}",
                "--bare",
            ]
        )
    rows, runs = [], 200 // shrink
    for count in range(1, runs + 1):
        timing.adapt(2, 0.5, 2e-3)
        if count % (runs // 4) == 0:
            gc.collect()
            probe = COMM_WORLD.Dup()  # its number is the first that is free
            rows.append([count, f"{timing.peak_megabytes():.0f}", probe.py2f()])
            probe.Free()
    return table(["Runs", "Peak MB", "Communicators"], rows)


@section
def cold(shrink: int) -> str:
    """The README's code with empty kernel caches, and what other arguments then compile."""
    code = first_code("README.rst")
    programs = {
        "As it is": code,
        "Again": code,
        "s = 0.77": code.replace("s=0.3", "s=0.77"),
        "rtol = 1e-5": code.replace("rtol=3e-3", "rtol=1e-5"),
    }
    assert len(set(programs.values())) == 3, "The README's arguments have changed."
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            "PYOP2_CACHE_DIR": f"{folder}/pyop2",
            "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": f"{folder}/tsfc",
            "XDG_CACHE_HOME": f"{folder}/loopy",
        }
        rows, before = [], 0
        for name, program in programs.items():
            run = partial(timing.output_of, [sys.executable, "-c", program], folder, **caches)
            seconds, compiled = timed(run).seconds, len(list(Path(folder).rglob("*.so")))
            rows.append([name, f"{seconds:.0f}", compiled - before])
            before = compiled
    return table(["Run", "Seconds", "Kernels compiled"], rows)


@section
def operator(shrink: int) -> str:
    """Units for the right-hand sides of ``FractionalOperator.solve``."""
    rows = []
    for (dim, side), s in product(((2, 200), (3, 24)), POWERS):
        for n in (6, side // shrink):  # the first is to warm the caches
            V = space(dim, n)
            f, seconds = Function(V).interpolate(exact.checkerboard_data(V.mesh())), unit(V)
            bc = DirichletBC(V, 0, "on_boundary")
            made = timed(lambda V=V, s=s, bc=bc: firefrac.FractionalOperator(V, s, bc))
            patience, units = made.result.power.engine.solver.backend.patience, []
            for _ in range(patience + 6):
                start = time.perf_counter()
                made.result.solve(f)
                units.append((time.perf_counter() - start) / seconds)
        first, further = made.seconds / seconds + units[0], median(units[1:patience])
        factorising = f"{units[patience]:.1f}, at number {patience + 1}"
        rows.append(
            [
                f"{dim}D, {V.dim()} dofs",
                s,
                f"{first:.1f}",
                f"{further:.2f}",
                factorising,
                f"{median(units[-5:]):.2f}",
            ]
        )
    return table(["Space", "s", "First", "Further", "Factorising", "After that"], rows)


@section
def peer(shrink: int) -> str:
    """Units for applying L^0.5 on 40k dofs, beside yonderdrake, and the errors."""
    if yonderdrake is None:
        return "Skipped: pip install yonderdrake.\n"
    for n in (6, 200 // shrink):  # the first is to warm the caches
        V, rows = space(2, n), []
        bc, seconds = DirichletBC(V, 0, "on_boundary"), unit(V)
        u = timing.poisson(V)
        close = firefrac.FractionalOperator(V, 0.5, bc, rtol=1e-10).apply(u)

        def theirs(cache: str, u: Function = u, bc: DirichletBC = bc) -> Callable[[], Function]:
            expression = yonderdrake.SpectralFractionalLaplacian(
                u, 0.5, bcs=bc, sinc_truncation_target=1e-4, shift_cache=cache
            )
            return lambda: assemble(expression)

        def ours(rtol: float, u: Function = u, bc: DirichletBC = bc) -> Callable[[], Function]:
            operator = firefrac.FractionalOperator(u.function_space(), 0.5, bc, rtol=rtol)
            return lambda: operator.apply(u)

        errors: list[float] = []
        for name, make in (
            ("yonderdrake, no cache", lambda: theirs("stream")),
            ("yonderdrake, cache", lambda: theirs("all")),
            ("firefrac, rtol = that error", lambda errors=errors: ours(errors[0])),
            ("firefrac, rtol = 1e-4", lambda: ours(1e-4)),
        ):
            made = timed(make)
            first = timed(made.result)
            further = timed(lambda u=u, made=made: (u.assign(1 * u), made.result()), 3).seconds
            errors.append(errornorm(close, first.result) / norm(close))
            rows.append(
                [
                    name,
                    f"{errors[-1]:.1e}",
                    f"{(made.seconds + first.seconds) / seconds:.1f}",
                    f"{further / seconds:.2f}",
                ]
            )
    return table(["Package", "Relative error", "First", "Further"], rows)


for study in (inside.equations, inside.functions, inside.gradients):
    section(study)
section(steering.steps)
section(scaling.large)
section(guarantees.guaranteed)
section(guarantees.goal)
section(kriging.kriging)
section(kriging.methods)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}")
    parser.add_argument(
        "--shrink", type=int, default=1, help="divide the sizes by this, for a quick look"
    )
    parser.add_argument("--bare", action="store_true", help="print no headings")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(unknown)}")
    PETSc.Log.begin()
    for name in arguments.sections or SECTIONS:
        if not arguments.bare:
            PETSc.Sys.Print(f"{name}: {SECTIONS[name].__doc__}\n")
        PETSc.Sys.Print(SECTIONS[name](arguments.shrink))


if __name__ == "__main__":
    main()
