"""Meshes that are refined onto shapes, or that keep the shapes they have. Nothing is solved."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Function,
    FunctionSpace,
    Mesh,
    PeriodicRectangleMesh,
    PeriodicUnitCubeMesh,
    PeriodicUnitIntervalMesh,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIcosahedralSphereMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    conditional,
    dx,
    sin,
    sqrt,
)
from firedrake.mesh import plex_from_cell_list
from hypothesis import given, settings
from hypothesis import strategies as st
from studies.shaped import rings, sphere_of

from firefrac.geometry.fitting import refined_onto
from firefrac.geometry.shapes import checked_geometry
from firefrac.meshes import lagrange, reference
from firefrac.meshes.cells import boundary_flags, cell_count, nodal_values
from firefrac.meshes.refinement import check_refinable, refine_mesh
from firefrac.meshes.transfer import project
from firefrac.support import internals
from firefrac.support.parallel import anywhere, largest, smallest, total


def determinants(mesh, points):
    element = lagrange.coordinate_element(mesh)
    jacobians = lagrange.jacobians(nodal_values(mesh.coordinates), element, points)
    if mesh.geometric_dimension > mesh.topological_dimension:
        return np.sqrt(np.linalg.det(jacobians.swapaxes(2, 3) @ jacobians))
    return np.linalg.det(jacobians)


def volume(mesh):
    points, weights = reference.quadrature(mesh.topological_dimension, 10)
    return (
        total(mesh.comm, abs(determinants(mesh, points) @ weights)) / (1, 2, 6)[len(points.T) - 1]
    )


def assert_unfolded(mesh):
    """No cell folds within itself, and neighbours lie on opposite sides of their facet."""
    dim = mesh.topological_dimension
    values = determinants(mesh, reference.lattice(reference.vertices(dim), 7))
    signs = np.sign(values[:, :1])
    assert not anywhere(mesh.comm, values * signs <= 0)
    facets = internals.cell_closure(mesh)[: len(signs), -2 - dim : -1]
    size = mesh.topology_dm.getChart()[1]
    sides = np.bincount(facets.ravel(), (signs * (-1) ** np.arange(dim + 1)).ravel(), size)
    assert not anywhere(mesh.comm, abs(sides) > 1)


def boundary_vertices(mesh, *ids):
    """Return the vertices that lie on all of some boundaries."""
    dim, closure = mesh.topological_dimension, internals.cell_closure(mesh)[: mesh.cell_set.size]
    flags = np.ones(mesh.topology_dm.getChart()[1], dtype=bool)
    for name in ids:
        on = np.zeros_like(flags)
        facets = boundary_flags(mesh, [name])[closure[:, -2 - dim : -1]]
        on[closure[:, : dim + 1][facets @ ~np.eye(dim + 1, dtype=bool)]] = True
        flags &= internals.share_flags(mesh.topology_dm, on)
    return lagrange.cell_nodes(mesh, 1)[flags[closure[:, : dim + 1]]]


def refined(mesh, geometry, degree, shares, seed=0):
    """Yield the meshes of some steps that each mark a share of the cells."""
    pieces, random = checked_geometry(mesh, geometry), np.random.default_rng(seed)
    for share in shares:
        mesh = refined_onto(mesh, pieces, degree, random.random(mesh.cell_set.size) < share)
        yield mesh


def moved(mesh, function):
    mesh.coordinates.dat.data[:] = function(mesh.coordinates.dat.data_ro)
    return mesh


def rounded(x):
    """Take the unit box to the unit ball."""
    x = 2 * x - 1
    return x * (abs(x).max(axis=1) / np.maximum(np.linalg.norm(x, axis=1), 1e-9))[:, None]


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_random_rings_are_reached_and_never_fold(seed):
    random = np.random.default_rng(seed)
    sides, degree = random.integers(3, 9), int(random.integers(1, 4))
    inner, scale = 1 - 10 ** random.uniform(-1.5, -0.1), 10 ** random.uniform(-6, 6)
    centre = scale * random.uniform(-100, 100, 2)
    mesh = moved(rings((inner, 1), sides, 0), lambda x: centre + scale * x)
    x, y = SpatialCoordinate(mesh)
    r = sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / scale

    def outer(points):
        return centre + scale * (points - centre) / np.linalg.norm(points - centre, axis=1)[:, None]

    for mesh in refined(mesh, {1: inner - r, 2: outer}, degree, (0, 0.5, 1, 1), seed):  # noqa: B020
        assert_unfolded(mesh)
    for name, size in ((1, inner), (2, 1)):
        radii = np.linalg.norm(boundary_vertices(mesh, name) - centre, axis=1) / scale
        np.testing.assert_allclose(radii, size, rtol=1e-11)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_thin_ring_of_few_cells_gets_its_area(degree):
    mesh = rings((0.9, 1), 6, 0)
    geometry = {1: sphere_of(mesh, 0.9), 2: sphere_of(mesh)}
    *_, coarse, fine = refined(mesh, geometry, degree, (0, 1, 1, 1))
    assert_unfolded(fine)
    errors = [abs(volume(mesh) / (0.19 * np.pi) - 1) for mesh in (coarse, fine)]
    assert errors[1] < errors[0] / (3.5, 12, 40)[degree - 1] and errors[1] < 10.0 ** -(2 * degree)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim, degree", [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_cells_with_all_corners_on_a_ball_keep_their_shape(dim, degree):
    mesh = moved(UnitSquareMesh(1, 1) if dim == 2 else UnitCubeMesh(1, 1, 1), rounded)
    shares = (0, 1, 1, 1, 1) if dim == 2 else (0, 1, 1)
    *_, mesh = refined(mesh, {"on_boundary": sphere_of(mesh)}, degree, shares)
    assert_unfolded(mesh)
    sizes = abs(determinants(mesh, reference.vertices(dim)))
    assert smallest(mesh.comm, sizes) > 0.02 * largest(mesh.comm, sizes)
    accuracy = {(2, 1): 2e-3, (2, 3): 1e-8, (3, 1): 0.1, (3, 2): 2e-3}[dim, degree]
    assert volume(mesh) == pytest.approx(np.pi * (dim + 1) / 3, rel=accuracy)


def test_one_tetrahedron_becomes_a_ball():
    corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5
    mesh = Mesh(plex_from_cell_list(3, np.array([[0, 1, 2, 3]], np.int32), corners, COMM_WORLD))
    *_, mesh = refined(mesh, {"on_boundary": sphere_of(mesh)}, 2, (0, 1, 1, 1))
    assert_unfolded(mesh)
    assert cell_count(mesh) < 5000 and volume(mesh) == pytest.approx(4 * np.pi / 3, rel=2e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("named", [False, True])
def test_an_edge_stays_on_both_of_its_faces(named):
    """A cone's rim stays on a flat lid that has no shape, and on a domed one that has."""

    def lid(r):
        return 1 + named * 0.5 * (0.25 - r**2)

    def cone(x):
        disc = rounded(x[:, :2]) * (1 - x[:, 2:] / 2)
        return np.column_stack([disc, x[:, 2] * lid(np.linalg.norm(rounded(x[:, :2]), axis=1) / 2)])

    mesh = moved(UnitCubeMesh(2, 2, 2), cone)
    x, y, z = SpatialCoordinate(mesh)
    geometry = {(1, 2, 3, 4): x**2 + y**2 - (1 - z / 2) ** 2}
    if named:
        geometry[6] = z - 1 - 0.5 * (0.25 - x**2 - y**2)
    *_, mesh = refined(mesh, geometry, 2, (1, 0.3))
    assert_unfolded(mesh)
    for end, height, radius in ((5, 0, 1), (6, 1, 0.5)):
        rim = boundary_vertices(mesh, 1, end)
        assert total(mesh.comm, len(rim)) > 4
        np.testing.assert_allclose(rim[:, 2], height, atol=1e-12)
        np.testing.assert_allclose(np.linalg.norm(rim[:, :2], axis=1), radius, atol=1e-12)
    assert volume(mesh) == pytest.approx(np.pi * (7 / 12 + named / 64), rel=2e-4)


@pytest.mark.parallel([1, 2])
def test_a_coefficient_that_dips_between_its_nodes_is_kept_on_a_mesh_that_once_moved():
    first = moved(UnitSquareMesh(4, 4), rounded)
    (mesh,) = refined(first, {"on_boundary": sphere_of(first)}, 1, (1,))
    # 1 + 7 t (2 t - 1) is 1 or 8 at the nodes, and 1/8 at t = 1/4.
    spike = conditional(SpatialCoordinate(mesh) ** 2 < 1e-12, 8, 1)
    given = Function(FunctionSpace(mesh, "CG", 2)).interpolate(spike)
    (finer,) = refined(mesh, {}, 1, (1,))
    kept = project("diffusion", given, finer, 2, nested=True, coefficient=True).projection
    assert assemble(kept**2 * dx) == pytest.approx(assemble(given**2 * dx), rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["bent", "sphere"])
def test_curved_cells_keep_their_shape(kind):
    if kind == "sphere":
        mesh = UnitIcosahedralSphereMesh(1, degree=2)
    else:
        flat = UnitSquareMesh(3, 3)
        points = VectorFunctionSpace(flat, "CG", 3)
        mesh = Mesh(Function(points).interpolate(SpatialCoordinate(flat)))
        moved(mesh, lambda x: x + 0.1 * np.sin(4 * x[:, ::-1]))
    before = volume(mesh)
    *_, fine = refined(mesh, {}, 1, (0.4, 0.4))
    assert cell_count(fine) > 4 * cell_count(mesh)
    assert volume(fine) == pytest.approx(before, rel=1e-11)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_periodic_meshes_stay_periodic_and_round(dim):
    mesh = (
        lambda: PeriodicUnitIntervalMesh(4),
        lambda: PeriodicRectangleMesh(6, 3, 2, 1),
        lambda: PeriodicUnitCubeMesh(3, 3, 3),
    )[dim - 1]()
    before = volume(mesh)
    for step in range(3 if dim < 3 else 2):  # towards the corner where all seams meet
        near = abs(lagrange.cell_nodes(mesh, 1)).sum(axis=2).min(axis=1) < 1e-9
        mesh = refine_mesh(mesh, near, bisect=step == 1)
    assert not anywhere(mesh.comm, boundary_flags(mesh, ["on_boundary"]))
    assert volume(mesh) == pytest.approx(before)
    corners = lagrange.cell_nodes(mesh, 1)
    lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
    shapes = abs(determinants(mesh, np.zeros((1, dim))))
    assert smallest(mesh.comm, shapes[:, 0] / lengths**dim) > (0.99, 0.49, 0.05)[dim - 1]


def test_a_periodic_channel_follows_its_wall():
    mesh = PeriodicRectangleMesh(8, 2, 1, 1, direction="x")
    moved(
        mesh,
        lambda x: x * np.column_stack([1 + 0 * x[:, 0], 1 + 0.1 * np.sin(2 * np.pi * x[:, 0])]),
    )
    x, y = SpatialCoordinate(mesh)
    top = max(internals.label_values(mesh, internals.FACET_LABEL))
    *_, mesh = refined(mesh, {top: y - 1 - 0.1 * sin(2 * np.pi * x)}, 2, (1, 0.5))
    assert_unfolded(mesh)
    x, y = boundary_vertices(mesh, top).T
    np.testing.assert_allclose(y, 1 + 0.1 * np.sin(2 * np.pi * x), atol=1e-13)
    assert len(np.unique(x.round(9))) > 20 and volume(mesh) == pytest.approx(1, rel=1e-5)


def test_seams_that_are_no_periods_are_refused():
    mesh = PeriodicRectangleMesh(8, 4, 1, 1, direction="x")
    moved(mesh, lambda x: (1 + x[:, 1:]) * np.column_stack([np.cos(x[:, 0]), np.sin(x[:, 0])]))
    with pytest.raises(NotImplementedError, match="whole periods"):
        check_refinable(mesh)
