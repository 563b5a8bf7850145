"""The fractional Allen-Cahn equation u_t + ε^2s (-Δ)^s u = u - u^3, with insulated walls.

Noise separates into the phases -1 and 1, which then coarsen. A smaller s gives interfaces with
longer tails, which feel each other from further away.

    scripts/run python examples/allen_cahn.py [--cells 128] [--end 40]
"""

import argparse
from pathlib import Path

from firedrake import COMM_WORLD, Function, FunctionSpace, UnitSquareMesh, assemble, dx
from firedrake.petsc import PETSc
from matplotlib import pyplot

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=128)
parser.add_argument("--end", type=float, default=40)
arguments, _ = parser.parse_known_args()

V = FunctionSpace(UnitSquareMesh(arguments.cells, arguments.cells), "CG", 1)
epsilon, dt = 1.5 / arguments.cells, 0.25
start = firefrac.MaternField(V, nu=2, correlation_length=4 * epsilon, sigma=0.05, seed=1).sample()
snapshots = [round(share * arguments.end / dt) for share in (0.1, 0.3, 1)]

figure, grid = pyplot.subplots(2, 3, figsize=(11, 6), layout="constrained")
for row, s in zip(grid, (0.5, 0.9)):
    # Without bcs the boundary is natural. The diffusion puts ε inside the power.
    operator = firefrac.FractionalOperator(V, s, diffusion=epsilon**2, rtol=1e-3)
    u, right = start.copy(deepcopy=True), Function(V)
    for step in range(1, snapshots[-1] + 1):
        # The operator is implicit and the reaction explicit: (L^s + 1/dt) u_new = u/dt + u - u^3.
        u.assign(operator.solve(right.interpolate(u / dt + u - u**3), shift=1 / dt))
        if step in snapshots:
            energy = assemble((operator.apply(u) * u / 2 + (1 - u**2) ** 2 / 4) * dx)
            PETSc.Sys.Print(f"s = {s}, t = {step * dt:5.1f}: energy {energy:.4f}")
            firefrac.plot(u, axes=row[snapshots.index(step)], title=f"s = {s}, t = {step * dt:g}")

if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/allen_cahn.png", dpi=90)
