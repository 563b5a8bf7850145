"""The fractional Allen-Cahn equation u_t + ε^2s (-Δ)^s u = u - u^3, stepped by Irksome.

Noise separates into the phases -1 and 1, which then coarsen. A smaller s gives interfaces with
longer tails, which feel each other from further away. The walls are insulated.

    scripts/run python examples/allen_cahn.py [--cells 80] [--end 30]
"""

import argparse
from pathlib import Path

from firedrake import (
    COMM_WORLD,
    Constant,
    FunctionSpace,
    TestFunction,
    UnitSquareMesh,
    assemble,
    dx,
)
from firedrake.petsc import PETSc
from irksome import Dt, PareschiRusso, TimeStepper
from matplotlib import pyplot

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=80)
parser.add_argument("--end", type=float, default=30)
arguments, _ = parser.parse_known_args()

V = FunctionSpace(UnitSquareMesh(arguments.cells, arguments.cells), "CG", 1)
epsilon, t, dt = 1.5 / arguments.cells, Constant(0), Constant(1)
start = firefrac.MaternField(V, nu=2, correlation_length=4 * epsilon, sigma=0.05, seed=1).sample()
snapshots = [round(share * arguments.end / float(dt)) for share in (0.15, 0.4, 1)]

tableau = PareschiRusso(1 - 0.5**0.5)  # diagonally implicit, L-stable and of second order
parameters = {
    "mat_type": "matfree",
    "snes_rtol": 1e-4,
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-2,
    "pc_type": "python",
    "pc_python_type": "firefrac.FractionalPC",
}

figure, grid = pyplot.subplots(2, 3, figsize=(11, 6), layout="constrained")
for row, s in zip(grid, (0.5, 0.9)):
    # Without bcs the boundary is natural. The diffusion puts ε inside the power.
    operator = firefrac.FractionalOperator(V, s, diffusion=epsilon**2, rtol=1e-3)
    u, v = start.copy(deepcopy=True), TestFunction(V)
    F = Dt(u) * v * dx + (operator(u) + u**3 - u) * v * dx
    # Each stage's Jacobian is about a multiple of L^s + 1 / (a dt), for the tableau's diagonal a.
    appctx = {"fractional_operator": operator, "fractional_shift": 1 / (tableau.A[0, 0] * dt)}
    stepper = TimeStepper(
        F,
        tableau,
        t.assign(0),
        dt,
        u,
        stage_type="dirk",
        solver_parameters=parameters,
        appctx=appctx,
    )
    for step in range(1, snapshots[-1] + 1):
        stepper.advance()
        t.assign(t + dt)
        if step in snapshots:
            energy = assemble((operator(u) * u / 2 + (1 - u**2) ** 2 / 4) * dx)
            PETSc.Sys.Print(f"s = {s}, t = {float(t):5.1f}: energy {energy:.4f}")
            firefrac.plot(u, axes=row[snapshots.index(step)], title=f"s = {s}, t = {float(t):g}")

if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/allen_cahn.png", dpi=90)
