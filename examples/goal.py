"""One number with a proven interval: the mean of u over a sensor, beside a stiff inclusion.

The mesh is refined for that number alone, so it is fine at the sensor and at the source.

    scripts/run python examples/goal.py [--s 0.6] [--rtol 1e-3]
"""

import argparse

from firedrake import (
    And,
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    conditional,
)
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--s", type=float, default=0.6)
parser.add_argument("--rtol", type=float, default=1e-3)
arguments, _ = parser.parse_known_args()

mesh = UnitSquareMesh(8, 8)
V = FunctionSpace(mesh, "CG", 2)
x, y = SpatialCoordinate(mesh)


def square(left, bottom, side):
    """Return the function that is 1 on a square, and 0 elsewhere."""
    inside = And(And(x > left, x < left + side), And(y > bottom, y < bottom + side))
    return conditional(inside, 1, 0)


problem = firefrac.FractionalProblem(
    V,
    square(0.125, 0.125, 0.125),
    arguments.s,
    bcs=DirichletBC(V, 0, "on_boundary"),
    diffusion=1 + 99 * square(0.375, 0.375, 0.25),
)
solution = firefrac.adapt(problem, rtol=arguments.rtol, goal=64 * square(0.75, 0.625, 0.125))
PETSc.Sys.Print(f"The mean lies between {solution.goal.lower:.10f} and {solution.goal.upper:.10f}")
solution.plot("output/goal.png")
solution.plot_mesh("output/goal_mesh.png")
