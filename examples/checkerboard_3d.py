"""The checkerboard on the unit cube, with an adaptive loop of one's own.

It calls solve, mark and refine in turn. adapt does more: it marks where the error comes from, and
sizes its last steps to land just under the tolerance.

    scripts/run python examples/checkerboard_3d.py [--s 0.5] [--tol 5e-3]
"""

import argparse

from firedrake import DirichletBC, FunctionSpace, SpatialCoordinate, UnitCubeMesh, sign
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--s", type=float, default=0.5)
parser.add_argument("--tol", type=float, default=5e-3)
arguments, _ = parser.parse_known_args()

mesh = UnitCubeMesh(4, 4, 4)
V = FunctionSpace(mesh, "CG", 1)
x, y, z = SpatialCoordinate(mesh)
f = -sign((x - 0.5) * (y - 0.5) * (z - 0.5))
problem = firefrac.FractionalProblem(V, f, arguments.s, bcs=DirichletBC(V, 0, "on_boundary"))

while True:
    solution = firefrac.solve(problem)
    PETSc.Sys.Print(solution.history[0])
    if solution.eta <= arguments.tol:
        break
    # Mark the cells that hold 70% of the squared error. refine moves f and bcs to the new mesh.
    problem = firefrac.refine(problem, firefrac.mark(solution.indicators, theta=0.7))

solution.write("output/checkerboard_3d.pvd")
solution.plot("output/checkerboard_3d.png")  # in 3D, the pictures show a cut
solution.plot_mesh("output/checkerboard_3d_mesh.png")
