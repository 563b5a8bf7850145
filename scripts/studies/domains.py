"""Meshes for the studies and the tests."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gmsh
import numpy as np
from firedrake import COMM_WORLD, Mesh, UnitCubeMesh, UnitIntervalMesh, UnitSquareMesh
from firedrake.mesh import plex_from_cell_list
from scipy.spatial import Delaunay


def box(dim: int, n: int, **options: Any) -> Any:
    """Return the unit box with ``n`` cells a side."""
    return (UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh)[dim - 1](*[n] * dim, **options)


def irregular(dim: int, n: int, **options: Any) -> Any:
    """Return the unit box with its vertices moved, in the same way on any number of ranks."""
    mesh = box(dim, n, **options)
    x = mesh.coordinates.dat.data.reshape(-1, dim)
    phases = x @ np.array([[91.0, 57, 33], [41, 103, 71], [67, 29, 113]])[:dim, :dim]
    x += np.where((x > 1e-9) & (x < 1 - 1e-9), 0.2 / n * np.sin(phases), 0)
    return mesh


def jittered(seed: int, comm: Any = COMM_WORLD) -> Any:
    """Return the Delaunay mesh of a 4 x 4 grid on the unit square, moved by up to 0.3 of a cell."""
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, 5)] * 2), axis=2).reshape(-1, 2)
    shifts = np.random.default_rng(seed).uniform(-0.3, 0.3, points.shape) / 4
    points += shifts * ((points > 0) & (points < 1))
    return Mesh(plex_from_cell_list(2, Delaunay(points).simplices, points, comm), comm=comm)


def _from_squares(n: int, keep: Callable[[float, float], bool], cut: bool) -> Any:
    numbers: dict[tuple[int, int, bool], int] = {}
    cells = []
    for i in range(-n, n):
        for j in range(-n, n):
            if keep(i + 0.5, j + 0.5):
                corners = [(i, j), (i + 1, j), (i + 1, j + 1), (i, j + 1)]
                keys = [(x, y, cut and y == 0 and x > 0 and j < 0) for x, y in corners]
                a, b, c, d = (numbers.setdefault(key, len(numbers)) for key in keys)
                cells += [[a, b, c], [a, c, d]]
    points = np.array([key[:2] for key in numbers]) / n
    return Mesh(plex_from_cell_list(2, np.array(cells, dtype=np.int32), points, COMM_WORLD))


def l_shape(n: int) -> Any:
    """Return (-1, 1)^2 less its lower right quarter, with ``n`` cells a unit."""
    return _from_squares(n, lambda x, y: x < 0 or y > 0, cut=False)


def slit(n: int) -> Any:
    """Return (-1, 1)^2, cut from its centre to its right side."""
    return _from_squares(n, lambda x, y: True, cut=True)


def from_gmsh(
    build: Callable[[], Any], size: float, options: dict[str, float] | None = None
) -> Any:
    """Return the mesh of the model that ``build`` makes with ``gmsh.model``, through a file."""
    with tempfile.TemporaryDirectory() as folder:
        path = COMM_WORLD.bcast(str(Path(folder) / "mesh.msh"))
        if COMM_WORLD.rank == 0:
            gmsh.initialize(interruptible=False)
            try:
                settings = {
                    "General.Terminal": 0,
                    "Mesh.MeshSizeMin": size,
                    "Mesh.MeshSizeMax": size,
                }
                for name, value in (settings | (options or {})).items():
                    gmsh.option.setNumber(name, value)
                build()
                gmsh.model.occ.synchronize()
                gmsh.model.mesh.generate(gmsh.model.getDimension())
                gmsh.write(path)
            finally:
                gmsh.finalize()
        COMM_WORLD.barrier()
        return Mesh(path)


def gmsh_box(dim: int, size: float) -> Any:
    """Return an unstructured unit square or cube."""
    occ = gmsh.model.occ
    return from_gmsh(
        lambda: occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1), size
    )


def gmsh_l_shape(size: float) -> Any:
    """Return an unstructured :func:`l_shape`."""
    occ = gmsh.model.occ
    return from_gmsh(
        lambda: occ.cut(
            [(2, occ.addRectangle(-1, -1, 0, 2, 2))], [(2, occ.addRectangle(0, -1, 0, 1, 1))]
        ),
        size,
    )


def torus(size: float = 0.09) -> Any:
    """Return the solid torus of radii 1 and 0.3: by default, about 12,000 tetrahedra."""
    return from_gmsh(lambda: gmsh.model.occ.addTorus(0, 0, 0, 1, 0.3), size)
