"""Solve (-Δ)^s u = 1 on the unit box in NGSolve, on a grid that was tuned knowing the answer.

    python scripts/tensor_grid.py TASK.npz RESULT.npz

The benchmark's section ``degree`` writes the task: a tensor grid, a degree and a scheme's terms.
Each term gets a sparse factorisation, and nothing is estimated. It needs ngsolve, not Firedrake.
"""

import sys
import time
from typing import Any

import ngsolve
import numpy as np
from ngsolve import meshes


def solve(dim: int, ticks: np.ndarray, degree: int, terms: np.ndarray) -> Any:
    """Return the sum of w (c M + b K)^-1 f over the rows w, c, b of ``terms``."""
    count, even = len(ticks) - 1, np.linspace(0, 1, len(ticks))
    make = meshes.MakeStructured2DMesh if dim == 2 else meshes.MakeStructured3DMesh
    mesh = make(True, *[count] * dim, mapping=lambda *x: tuple(np.interp(x, even, ticks)))
    space = ngsolve.H1(mesh, order=degree, dirichlet=".*")
    trial, test = space.TnT()
    mass, stiffness = (
        ngsolve.BilinearForm(integrand * ngsolve.dx, symmetric=True).Assemble().mat
        for integrand in (trial * test, ngsolve.grad(trial) * ngsolve.grad(test))
    )
    load, u = ngsolve.LinearForm(test * ngsolve.dx).Assemble().vec, ngsolve.GridFunction(space)
    matrix = mass.CreateMatrix()
    for index, (w, c, b) in enumerate(terms.tolist()):
        matrix.AsVector().data = c * mass.AsVector() + b * stiffness.AsVector()
        if index == 0:
            inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        else:
            inverse.Update()  # which keeps the ordering
        u.vec.data += w * (inverse * load)
    return u


def samples(u: Any, order: int) -> dict[str, np.ndarray]:
    """Return the points and weights of a Gauss rule on every cell, and the values there."""
    mesh = u.space.mesh
    rule = ngsolve.IntegrationRule(ngsolve.QUAD if mesh.dim == 2 else ngsolve.HEX, order)
    places = mesh.MapToAllElements(rule, ngsolve.VOL)
    volumes = ngsolve.Integrate(ngsolve.CF(1), mesh, element_wise=True).NumPy()
    points = ngsolve.CF((ngsolve.x, ngsolve.y, ngsolve.z)[: mesh.dim])(places)
    weights = np.outer(volumes, rule.weights).ravel()
    return {"points": points, "weights": weights, "values": u(places).ravel()}


def main() -> None:
    ngsolve.SetNumThreads(1)  # or its factorisation starts workers that spin
    task, times = np.load(sys.argv[1]), []
    dim, degree = int(task["dim"]), int(task["degree"])
    for _ in range(task["repeats"]):
        start = time.process_time()
        u = solve(dim, task["ticks"], degree, task["terms"])
        times.append(time.process_time() - start)
    order = 2 * degree + (30 if dim == 2 else 6)  # since the first cells hold a layer
    np.savez(sys.argv[2], seconds=min(times), dofs=u.space.ndof, **samples(u, order))


if __name__ == "__main__":
    main()
