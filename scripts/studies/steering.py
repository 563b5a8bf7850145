"""Runs that are hard to steer: high degrees in layers, junctions, and polygons of two materials."""

import warnings
from itertools import pairwise
from statistics import median
from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    conditional,
    max_value,
)
from firedrake.mesh import plex_from_cell_list

import firefrac

from .domains import box, irregular, jittered
from .results import table

#: The limit of dofs on a star.
STAR_DOFS = 8000


def uniform_load(mesh: Any, degree: int) -> firefrac.FractionalProblem:
    """Return the problem for f = 1 and s = 0.3, with zero Dirichlet values."""
    V = FunctionSpace(mesh, "CG", degree)
    return firefrac.FractionalProblem(V, 1, 0.3, DirichletBC(V, 0, "on_boundary"))


def junction(comm: Any = COMM_WORLD) -> firefrac.FractionalProblem:
    """Return a P3 problem on (-1, 1)^2, in which two stiff squares touch at the origin."""
    mesh = box(2, 4, comm=comm)
    mesh.coordinates.dat.data[:] = 2 * mesh.coordinates.dat.data_ro - 1
    V, (x, y) = FunctionSpace(mesh, "CG", 3), SpatialCoordinate(mesh)
    diffusion = conditional(And(x * y > 0, max_value(abs(x), abs(y)) < 0.5), 100, 1)
    return firefrac.FractionalProblem(
        V, conditional(x < 0, 1, 0), 0.6, DirichletBC(V, 0, "on_boundary"), diffusion=diffusion
    )


def star(index: int, contrast: float) -> tuple[firefrac.FractionalProblem, float]:
    """Return a problem on a star-shaped polygon of 15 to 30 cells, and its rtol.

    Each side is Dirichlet or natural. Every other star has two materials, placed cell by cell.
    """
    rng = np.random.default_rng([21, index])
    count = int(rng.integers(5, 11))
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(-0.3, 0.3, count)) / count
    rim = rng.uniform(0.4, 1, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    here, there = 1 + np.arange(count), 1 + (np.arange(count) + 1) % count
    triples = (0 * here, here, there), (here, here + count, there + count)
    cells = np.hstack([*triples, (here, there + count, there)]).T.astype(np.int32)
    plex = plex_from_cell_list(2, cells, np.vstack([[0, 0], rim / 2, rim]), COMM_WORLD)
    natural = iter(np.append(False, rng.random(count - 1) < 0.5))
    for facet in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(facet) == 1:
            plex.setLabelValue("Face Sets", facet, 1 + int(next(natural)))
    mesh = Mesh(plex)
    V = FunctionSpace(mesh, "CG", int(rng.integers(1, 3)))
    s, rtol = rng.uniform(0.1, 1), 3e-3 * 10 ** rng.random()
    stiff = contrast ** (rng.random() * (index % 2))
    diffusion = Function(FunctionSpace(mesh, "DG", 0))
    diffusion.dat.data[:] = rng.choice([1, stiff], len(diffusion.dat.data))
    bc = DirichletBC(V, 0, 1)
    return firefrac.FractionalProblem(
        V, Constant(1.0), s, bc, diffusion=diffusion, geometry={}
    ), rtol


def least_growth(solution: firefrac.Solution) -> float:
    """Return the least ratio of a mesh's dofs to those of the one before."""
    return min((b.dofs / a.dofs for a, b in pairwise(solution.history)), default=np.inf)


def _run(problem: firefrac.FractionalProblem, **options: Any) -> tuple[firefrac.Solution, str]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = firefrac.adapt(problem, verbose=False, **options)
    return solution, " ".join(str(warning.message) for warning in caught)


def _stars(contrast: float, count: int) -> list[Any]:
    stars = (star(index, contrast) for index in range(count))
    runs = [_run(problem, rtol=rtol, max_dofs=STAR_DOFS) for problem, rtol in stars]
    meshes = [len(solution.history) for solution, _ in runs]
    return [
        f"{contrast:,}",
        f"{sum(solution.converged for solution, _ in runs)} of {count}",
        sum("floor of double" in said for _, said in runs),
        sum("max_dofs=" in said for _, said in runs),
        f"{median(meshes):g}",
        max(meshes),
    ]


def steps(shrink: int) -> str:
    """The meshes of runs that are hard to steer."""
    slack = shrink**2
    problems = [
        *((f"Jittered square, P{p}", uniform_load(jittered(0), p), 1e-4) for p in (3, 4, 6)),
        ("Jittered square, P2", uniform_load(jittered(0), 2), 1e-3),
        *(("Square, P1", uniform_load(box(2, 4), 1), tol) for tol in (1e-4, 1e-5)),
        *((f"Irregular cube, P{p}", uniform_load(irregular(3, 4), p), 3e-3) for p in (1, 2)),
    ]
    runs = [(name, f"tol {slack * tol:g}", _run(x, tol=slack * tol)) for name, x, tol in problems]
    runs.append(("Junction, P3", f"rtol {slack * 5e-3:g}", _run(junction(), rtol=slack * 5e-3)))
    rows = [
        [
            name,
            target + ", missed" * (not solution.converged),
            f"{solution.history[-1].dofs:,}",
            len(solution.history),
            f"{least_growth(solution):.2f}",
        ]
        for name, target, (solution, _) in runs
    ]
    header = ["Contrasts to", "Converged", "At the floor", "At max_dofs", "Median meshes", "Most"]
    return (
        table(["Problem", "Target", "Last dofs", "Meshes", "Least growth of a step"], rows)
        + "\n"
        + table(header, [_stars(contrast, 40 // shrink) for contrast in (100, 1000)])
    )
