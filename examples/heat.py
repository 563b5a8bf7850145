"""The fractional heat equation u_t + (-Δ)^s u = 0, at second order in time.

Crank-Nicolson's step is u_new = 2 σ (L^s + σ)^-1 u - u, with σ = 2 / dt: one shifted solve. The
sines are eigenfunctions, so each decays like exp(-λ^s t), and the exact solution is known.

    scripts/run python examples/heat.py [--s 0.6] [--cells 24]
"""

import argparse
import math

from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    assemble,
    dx,
    pi,
    sin,
)
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--s", type=float, default=0.6)
parser.add_argument("--cells", type=int, default=24)
arguments, _ = parser.parse_known_args()
s, end = arguments.s, 0.2

# Cubic elements and a small rtol keep all other errors below that of the time steps.
mesh = UnitSquareMesh(arguments.cells, arguments.cells)
V = FunctionSpace(mesh, "CG", 3)
x, y = SpatialCoordinate(mesh)
operator = firefrac.FractionalOperator(V, s, DirichletBC(V, 0, "on_boundary"), rtol=1e-8)

modes = {pi**2 * (m * m + n * n): sin(m * pi * x) * sin(n * pi * y) for m, n in ((1, 1), (2, 1))}
exact = sum(math.exp(-(eigenvalue**s) * end) * mode for eigenvalue, mode in modes.items())

last = None
for steps in (4, 8, 16, 32):
    u, shift = Function(V).interpolate(sum(modes.values())), 2 * steps / end
    for _ in range(steps):
        # The first step sets the shift up, and the others reuse that.
        u.assign(2 * shift * operator.solve(u, shift=shift) - u)
    error = assemble((u - exact) ** 2 * dx(degree=10)) ** 0.5
    order = f", order {math.log2(last / error):.2f}" if last else ""
    PETSc.Sys.Print(f"{steps:3d} steps: error {error:.2e}{order}")
    last = error
