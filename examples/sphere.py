"""A Matérn random field on the sphere, and a fractional problem there whose solution is known.

scripts/run python examples/sphere.py [--level 5] [--tol 1e-3]
"""

import argparse
from pathlib import Path

import numpy as np
from firedrake import (
    COMM_WORLD,
    FunctionSpace,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
    VTKFile,
    assemble,
    dot,
    dx,
    sqrt,
)
from firedrake.petsc import PETSc
from matplotlib import pyplot

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--level", type=int, default=5, help="how often the icosahedron is refined")
parser.add_argument("--tol", type=float, default=1e-3)
arguments, _ = parser.parse_known_args()

# A field lives on the mesh that it is given, so that should be fine enough to be round.
nu, length = 1.5, 0.6
V = FunctionSpace(UnitIcosahedralSphereMesh(arguments.level), "CG", 1)
with firefrac.MaternField(V, nu, length, seed=1) as field:
    samples = [field.sample() for _ in range(10)]

# The harmonics of degree n have the eigenvalue n (n + 1), and there are 2 n + 1 of them.
n, kappa = np.arange(10_000), np.sqrt(8 * nu) / length
variance = nu * kappa ** (2 * nu) * np.sum((2 * n + 1) * (kappa**2 + n * (n + 1)) ** -(nu + 1))
square = np.mean([assemble(sample**2 * dx) for sample in samples]) / (4 * np.pi)
PETSc.Sys.Print(f"The samples have the mean square {square:.2f}, and the variance {variance:.2f}.")

# A problem can start from the icosahedron itself, if it is told the shape.
mesh = UnitIcosahedralSphereMesh(0)
x = SpatialCoordinate(mesh)
problem = firefrac.FractionalProblem(
    FunctionSpace(mesh, "CG", 2), x[0] * x[1], s=0.4, geometry={"surface": dot(x, x) - 1}
)
solution = firefrac.adapt(problem, arguments.tol)
x = SpatialCoordinate(solution.u.function_space().mesh())
error = sqrt(assemble((solution.u - 6**-0.4 * x[0] * x[1] / dot(x, x)) ** 2 * dx(degree=8)))
PETSc.Sys.Print(f"The estimate is {solution.eta:.2e}, and the error {error:.2e}.")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
firefrac.plot(samples[0], axes=left, title="A Matérn field")
solution.plot_mesh(axes=right)
VTKFile("output/sphere.pvd").write(samples[0])
if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/sphere.png", dpi=90)
