"""A product of sines on (0, π)^2, where the exact solution shows how good the estimates are.

f = sin(x) sin(y) is an eigenfunction of the Laplacian with the eigenvalue 2, so u = 2^-s f. It is
smooth, and uniform refinement converges at the best rate, dofs^-1.

    scripts/run python examples/sines.py [--s 0.5] [--tol 2e-4]
"""

import argparse

from firedrake import (
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    SquareMesh,
    assemble,
    dx,
    pi,
    sin,
)
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--s", type=float, default=0.5)
parser.add_argument("--tol", type=float, default=2e-4)
arguments, _ = parser.parse_known_args()
s = arguments.s

mesh = SquareMesh(4, 4, pi)
V = FunctionSpace(mesh, "CG", 1)
x, y = SpatialCoordinate(mesh)
problem = firefrac.FractionalProblem(V, sin(x) * sin(y), s, bcs=DirichletBC(V, 0, "on_boundary"))


def compare(solution: firefrac.Solution) -> None:
    """Print the estimate over the true error. solution.problem.f is f on the current mesh."""
    error = assemble((solution.u - 2**-s * solution.problem.f) ** 2 * dx(degree=6)) ** 0.5
    PETSc.Sys.Print(
        f"{solution.problem.V.dim():7d} dofs: true error {error:.2e}, "
        f"efficiency {solution.eta / error:.2f}"
    )


# theta=1 refines every cell. First comes the paper's method, and then firefrac's default.
PETSc.Sys.Print("Bank-Weiser, with the Bonito-Pasciak scheme")
paper = {"scheme": firefrac.BP(s, kappa=0.35), "estimator": firefrac.BankWeiser()}
firefrac.adapt(problem, arguments.tol, theta=1, callback=compare, verbose=False, **paper)
PETSc.Sys.Print("The enriched estimate, with BURA")
solution = firefrac.adapt(problem, arguments.tol, theta=1, callback=compare, verbose=False)
PETSc.Sys.Print(f"The estimate falls like dofs^{solution.history.rate():.2f}.")

# Each term of the scheme is a reaction-diffusion problem, which can be looked at by itself.
for term in firefrac.terms(solution.problem, solution.scheme):
    PETSc.Sys.Print(
        f"c/b = {term.reaction / term.diffusion:8.2e}: "
        f"weighted estimate {term.weight * term.eta:.2e}"
    )
