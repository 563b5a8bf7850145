import gc
import weakref
from math import factorial, prod

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    CellDiameter,
    Constant,
    Function,
    FunctionSpace,
    RelabeledMesh,
    SpatialCoordinate,
    Submesh,
    TensorFunctionSpace,
    UnitSquareMesh,
    as_matrix,
    as_vector,
    assemble,
    conditional,
    ds,
    dx,
    sin,
    split,
)
from helpers import l2, zero_bc
from hypothesis import given
from hypothesis import strategies as st
from studies.domains import box, irregular

from firefrac import refine
from firefrac.meshes import reference
from firefrac.meshes.cells import cell_count, cell_function, cell_values, nodal_values
from firefrac.meshes.edges import Edges
from firefrac.meshes.refinement import refine_mesh
from firefrac.support.parallel import largest


def near_origin(mesh, radius=0.5):
    return np.linalg.norm(cell_values(SpatialCoordinate(mesh), mesh), axis=1) < radius


def refined(problem):
    mesh = problem.V.mesh()
    return refine(problem, cell_function(mesh, near_origin(mesh)))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_keeps_ids_and_balance(dim):
    mesh = box(dim, (32, 8, 4)[dim - 1])
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.25, 1, 0)
    )
    mesh = RelabeledMesh(mesh, [left], [7])
    for radius in (0.5, 0.25):
        before, mesh = cell_count(mesh), refine_mesh(mesh, near_origin(mesh, radius))
        assert cell_count(mesh) > before
        assert (
            max(mesh.comm.allgather(mesh.cell_set.size)) <= 1.2 * cell_count(mesh) / mesh.comm.size
        )
    one = Constant(1)
    assert assemble(one * dx(7, domain=mesh)) == pytest.approx(0.25)
    assert assemble(one * ds(1, domain=mesh)) == pytest.approx(1)
    assert assemble(one * ds(domain=mesh)) == pytest.approx(
        2 * dim
    )  # a hanging node would add to it


@pytest.mark.parallel([1, 2])
def test_turning_gives_firedrake_s_mesh_and_spares_the_parent():
    mesh, alone = irregular(3, 3), irregular(3, 3, comm=COMM_SELF)
    plex = mesh.topology_dm
    cones = [plex.getCone(cell).tolist() for cell in range(*plex.getHeightStratum(0))]
    mine = refine_mesh(mesh, near_origin(mesh, 0.7))
    assert cones == [plex.getCone(cell).tolist() for cell in range(*plex.getHeightStratum(0))]

    twin = box(3, 3, comm=COMM_SELF)  # Firedrake refines by the DMPlex's own coordinates
    start = twin.topology_dm.getDepthStratum(0)[0]
    twin.topology_dm.getCoordinatesLocal().array.reshape(-1, 3)[
        twin.cell_closure[:, :4] - start
    ] = nodal_values(alone.coordinates)
    theirs = twin.refine_marked_elements(cell_function(twin, near_origin(alone, 0.7)))
    centres = [
        np.vstack(m.comm.allgather(cell_values(SpatialCoordinate(m), m))) @ [1, np.pi, 17]
        for m in (mine, theirs)
    ]
    np.testing.assert_allclose(*map(np.sort, centres))


@pytest.mark.parallel([1, 2])
def test_bisection_of_triangles():
    mesh = box(2, 4)
    halved = refine_mesh(mesh, np.ones(mesh.cell_set.size, dtype=bool), bisect=True)
    assert cell_count(halved) == 4 * cell_count(mesh)
    corners = nodal_values(halved.coordinates)
    edges = corners - np.roll(corners, 1, axis=1)
    slopes = np.concatenate(halved.comm.allgather(np.sign(edges.prod(axis=2).sum(axis=1))))
    assert slopes.sum() == 0  # the diagonals alternate, where regular cuts would keep them parallel

    mesh = irregular(2, 6)
    for _ in range(3):
        mesh = refine_mesh(mesh, near_origin(mesh, 0.3), bisect=True)
    assert assemble(Constant(1) * ds(domain=mesh)) == pytest.approx(4)
    assert (
        0 < largest(mesh.comm, cell_values(CellDiameter(mesh), mesh)[near_origin(mesh, 0.1)]) < 0.05
    )


@pytest.mark.parametrize("dim", [2, 3])
@given(seed=st.integers(0, 1000))
def test_petsc_has_no_edges_to_add(dim, seed):
    mesh, random = (box, irregular)[seed % 2](dim, 2), np.random.default_rng(seed)
    for _ in range(2):
        edges, marked = Edges(mesh), random.random(mesh.cell_set.size) < 0.1
        expected = mesh.num_vertices() + edges.closed(edges.of_cells[marked]).sum()
        mesh = refine_mesh(mesh, marked)
        assert mesh.num_vertices() == expected


def test_marks_that_would_fill_petsc_s_queue():
    # 171 tetrahedra put 1026 edges in a queue of 1024, and 170 leave it to grow while in use.
    mesh = irregular(3, 8)
    for seed in range(3):
        marked = np.random.default_rng(seed).permutation(mesh.cell_set.size) < 170
        assert assemble(Constant(1) * ds(domain=refine_mesh(mesh, marked))) == pytest.approx(6)


@pytest.mark.parallel([1, 2])
def test_submesh():
    whole = box(2, 8)
    left = conditional(SpatialCoordinate(whole)[0] < 0.5, 1, 0)
    tagged = RelabeledMesh(whole, [Function(FunctionSpace(whole, "DG", 0)).interpolate(left)], [7])
    problem = refined(refined(zero_bc(Submesh(tagged, 2, 7), 1, 0.5)))
    assert assemble(problem.f * ds(domain=problem.V.mesh())) == pytest.approx(3)


def test_old_meshes_are_let_go():
    mesh = box(2, 4)
    middle = refined(zero_bc(mesh, Function(FunctionSpace(mesh, "CG", 1)).assign(1), 0.5))
    last, reference_to_middle = refined(middle), weakref.ref(middle.V.mesh())
    del middle
    # A compiler's caught exceptions may hold the problem in a cycle, and its mesh is in another.
    gc.collect()
    gc.collect()
    assert reference_to_middle() is None
    assert l2(last.f) == pytest.approx(1)


@pytest.mark.parallel([1, 2])
def test_data_moves_exactly():
    mesh = irregular(2, 4)
    x, y = SpatialCoordinate(mesh)
    parts = [Constant(2) * sin(x), Function(FunctionSpace(mesh, "R", 0)).assign(3)]
    for family, degree in (("CG", 2), ("DG", 0), ("CR", 1)):
        parts.append(Function(FunctionSpace(mesh, family, degree)).interpolate(sin(7 * x + y)))
    parts.append(Function(FunctionSpace(mesh, "RT", 1)).interpolate(as_vector([y * y, sin(x)]))[0])
    mixed = Function(FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "CG", 1))
    mixed.sub(1).interpolate(x * y)
    problem = zero_bc(mesh, sum(parts) + split(mixed)[1], 0.5)
    assert l2(problem.f - sum(parts) - mixed.sub(1)) < 1e-12
    fine = refined(refined(problem))
    moments = [
        assemble(p.f**2 * SpatialCoordinate(p.V.mesh())[0] * dx(degree=12)) for p in (problem, fine)
    ]
    assert moments[1] == pytest.approx(moments[0], rel=1e-10)
    assert l2(refined(zero_bc(mesh, CellDiameter(mesh), 0.5)).f) < l2(CellDiameter(mesh))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "options",
    [{}, {"quadrilateral": True}, {"comm": COMM_SELF}],
    ids=["triangles", "quadrilaterals", "unshared"],
)
def test_data_of_another_mesh_is_seen_better_on_finer_meshes(options):
    other = UnitSquareMesh(37, 41, **options)
    x, y = SpatialCoordinate(other)
    data = Function(FunctionSpace(other, "CG", 2)).interpolate(sin(9 * x) * y)
    problem, errors = zero_bc(box(2, 4), data, 0.5, diffusion=1.001 + data), []
    for _ in range(3):
        mesh = problem.V.mesh()
        x, y = SpatialCoordinate(mesh)
        errors.append(l2(problem.f - sin(9 * x) * y))
        problem = refine(problem, cell_function(mesh, np.ones(mesh.cell_set.size)))
    assert errors[2] < errors[1] / 6 < errors[0] / 36


def test_jumps_of_another_mesh_stay_positive():
    other = box(2, 7)
    jump = conditional(SpatialCoordinate(other)[0] < 3 / 7, 1, 1e6)
    scalar = Function(FunctionSpace(other, "DG", 0)).interpolate(jump)
    tensor = Function(TensorFunctionSpace(other, "DG", 0)).interpolate(
        as_matrix([[jump, 0.9], [0.9, 1]])
    )
    for diffusion, least in ((scalar, 1), (tensor, 0.1)):
        mesh = irregular(2, 5)
        moved = zero_bc(mesh, 1, 0.5, diffusion=diffusion).diffusion
        values = reference.sample(moved, mesh, reference.quadrature(2, 6, 2))
        values = np.linalg.eigvalsh(values) if moved.ufl_shape else values
        assert values.min() == pytest.approx(least) and values.max() == pytest.approx(1e6)


@given(
    dim=st.integers(1, 3),
    parts=st.integers(1, 4),
    powers=st.lists(st.integers(0, 2), min_size=3, max_size=3),
)
def test_composite_rules_are_exact(dim, parts, powers):
    points, weights = reference.quadrature(dim, 6, parts)
    exact = factorial(dim) * prod(map(factorial, powers[:dim])) / factorial(dim + sum(powers[:dim]))
    assert weights @ np.prod(points ** powers[:dim], axis=1) == pytest.approx(exact)
