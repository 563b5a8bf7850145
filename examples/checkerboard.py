"""The checkerboard: (-Δ)^s u = f on the unit square, where f is 1 and -1 on alternate quarters.

The solution has layers along the boundary and along the jumps of f. They sharpen as s falls, and
uniform refinement then converges slowly. Adaptive refinement puts its cells there.

    scripts/run python examples/checkerboard.py [--s 0.3] [--tol 1e-3]
"""

import argparse

from firedrake import DirichletBC, FunctionSpace, SpatialCoordinate, UnitSquareMesh, sign
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--s", type=float, default=0.3)
parser.add_argument("--tol", type=float, default=1e-3)
arguments, _ = parser.parse_known_args()  # the rest, such as -log_view, is for PETSc

# The first mesh can be coarse. This one follows the jumps of f, which helps but is not needed.
mesh = UnitSquareMesh(8, 8)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
f = sign((x - 0.5) * (y - 0.5))
problem = firefrac.FractionalProblem(V, f, arguments.s, bcs=DirichletBC(V, 0, "on_boundary"))

# adapt chooses the meshes and the rational schemes, and logs a line for each mesh.
solution = firefrac.adapt(problem, tol=arguments.tol)
PETSc.Sys.Print(solution)

solution.write("output/checkerboard.pvd")
solution.plot("output/checkerboard.png")
solution.plot_mesh("output/checkerboard_mesh.png")
solution.plot_convergence("output/checkerboard_convergence.png")
PETSc.Sys.Print("Pictures and files for ParaView are in output/.")
