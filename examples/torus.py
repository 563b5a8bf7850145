"""A solid torus from gmsh, with f = 1 and s = 1/2.

The solution has a layer along the whole boundary. The mesh only samples that surface, so the
problem is told its equation: refinement then follows it, and the estimate is for the true torus.

    scripts/run mpiexec -n 2 python examples/torus.py [--size 0.09] [--tol 1e-2]
"""

import argparse
from pathlib import Path

import gmsh
from firedrake import COMM_WORLD, DirichletBC, FunctionSpace, Mesh, SpatialCoordinate, sqrt
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--size", type=float, default=0.09, help="the default gives about 12,000 cells")
parser.add_argument("--tol", type=float, default=1e-2)
arguments, _ = parser.parse_known_args()

if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", arguments.size)
    gmsh.model.occ.addTorus(0, 0, 0, 1, 0.3)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(3)
    gmsh.write("output/torus.msh")
    gmsh.finalize()
COMM_WORLD.barrier()

mesh = Mesh("output/torus.msh")
V = FunctionSpace(mesh, "CG", 1)
x, y, z = SpatialCoordinate(mesh)
torus = (sqrt(x**2 + y**2) - 1) ** 2 + z**2 - 0.3**2
problem = firefrac.FractionalProblem(
    V, 1, s=0.5, bcs=DirichletBC(V, 0, "on_boundary"), geometry={"on_boundary": torus}
)

# The rational scheme needs a lower bound of the spectrum, which firefrac finds by itself.
PETSc.Sys.Print(f"The first eigenvalue is at least {problem.lambda0:.1f}.")
solution = firefrac.adapt(problem, tol=arguments.tol)
PETSc.Sys.Print(solution)

solution.write("output/torus.pvd")
solution.plot("output/torus.png")
solution.plot_mesh("output/torus_mesh.png")
