"""What a picture shows of one rank's cells: line segments, or triangles in a plane."""

from typing import NamedTuple

import numpy as np
from finat.element_factory import create_element
from firedrake import Function, MeshGeometry
from firedrake.pyplot import FunctionPlotter
from scipy.spatial import Delaunay

from ..meshes import lagrange, reference
from ..meshes.cells import degree_of, is_affine, is_surface, nodal_values
from ..support.parallel import largest, smallest

#: Where a 3D mesh is cut, as a share of its height. Symmetric solutions often vanish half way.
CUT_HEIGHT = 0.4


class Section(NamedTuple):
    """``points[piece, corner, 2]`` and ``values[piece, corner]``, cell outlines, and a title."""

    points: np.ndarray
    values: np.ndarray
    outlines: np.ndarray
    note: str = ""


def section(function: Function) -> Section:
    """Return a function's graph in 1D, its cells in 2D, or a horizontal cut in 3D.

    A surface is seen from above.
    """
    mesh = function.function_space().mesh()
    if mesh.topological_dimension == 3:
        return _cut(function)
    whole = _samples(function)
    return (
        _upper_half(function, whole)
        if is_surface(mesh) and mesh.topological_dimension == 2
        else whole
    )


def _outlines(mesh: MeshGeometry) -> np.ndarray:
    """Return ``points[owned cell, point]`` around each triangle."""
    corners, parts = reference.vertices(2), 1 if is_affine(mesh) else 4
    steps = np.arange(parts)[:, None] / parts * (np.roll(corners, -1, axis=0) - corners)[:, None]
    points = (corners[:, None] + steps).reshape(-1, 2)
    return reference.tabulate(lagrange.coordinate_element(mesh), points) @ nodal_values(
        mesh.coordinates
    )


def _samples(function: Function) -> Section:
    mesh = function.function_space().mesh()
    dim, owned = mesh.topological_dimension, mesh.cell_set.size
    fine = degree_of(function.function_space()) > 1 or not is_affine(mesh)
    outlines = _outlines(mesh) if dim == 2 else np.empty((0, 3, 2))
    for field in (function, mesh.coordinates):
        nodal_values(field)  # all ranks must update their halos, those without cells too
    if not owned:
        nothing = np.empty((0, 3, max(mesh.geometric_dimension, 2)))
        return Section(nothing, np.empty((0, 3)), nothing)
    # Unlike the drawing functions of firedrake.pyplot, its sampler works on a part of a mesh.
    sampler = FunctionPlotter(mesh, (10 if fine else 4) if dim == 1 else (16 if fine else 1))
    cells = mesh.cell_set.total_size
    values = sampler(function).reshape(cells, -1)[:owned]
    points = sampler(mesh.coordinates).reshape(cells, values.shape[1], -1)[:owned]
    if dim == 1:
        return Section(np.stack([points[:, :, 0], values], axis=-1), values, outlines)
    triangles = sampler.triangles if is_surface(mesh) else sampler.triangulation.triangles
    triangles = triangles[: len(triangles) // cells]
    return Section(
        points[:, triangles].reshape(-1, 3, points.shape[2]),
        values[:, triangles].reshape(-1, 3),
        outlines,
    )


def _upper_half(function: Function, whole: Section) -> Section:
    """Return the part of a surface above its mid-height, with the highest pieces last."""
    comm, heights = function.comm, whole.points[..., 2]
    middle = (smallest(comm, heights) + largest(comm, heights)) / 2
    order = np.argsort(heights.mean(axis=1))
    order = order[heights[order].max(axis=1) >= middle]
    outlines = whole.outlines[whole.outlines[..., 2].max(axis=1) >= middle]
    return Section(
        whole.points[order, :, :2], whole.values[order], outlines[..., :2], " from above"
    )


def _cut(function: Function) -> Section:
    mesh = function.function_space().mesh()
    element, nodes = lagrange.coordinate_element(mesh), nodal_values(mesh.coordinates)
    vertices = np.array(create_element(element).cell.get_vertices())
    pieces = vertices[Delaunay(vertices).simplices]  # the reference cell, as tetrahedra
    corners = (reference.tabulate(element, pieces.reshape(-1, 3)) @ nodes).reshape(-1, 4, 3)
    low, high = smallest(mesh.comm, corners[..., 2]), largest(mesh.comm, corners[..., 2])
    level = low + CUT_HEIGHT * (high - low)
    below = np.sum(corners[..., 2] < level, axis=1)
    # With the vertices sorted by height, these edges go round the cut. A triangle repeats one.
    rounds = np.array(
        [
            [[0, 1], [0, 2], [0, 3], [0, 3]],
            [[0, 2], [0, 3], [1, 3], [1, 2]],
            [[0, 3], [1, 3], [2, 3], [2, 3]],
        ]
    )
    crossed = np.flatnonzero((below > 0) & (below < 4))
    (cells, kinds), rows = np.divmod(crossed, len(pieces)), np.arange(len(crossed))[:, None, None]
    ends = np.argsort(corners[crossed, :, 2], axis=1)[rows, rounds[below[crossed] - 1]]
    heights = corners[crossed][rows, ends, 2]
    along = ((level - heights[..., 0]) / (heights[..., 1] - heights[..., 0]))[..., None]
    barycentric = (1 - along) * np.eye(4)[ends[..., 0]] + along * np.eye(4)[ends[..., 1]]
    outlines, values = np.empty((0, 4, 2)), np.empty((0, 4))
    nodal = nodal_values(function)[cells]
    if len(cells):
        local = (barycentric @ pieces[kinds]).reshape(-1, 3)
        basis, placement = (
            reference.tabulate(of, local).reshape(len(cells), 4, -1)
            for of in (function.ufl_element(), element)
        )
        values = np.einsum("cpn,cn->cp", basis, nodal)
        outlines = (placement @ nodes[cells])[..., :2]
    halves = [[0, 1, 2], [0, 2, 3]]
    return Section(
        outlines[:, halves].reshape(-1, 3, 2),
        values[:, halves].reshape(-1, 3),
        outlines,
        f" at z = {level:.3g}",
    )
