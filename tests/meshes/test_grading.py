"""Geometric grading cuts conforming meshes, as deep as it is asked to."""

import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, Constant, assemble, ds
from studies.domains import box, irregular

from firefrac.meshes.cells import cell_count
from firefrac.meshes.geometry import CellGeometry
from firefrac.meshes.grading import graded, room, spread
from firefrac.meshes.lagrange import cell_nodes
from firefrac.meshes.layers import THINNEST
from firefrac.support.parallel import smallest


def at(mesh, point):
    """Flag the cells' vertices whose first coordinates are those of a point."""
    return (abs(cell_nodes(mesh, 1)[..., : len(point)] - point) < 1e-12).all(axis=2)


def nearest(mesh, point):
    distances = np.linalg.norm(cell_nodes(mesh, 1)[..., : len(point)] - point, axis=2)
    return smallest(mesh.comm, distances[distances > 0])


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_any_halvings_give_a_conforming_mesh_of_the_same_cells(dim):
    def cut(comm):
        mesh = irregular(dim, 3, comm=comm)
        halvings = 7 * np.sin(cell_nodes(mesh, 1) @ [40, 70, 90][:dim]) ** 2
        return mesh, graded(mesh, halvings)

    mesh, found = cut(COMM_WORLD)
    volumes, parts = (CellGeometry(m, Constant(1)).volumes for m in (mesh, found.mesh))
    assert cell_count(found.mesh) == cell_count(cut(COMM_SELF)[1].mesh) > cell_count(mesh)
    assert assemble(1 * ds(domain=found.mesh)) == pytest.approx(2 * dim)
    assert assemble(1 * ds(1, domain=found.mesh)) == pytest.approx(1)
    assert found.summed(parts) == pytest.approx(volumes)
    assert found.summed(parts / found.inherited(volumes)) == pytest.approx(np.ones(len(volumes)))


@pytest.mark.parametrize("dim, point", [(2, [0.5, 0.5]), (2, [0]), (3, [0.5, 0.5])])
@pytest.mark.parametrize("stride", [1, 2])
def test_cells_at_a_vertex_or_an_edge_get_thin(dim, point, stride):
    mesh = box(dim, 2)
    finer = graded(mesh, 8 * at(mesh, point), stride).mesh
    assert nearest(finer, point) == pytest.approx(0.5 * (2**stride - 1) / (2**8 - 1))
    assert cell_count(finer) <= (1 + dim * 8 / stride) * cell_count(mesh)


def test_grading_ends_where_rounding_or_the_aspect_ratio_forbids_more():
    mesh = box(2, 2)
    assert graded(mesh, at(mesh, [0.5, 0.5])) is None
    finer = graded(mesh, 99 * at(mesh, [0.5, 0.5])).mesh
    assert THINNEST / 2 < nearest(finer, [0.5, 0.5]) < 8 * THINNEST and room(finer).min() < 2
    anisotropic = graded(mesh, 99 * at(mesh, [0.5]), most_aspect=1000).mesh
    assert 1000 / 8 < 0.5 / nearest(anisotropic, [0.5]) < 1000


@pytest.mark.parallel([1, 2])
def test_halvings_at_a_corner_pass_through_a_stack_of_anisotropic_cells():
    mesh = box(2, 2)
    stack = graded(mesh, 10 * at(mesh, [0])).mesh
    found, corners = spread(stack, 20 * at(stack, [0, 0])), cell_nodes(stack, 1)
    below = (corners[..., 1] == 0) & (corners[..., 0] > 0) & (corners[..., 0] < 0.05)
    assert np.all(abs(found[below] - np.log2(0.5 / corners[below][:, 0])) < 2)
    assert not found[corners[..., 1] > 0.6].any()
