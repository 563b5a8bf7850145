"""Matérn random fields of several smoothnesses, and with anisotropy or a varying length.

scripts/run python examples/matern.py [--cells 160]
"""

import argparse
from pathlib import Path

from firedrake import (
    COMM_WORLD,
    FunctionSpace,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
    UnitSquareMesh,
    assemble,
    dx,
)
from firedrake.petsc import PETSc
from matplotlib import pyplot

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=160)
arguments, _ = parser.parse_known_args()

mesh = UnitSquareMesh(arguments.cells, arguments.cells)
V = FunctionSpace(mesh, "CG", 1)
x, _ = SpatialCoordinate(mesh)
sphere = FunctionSpace(UnitIcosahedralSphereMesh(5), "CG", 1)

# One seed gives one noise, so the first five fields differ only by their parameters.
# robin="damp" keeps the variance from doubling at the boundary.
common = {"seed": 3, "robin": "damp"}
fields = {f"ν = {nu}": firefrac.MaternField(V, nu, 0.2, **common) for nu in (0.5, 1.2, 3)}
fields["anisotropic"] = firefrac.MaternField(
    V, 1.2, 0.2, diffusion=[[2, 1.4], [1.4, 1.3]], **common
)
fields["varying length"] = firefrac.MaternField(V, 1.2, 0.06 + 0.4 * x, **common)
fields["the sphere"] = firefrac.MaternField(sphere, 1.2, 0.5, seed=3)

figure, grid = pyplot.subplots(2, 3, figsize=(11, 6), layout="constrained")
for axes, (title, field) in zip(grid.flat, fields.items()):
    sample = field.sample()
    area = assemble(1 * dx(sample.function_space().mesh()))
    PETSc.Sys.Print(f"{title}: mean square {assemble(sample**2 * dx) / area:.2f}")
    firefrac.plot(sample, axes=axes, title=title)

if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/matern.png", dpi=90)
