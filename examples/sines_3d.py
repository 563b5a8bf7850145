"""A product of sines on (0, π)^3, solved on given meshes at two degrees.

f is an eigenfunction with the eigenvalue 3, so u = 3^-s f. In 3D, Bank-Weiser reports two to three
times the true error. The default estimate stays close to it.

    scripts/run python examples/sines_3d.py [--s 0.5] [--cells 16]
"""

import argparse

from firedrake import CubeMesh, DirichletBC, FunctionSpace, SpatialCoordinate, assemble, dx, pi, sin
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--s", type=float, default=0.5)
parser.add_argument("--cells", type=int, default=16, help="along each side, at degree 1")
arguments, _ = parser.parse_known_args()

# Half as many cells a side at degree 2 make the same number of dofs.
for degree in (1, 2):
    n = arguments.cells // degree
    mesh = CubeMesh(n, n, n, pi)
    V = FunctionSpace(mesh, "CG", degree)
    x, y, z = SpatialCoordinate(mesh)
    f = (2 / pi) ** 1.5 * sin(x) * sin(y) * sin(z)
    problem = firefrac.FractionalProblem(V, f, arguments.s, bcs=DirichletBC(V, 0, "on_boundary"))

    # solve stays on the mesh that it is given.
    for estimator in (firefrac.BankWeiser(), firefrac.Enriched()):
        solution = firefrac.solve(problem, estimator=estimator)
        error = assemble((solution.u - 3**-arguments.s * f) ** 2 * dx(degree=8)) ** 0.5
        PETSc.Sys.Print(
            f"P{degree}, {V.dim()} dofs, {type(estimator).__name__:>10}: true error {error:.2e}, "
            f"efficiency {solution.eta / error:.2f}"
        )
