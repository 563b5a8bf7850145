"""Slicing is conforming, fills each parent, and keeps its ids."""

import numpy as np
import pytest
from firedrake import (
    Function,
    FunctionSpace,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunction,
    assemble,
    conditional,
    dS,
    ds,
    dx,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from studies.domains import irregular, l_shape

from firefrac.meshes.cells import boundary_flags, cell_count, cell_facets, nodal_values
from firefrac.meshes.distance import from_simplices
from firefrac.meshes.layers import Base, Levels
from firefrac.meshes.slicing import Columns, Pieces, sliced


def random_pieces(rng, dim):
    points = rng.random((rng.integers(dim + 2, 25), dim))
    if dim == 1:
        order = points[:, 0].argsort()
        cells = np.column_stack([order[:-1], order[1:]])
    else:
        cells = Delaunay(points).simplices
    names = np.zeros((len(points), 3), dtype=np.int64)
    names[:, 0] = rng.permutation(len(points))
    weights = np.broadcast_to(np.eye(dim + 1), (len(cells), dim + 1, dim + 1))
    return Pieces(cells, np.arange(len(cells)), weights, names, points)


def outer_area(pieces):
    """Return the area of the facets that only one cell has. None may have three."""
    dim = pieces.positions.shape[1]
    facets = np.concatenate([np.delete(pieces.cells, k, axis=1) for k in range(dim + 1)])
    facets, counts = np.unique(np.sort(facets), axis=0, return_counts=True)
    assert counts.max() <= 2
    corners = pieces.positions[facets[counts == 1]]
    edges = corners[:, 1:] - corners[:, :1]
    return np.sqrt(abs(np.linalg.det(edges @ edges.swapaxes(1, 2)))).sum()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_any_depths_levels_and_strides_give_a_conforming_mesh(dim):
    for seed in range(150):
        rng = np.random.default_rng([dim, seed])
        whole = random_pieces(rng, dim)
        count = len(whole.names)
        depths = rng.random(count) * (rng.random(count) < 0.7)
        levels = np.sort(rng.random(rng.integers(0, 12)))
        strides = 2 ** rng.integers(0, 1 + seed % 3, count)
        columns = Columns.among(levels, depths, strides, rng.uniform(0.05, 0.45))
        pieces, found = sliced(whole, depths, levels, columns, rng.integers(0, 3, count))

        shares = abs(np.linalg.det(pieces.weights))
        assert shares.min() > 1e-14
        np.testing.assert_allclose(np.bincount(pieces.parents, shares), 1)
        assert outer_area(pieces) == pytest.approx(outer_area(whole), rel=1e-6)
        for new, old in ((pieces.positions, whole.positions), (found[:, None], depths[:, None])):
            placed = pieces.weights @ old[whole.cells[pieces.parents]]
            np.testing.assert_allclose(new[pieces.cells], placed, atol=1e-14)
        assert np.isin(found[count:], levels).all()


@given(st.integers(0, 10**6), st.integers(1, 3))
def test_distances_from_simplices_are_those_of_their_nearest_points(seed, corners):
    rng = np.random.default_rng(seed)
    simplex, points = rng.random((corners, 3)), 2 * rng.random((20, 3)) - 0.5
    inside = rng.dirichlet(np.full(corners, 0.3), 20_000) @ simplex
    sampled = np.linalg.norm(points[:, None] - inside, axis=2).min(axis=1)
    found = from_simplices(points, simplex[None])
    assert np.all(found <= sampled + 1e-12)
    np.testing.assert_allclose(found, sampled, atol=0.02)


def tagged(dim, n):
    """Return an irregular box with the regions 7 and 8, and the id 9 on the facets between."""
    mesh = irregular(dim, n)
    x = SpatialCoordinate(mesh)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x[0] < 0.5, 1, 0))
    right = Function(left.function_space()).interpolate(1 - left)
    sides = np.zeros((2, mesh.topology_dm.getChart()[1]), dtype=bool)
    flags = nodal_values(left, ghosts=True)[:, 0] > 0
    sides[0, cell_facets(mesh)[flags]] = sides[1, cell_facets(mesh)[~flags]] = True
    for point in np.flatnonzero(sides.all(axis=0)):
        mesh.topology_dm.setLabelValue("Face Sets", point, 9)
    return RelabeledMesh(mesh, [left, right], [7, 8])


def needs_on(mesh, shares):
    facets, needs = cell_facets(mesh), np.zeros(mesh.topology_dm.getChart()[1])
    for name, share in shares.items():
        needs[facets[boundary_flags(mesh, [name])[facets]]] = share
    return needs


def measures(mesh):
    dim, x = mesh.topological_dimension, SpatialCoordinate(mesh)
    weight = 1 + x[0] + 2 * x[dim - 1] ** 2
    parts = [dx(7), dx(8), ds, dS(9), *map(ds, range(1, 2 * dim + 1))]
    return [assemble(weight * part(domain=mesh)) for part in parts]


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_cut_mesh_keeps_its_ids_and_is_balanced(dim):
    for seed in range(4):
        rng = np.random.default_rng([dim, seed])
        mesh = tagged(dim, (12, 6, 4)[dim - 1])
        ids = rng.permutation([9, *range(1, 2 * dim + 1)])[: rng.integers(1, 2 * dim + 2)]
        base = Base(mesh, needs_on(mesh, {int(i): rng.choice([1, 0.3]) for i in ids}), None)
        count, grading = rng.integers(20, 40) // dim, rng.uniform(1, 5)
        levels = Levels(0.5 * (np.arange(1, count) / count) ** grading, grading)
        fine, cut = base.cut(levels)
        assert cell_count(fine) > cell_count(mesh)
        # A facet that only one cell has would count as boundary.
        np.testing.assert_allclose(measures(fine), measures(mesh), rtol=1e-9)
        assert fine.cell_set.size <= 1.2 * cell_count(fine) / fine.comm.size + 1

        parts, whole = cut.origins.to_pieces(volumes(fine)), volumes(mesh)
        np.testing.assert_allclose(np.bincount(cut.pieces.parents, parts), whole, rtol=1e-7)
        first = cut.origins.to_corners(cut.pieces.positions[:, 0])
        corners = nodal_values(fine.coordinates).reshape(-1, dim + 1, dim)
        np.testing.assert_array_equal(first, corners[..., 0])


def volumes(mesh):
    return nodal_values(assemble(TestFunction(FunctionSpace(mesh, "DG", 0)) * dx))[:, 0]


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_depths_are_distances_and_every_cell_at_the_set_is_cut(dim):
    mesh = irregular(dim, 3)
    base = Base(mesh, needs_on(mesh, {"on_boundary": 1}), None)
    rows = np.unique(base.uncut.cells)
    x = base.uncut.positions[rows]
    np.testing.assert_allclose(base.depths[rows], np.minimum(x, 1 - x).min(axis=1), atol=1e-14)
    pieces, depths = base.pieces(Levels(np.array([1e-9, 1e-6, 1e-3]), 5))
    spans = depths[pieces.cells]
    assert np.all(spans.max(axis=1)[spans.min(axis=1) == 0] == 1e-9)


@pytest.mark.parallel([1, 2])
def test_bends_are_the_corners_of_the_set():
    mesh = l_shape(3)
    base = Base(mesh, needs_on(mesh, {"on_boundary": 1}), None)
    found = {tuple(x) for x in nodal_values(mesh.coordinates)[base.bends].round(9)}
    corners = {(-1, -1), (0, -1), (0, 0), (1, 0), (1, 1), (-1, 1)}
    assert set().union(*mesh.comm.allgather(found)) == corners
