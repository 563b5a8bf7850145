"""Meshes that are shared among the ranks in other ways than Firedrake's default."""

import re
from math import factorial

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    CheckpointFile,
    DirichletBC,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    Submesh,
    assemble,
    conditional,
    dx,
)
from firedrake import DistributedMeshOverlapType as Overlap
from helpers import l2, zero_bc
from petsc4py import PETSc
from studies.domains import box

import firefrac
from firefrac import BankWeiser, Enriched, FractionalProblem, solve
from firefrac.meshes.cells import (
    cell_count,
    cell_function,
    cell_values,
    local_neighbours,
    nodal_values,
)
from firefrac.meshes.connectivity import Neighbourhood
from firefrac.meshes.refinement import refine_mesh
from firefrac.support import internals
from firefrac.support.parallel import anywhere


def refinements(mesh):
    for radius, bisect in ((0.6, False), (0.4, True), (0.3, False)):
        centres = cell_values(SpatialCoordinate(mesh), mesh)
        mesh = refine_mesh(mesh, np.linalg.norm(centres, axis=1) < radius, bisect)
        yield mesh


def is_balanced(mesh):
    return max(mesh.comm.allgather(mesh.cell_set.size)) <= 1.2 * cell_count(mesh) / mesh.comm.size


def uneven(cells):
    """Return a partition that gives the first of two ranks a quarter of the cells."""
    sizes = [0, 0] if COMM_WORLD.rank else [cells // 4, 3 * cells // 4]
    return np.array(sizes, dtype=np.int32), np.arange(sum(sizes), dtype=np.int32)


def has_overlap(mesh, kind, depth):
    """Return whether the ghost cells are those that an overlap asks for, by their coordinates."""
    corners = nodal_values(mesh.coordinates, ghosts=True).round(12).tolist()
    local = [frozenset(map(tuple, cell)) for cell in corners]
    expected = set(local[: mesh.cell_set.size])
    everywhere = set().union(*mesh.comm.allgather(expected))
    for _ in range(depth):
        shared = 1 if kind == Overlap.VERTEX else mesh.topological_dimension
        expected |= {
            a for a in everywhere - expected if any(len(a & b) >= shared for b in expected)
        }
    return not anywhere(mesh.comm, set(local) != expected)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "overlap, partitioner, reorder",
    [
        ((Overlap.VERTEX, 2), "simple", False),
        ((Overlap.VERTEX, 1), "ptscotch", True),
        ((Overlap.NONE, 0), "ptscotch", False),
    ],
    ids=["deep", "vertex", "none"],
)
def test_refinement_keeps_the_parameters(overlap, partitioner, reorder):
    parameters = {"overlap_type": overlap, "partitioner_type": partitioner}
    for mesh in refinements(box(2, 6, distribution_parameters=parameters, reorder=reorder)):
        recorded = internals.distribution_parameters(mesh)
        assert recorded["overlap_type"] == overlap and has_overlap(mesh, *overlap)
        assert recorded["partitioner_type"] == partitioner or COMM_WORLD.size == 1
        assert internals.was_reordered(mesh) == reorder and is_balanced(mesh)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("dim, n, cells", [(2, 4, 32), (3, 2, 48)])
def test_a_given_partition_stays(dim, n, cells):
    first = box(dim, n, distribution_parameters={"partition": uneven(cells)})
    for mesh in refinements(first):
        corners = nodal_values(mesh.coordinates)
        volume = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / factorial(dim)
        assert COMM_WORLD.allgather(volume) == pytest.approx([0.25, 0.75])
        assert has_overlap(mesh, Overlap.FACET, 1)


@pytest.mark.parallel(2)
def test_what_firedrake_records_for_itself_is_no_wish_of_the_user(folder):
    with CheckpointFile(str(folder / "mesh.h5"), "w") as file:
        file.save_mesh(box(2, 6))
    with CheckpointFile(str(folder / "mesh.h5"), "r") as file:
        loaded = file.load_mesh()
    for first in (loaded, MeshHierarchy(box(2, 3), 1)[1]):
        for mesh in refinements(first):
            assert is_balanced(mesh) and has_overlap(mesh, Overlap.FACET, 1)
            assert internals.was_reordered(mesh)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("given", [False, True])
def test_a_resumed_run_keeps_the_parameters(given, folder):
    overlap = Overlap.VERTEX, 2
    parameters = {"overlap_type": overlap, "partition": not given or uneven(32)}
    # Firedrake would name the distribution after the partition, which differs between the ranks.
    mesh = box(2, 4, distribution_parameters=parameters, distribution_name="mine")
    problem = zero_bc(mesh, 1, 0.5)
    for tol in (2e-2, 8e-3):
        solution = firefrac.adapt(problem, tol, checkpoint=folder / "run.h5")
        assert has_overlap(solution.u.function_space().mesh(), *overlap)


def face_answers(face):
    """Return numbers that depend on how the cells of a face, or of several, are joined."""
    V, x = FunctionSpace(face, "CG", 2), SpatialCoordinate(face)
    # A checkerboard in the plane z = 1, whose stiff quarters touch in a point.
    diffusion = conditional((x[0] - 0.5) * (x[1] - 0.5) > 0, 50, 1)
    diffusion = cell_function(face, cell_values(diffusion, face))
    bcs = DirichletBC(V, 0, "on_boundary") if assemble(1 * dx(face)) < 4 else None
    problem = FractionalProblem(V, x[0] - 0.5, 0.5, bcs, diffusion=diffusion)
    default, local = (solve(problem, estimator=kind()) for kind in (Enriched, BankWeiser))
    indicators = np.hstack(face.comm.allgather(local.indicators.dat.data_ro))
    return default.eta_fe, [l2(default.u), *np.sort(indicators)]


@pytest.mark.parallel([2, 3])
def test_faces_are_solved_on_as_on_one_rank():
    lacking = []
    for dim, where in ((3, 6), (3, 1), (3, "on_boundary"), (2, 4), (2, (1, 3))):
        together, alone = (
            Submesh(box(dim, 4, comm=comm), dim - 1, where) for comm in (COMM_WORLD, COMM_SELF)
        )
        lacking.append(anywhere(COMM_WORLD, local_neighbours(together)[1]))
        (eta, values), expected = face_answers(together), face_answers(alone)
        assert values == pytest.approx(expected[1], rel=2e-3)
        assert eta == pytest.approx(expected[0], rel=1e-2)  # the accuracy of its own solves
    assert any(lacking), "No face lacks a ghost cell, so this tests nothing."


@pytest.mark.parallel(3)
def test_the_partitioner_gets_a_symmetric_graph_of_a_face(folder):
    """PT-Scotch aborts on some others."""
    mesh = box(3, 2, distribution_parameters={"partitioner_type": "simple"})
    face, options = Submesh(mesh, 2, "on_boundary"), PETSc.Options()
    assert anywhere(COMM_WORLD, local_neighbours(face)[1])
    options["petscpartitioner_view_graph"] = f"ascii:{folder}/graph.txt"
    try:
        refined = refine_mesh(face, np.ones(face.cell_set.size, dtype=bool))
    finally:
        del options["petscpartitioner_view_graph"]
    COMM_WORLD.barrier()
    rows = re.findall(r"^\[\d\] +([\d ]+)\[", (folder / "graph.txt").read_text(), re.MULTILINE)
    edges = {(cell, int(other)) for cell, row in enumerate(rows) for other in row.split()}
    assert len(edges) == 3 * cell_count(refined)
    assert edges == {edge[::-1] for edge in edges}


@pytest.mark.parallel(3)
def test_borrowed_neighbours_share_the_facet():
    face = Submesh(box(3, 5), 2, "on_boundary")
    around, corners = Neighbourhood(face), nodal_values(face.coordinates, ghosts=True)
    others, opposite = np.divmod(around.across, 3)
    assert anywhere(face.comm, (others >= len(corners)) & (opposite > 0))
    nodes, values = around.extended_nodes(
        face.coordinates.function_space().cell_node_list, face.coordinates.dat.data_ro_with_halos
    )
    np.testing.assert_array_equal(values[nodes], corners := around.extended(corners))
    ends = np.array([[1, 2], [0, 2], [0, 1]])
    mine, theirs = corners[: len(others), ends], corners[others[..., None], ends[opposite]]
    np.testing.assert_array_equal(mine, theirs)
    assert not np.any(np.all(corners[others] == corners[: len(others), None], axis=(2, 3)))


@pytest.mark.parallel(2)
def test_slate_on_a_face_names_the_overlap_that_it_needs():
    def estimate(**options):
        face = Submesh(box(3, 4, **options), 2, "on_boundary")
        problem = FractionalProblem(
            FunctionSpace(face, "CG", 1), SpatialCoordinate(face)[0] - 0.5, 0.5
        )
        return solve(problem, estimator=BankWeiser(backend="slate")).eta_fe

    with pytest.raises(ValueError, match="VERTEX"):
        estimate()
    wide = estimate(distribution_parameters={"overlap_type": (Overlap.VERTEX, 1)})
    assert wide == pytest.approx(estimate(comm=COMM_SELF), rel=2e-3)
