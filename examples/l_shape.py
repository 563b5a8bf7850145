"""An L-shaped domain from gmsh, with f = 1, adapted to a tolerance in parallel.

The solution has a layer along the boundary, and a singularity at the re-entrant corner.

    scripts/run mpiexec -n 2 python examples/l_shape.py [--s 0.6] [--tol 1e-4]
"""

import argparse
from pathlib import Path

import gmsh
from firedrake import COMM_WORLD, DirichletBC, FunctionSpace, Mesh, VTKFile
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--s", type=float, default=0.6)
parser.add_argument("--tol", type=float, default=1e-4)
arguments, _ = parser.parse_known_args()

# One rank writes the mesh file, and Firedrake shares the mesh out.
if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.2)
    occ = gmsh.model.occ
    occ.cut([(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addRectangle(0, -1, 0, 1, 1))])
    occ.synchronize()
    gmsh.model.mesh.generate(2)
    gmsh.write("output/l_shape.msh")
    gmsh.finalize()
COMM_WORLD.barrier()

V = FunctionSpace(Mesh("output/l_shape.msh"), "CG", 1)
problem = firefrac.FractionalProblem(V, 1, arguments.s, bcs=DirichletBC(V, 0, "on_boundary"))
solution = firefrac.adapt(problem, tol=arguments.tol)
PETSc.Sys.Print(solution)

# Both are ordinary Firedrake Functions, on the last mesh.
VTKFile("output/l_shape.pvd").write(solution.u, solution.indicators)
solution.plot_mesh("output/l_shape_mesh.png")
