"""Anomalous transport in layered ground: a tagged gmsh file, anisotropy and mixed conditions.

A section 100 m by 40 m has sand on top, then a tilted layer of clay with a gap in it, and below
that a rock whose bedding conducts ten times better along than across. One well injects into the
sand, and two pump from the rock. The right side drains (Dirichlet), the surface loses some (Robin),
and the rest is sealed.

    scripts/run mpiexec -n 2 python examples/aquifer.py [--rtol 0.01]

Each finished mesh is saved, so the same command resumes an interrupted run, and a smaller --rtol
goes on from a finished one.
"""

import argparse
from pathlib import Path

import gmsh
import numpy as np
from firedrake import COMM_WORLD, DirichletBC, FunctionSpace, Mesh
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--rtol", type=float, default=0.01)
arguments, _ = parser.parse_known_args()

SAND, CLAY, ROCK = 1, 2, 3
SURFACE, DRAIN = 11, 12


def write_mesh(path: str) -> None:
    """Write the section, with physical groups for the materials and for two of its sides."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 4)
    occ = gmsh.model.occ

    def polygon(*corners: tuple[float, float]) -> tuple[int, int]:
        points = [occ.addPoint(x, y, 0) for x, y in corners]
        lines = [occ.addLine(a, b) for a, b in zip(points, points[1:] + points[:1])]
        return 2, occ.addPlaneSurface([occ.addCurveLoop(lines)])

    parts = {
        polygon(
            (0, 26), (55, 20.5), (55, 16.5), (65, 15.5), (65, 19.5), (100, 16), (100, 40), (0, 40)
        ): SAND,
        polygon((0, 22), (55, 16.5), (55, 20.5), (0, 26)): CLAY,
        polygon((65, 15.5), (100, 12), (100, 16), (65, 19.5)): CLAY,
        polygon((0, 0), (100, 0), (100, 12), (0, 22)): ROCK,
    }
    pieces = occ.fragment(list(parts), [])[1]  # joins the parts along their common sides
    occ.synchronize()
    for material in (SAND, CLAY, ROCK):
        tags = [piece[0][1] for piece, its in zip(pieces, parts.values()) if its == material]
        gmsh.model.addPhysicalGroup(2, tags, material)
    for side, box in ((SURFACE, (-1, 39, -1, 101, 41, 1)), (DRAIN, (99, -1, -1, 101, 41, 1))):
        gmsh.model.addPhysicalGroup(
            1, [tag for _, tag in gmsh.model.getEntitiesInBoundingBox(*box, 1)], side
        )
    gmsh.model.mesh.generate(2)
    gmsh.write(path)
    gmsh.finalize()


if COMM_WORLD.rank == 0:
    Path("output").mkdir(exist_ok=True)
    write_mesh("output/aquifer.msh")
COMM_WORLD.barrier()

mesh = Mesh("output/aquifer.msh")
V = FunctionSpace(mesh, "CG", 1)
bedding = np.array([10, -1]) / np.hypot(10, 1)
rock = 0.5 * np.eye(2) + 4.5 * np.outer(bedding, bedding)

problem = firefrac.FractionalProblem(
    V,
    f=0,
    point_sources=[((35, 31), 12), ((20, 8), -3), ((75, 6), -3)],
    s=0.7,
    bcs=DirichletBC(V, 0, DRAIN),
    diffusion=firefrac.piecewise(mesh, {SAND: 1, CLAY: 1e-4, ROCK: rock}),
    robin={SURFACE: 0.01},
)
solution = firefrac.adapt(problem, rtol=arguments.rtol, checkpoint="output/aquifer.h5")
PETSc.Sys.Print(solution)

solution.write("output/aquifer.pvd")
solution.plot("output/aquifer.png")
solution.plot_mesh("output/aquifer_mesh.png")
