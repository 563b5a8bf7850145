"""Orientations, diffusions along a surface, and periods of two cells."""

import numpy as np
import pytest
from firedrake import (
    CellNormal,
    CircleManifoldMesh,
    Constant,
    Function,
    FunctionSpace,
    Identity,
    Mesh,
    PeriodicRectangleMesh,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
    VectorFunctionSpace,
    as_vector,
    dot,
    outer,
    pi,
    sin,
    sqrt,
)
from helpers import l2, zero_bc
from studies import exact
from studies.domains import box

import firefrac
from firefrac import FractionalOperator, FractionalProblem
from firefrac.meshes.cells import cell_values
from firefrac.meshes.refinement import refine_mesh


def outwards(mesh):
    x = SpatialCoordinate(mesh)
    return cell_values(dot(CellNormal(mesh), x) / sqrt(dot(x, x)), mesh)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_refinement_keeps_the_orientation(sign):
    for mesh in (UnitIcosahedralSphereMesh(1), CircleManifoldMesh(12)):
        mesh.init_cell_orientations(sign * SpatialCoordinate(mesh))
        for _ in range(2):
            mesh = refine_mesh(mesh, cell_values(SpatialCoordinate(mesh)[0], mesh) > 0)
            assert np.all(sign * outwards(mesh) > 0.9)


@pytest.mark.parallel([1, 2])
def test_a_normal_as_data(folder):
    mesh = UnitIcosahedralSphereMesh(1)
    mesh.init_cell_orientations(x := SpatialCoordinate(mesh))
    V, options = FunctionSpace(mesh, "CG", 1), {"geometry": {"surface": dot(x, x) - 1}}
    problem = FractionalProblem(V, CellNormal(mesh)[2], 0.5, reaction=1, **options)
    for tol in (3e-2, 1e-2):
        solution = firefrac.adapt(problem, tol, checkpoint=folder / "run.h5")
    z = SpatialCoordinate(solution.u.function_space().mesh())[2]
    assert solution.converged and len(solution.history) > 1 and l2(solution.u - z / 3**0.5) < 1e-2


@pytest.mark.parallel([1, 2])
def test_a_diffusion_acts_along_a_surface_alone():
    square = box(2, 4)
    x, y = SpatialCoordinate(square)
    nodes = Function(VectorFunctionSpace(square, "CG", 1, dim=3))
    slope = Mesh(nodes.interpolate(as_vector([0.6 * x, y, 0.8 * x])))
    normal = np.array([0.8, 0, -0.6])
    for across in (0, -5):
        tensor = Constant(4 * np.eye(3) + (across - 4) * np.outer(normal, normal))
        solution = firefrac.adapt(zero_bc(slope, 2, 0.5, diffusion=tensor), 3e-3)
        truth = exact.unit_box(0.5, 2)
        error = exact.true_error(solution.u, lambda p, u=truth: u(p[:, :2] / [0.6, 1]))
        assert solution.converged and error < solution.eta < 2 * error
    with pytest.raises(ValueError, match="positive definite"):
        zero_bc(slope, 1, 0.5, diffusion=np.diag([1, 0, 1]))

    V = FunctionSpace(sphere := UnitIcosahedralSphereMesh(2), "CG", 1)
    x = SpatialCoordinate(sphere)
    along = Identity(3) - outer(x, x) / dot(x, x)
    u = FractionalOperator(V, 0.5, diffusion=along, reaction=1).solve(x[2])
    assert l2(u - x[2] / 3**0.5) < 0.02 * l2(u)


@pytest.mark.parallel([1, 2])
def test_a_period_of_two_cells():
    mesh = PeriodicRectangleMesh(16, 2, 1, 0.1)
    f = sin(2 * pi * SpatialCoordinate(mesh)[0])
    solution = firefrac.adapt(FractionalProblem(FunctionSpace(mesh, "CG", 2), f, 0.5), 5e-6)
    x = SpatialCoordinate(solution.u.function_space().mesh())[0]
    assert len(solution.history) > 1
    assert l2(solution.u - sin(2 * pi * x) / (2 * pi)) < solution.eta <= 5e-6

    folded = PeriodicRectangleMesh(8, 4, 1, 1)
    x = folded.coordinates.dat.data
    x[(abs(x - 0.5) < 1e-9).all(axis=1), 0] = 0.7
    with pytest.raises(ValueError, match="folded"):
        FractionalOperator(FunctionSpace(folded, "CG", 1), 0.5)
