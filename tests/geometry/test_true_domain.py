"""The tolerance, the estimate and the spectrum, against exact solutions on curved domains."""

import warnings

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    SquareMesh,
    UnitDiskMesh,
    VectorFunctionSpace,
    as_vector,
    assemble,
    bessel_J,
    dx,
    sin,
)
from helpers import l2, state, zero_bc
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros, y0
from studies.exact import true_error
from studies.round import Shells, radial
from studies.separable import Separable, Wave
from studies.shaped import CASES, on_shells, radius, rings, sphere_of

import firefrac
from firefrac.meshes.cells import cell_function, cell_values
from firefrac.meshes.transfer import REACH, Evaluator
from firefrac.support.parallel import anywhere

ZERO = jn_zeros(0, 1)[0]


def everywhere(problem):
    mesh = problem.V.mesh()
    return firefrac.refine(problem, cell_function(mesh, np.ones(mesh.cell_set.size)))


def test_the_exact_solutions_are_the_series():
    r, zeros, waves = np.array([0, 0.3, 0.9]), jn_zeros(0, 4000), np.pi * np.arange(1, 4001)
    disc = j0(np.outer(r, zeros)) @ (2 / (zeros * j1(zeros)) * zeros**-1.7)
    ball = np.sinc(np.outer(r, waves) / np.pi) @ (-2 * np.cos(waves) * waves**-1.7)
    for dim, series in ((2, disc), (3, ball)):
        points = np.outer(r, np.eye(dim)[0])
        np.testing.assert_allclose(radial(Shells(dim), 0.85)(points), series, atol=2e-7)


@pytest.mark.parametrize(
    "name, s, degree, tol",
    [
        ("disc", 0.15, 1, 2e-2),
        ("disc from a triangle", 0.9, 2, 2e-4),
        ("annulus", 0.5, 2, 2e-3),
        ("ball", 0.9, 1, 2e-2),
        ("sphere", 0.6, 1, 3e-2),
        ("periodic square", 0.5, 1, 3e-3),
    ],
)
def test_tol_holds(name, s, degree, tol):
    problem, truth = CASES[name](s, degree)
    with warnings.catch_warnings(action="error", category=firefrac.AccuracyWarning):
        solution = firefrac.adapt(problem, tol, max_dofs=20_000, verbose=False)
    error = true_error(solution.u, truth, 1e5)
    assert solution.converged and error < solution.eta < min(tol, 2 * error)


def test_layers_follow_the_circle_as_cheaply_as_a_side():
    problem, truth = CASES["disc"](0.15, 1)
    disc = firefrac.adapt(problem, 3e-3, verbose=False)
    square = firefrac.adapt(zero_bc(SquareMesh(4, 4, np.pi**0.5), 1, 0.15), 3e-3, verbose=False)
    error = true_error(disc.u, truth, 1e5)
    assert disc.converged and error < disc.eta < 1.5 * error
    assert disc.history[-1].dofs < 2 * square.history[-1].dofs
    # A mesh of the same disc reaches far beyond the thinnest of those cells.
    points = np.array([[1 + 1e-3, 0], [0, 0.999], [1.5, 0]])
    values, distances = Evaluator(disc.u).nearest(points)
    assert (distances <= REACH).tolist() == [True, True, False]
    np.testing.assert_allclose(values[:2, 0], truth(points[:2]), atol=0.02)


@pytest.mark.parallel(2)
def test_tol_holds_in_parallel_and_after_a_checkpoint(folder):
    problem, truth = CASES["inclusion"](0.8, 2)
    firefrac.adapt(problem, 1e-2, checkpoint=folder / "run.h5", verbose=False)
    solution = firefrac.adapt(problem, 2e-3, checkpoint=folder / "run.h5", verbose=False)
    error = true_error(solution.u, truth, 1e5)
    assert solution.converged and error < solution.eta < min(2e-3, 2.5 * error)

    loaded = firefrac.load(folder / "run.h5", problem)
    assert true_error(loaded.u, truth, 1e5) == pytest.approx(error, rel=0.01)
    assert assemble(loaded.problem.diffusion * dx) == pytest.approx(0.7625 * np.pi, rel=1e-3)
    V, mesh = problem.V, problem.V.mesh()
    for geometry in ({}, {1: sphere_of(mesh, 0.5), 2: sphere_of(mesh, 1.001)}):
        other = firefrac.FractionalProblem(
            V, 1, 0.8, DirichletBC(V, 0, 2), diffusion=problem.diffusion, geometry=geometry
        )
        with pytest.raises(ValueError, match="differs in geometry"):
            firefrac.load(folder / "run.h5", other)


@pytest.mark.parametrize(
    "name", ["disc", "natural hole", "Robin disc", "natural disc", "inclusion"]
)
def test_solve_sees_the_gap_of_straight_cells(name):
    """At degree 2 on the first polygon, most of the error is the gap's."""
    problem, truth = CASES[name](0.9, 2)
    with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
        solution = firefrac.solve(problem)
    assert solution.u.function_space() == problem.V
    assert 1 < solution.eta / true_error(solution.u, truth, 3e4) < 2


def test_a_wide_gap_is_doubted_more_than_a_narrow_one():
    """A triangle stands for a small hole, which alone holds u. First order falls short of that."""
    shells = Shells(radii=(0.01, 1), robin=(np.inf, 0))
    problem, truth = on_shells(shells, lambda: rings(shells.radii, 3, 0))(0.97, 2)
    with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
        solution = firefrac.solve(problem)
    assert 1 < solution.eta / true_error(solution.u, truth, 3e4) < 2


def test_smooth_data_converges_at_the_order_of_the_space():
    mesh = UnitDiskMesh(0)
    problem = zero_bc(mesh, bessel_J(0, ZERO * radius(mesh)), 1.4, 2, geometry={1: sphere_of(mesh)})
    errors = []
    for _ in range(3):
        problem = everywhere(problem)
        u = firefrac.solve(problem, estimator=None).u
        errors.append(true_error(u, lambda x: j0(ZERO * np.hypot(*x.T)) * ZERO**-2.8, 3e4))
    assert np.log2(errors[1] / errors[2]) > 2.8


def test_dirichlet_values_are_those_on_the_true_boundary():
    mesh = UnitDiskMesh(1)
    V, x = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    bc = DirichletBC(V, x[0] * x[0], 1)
    problem = firefrac.FractionalProblem(V, 0, 0.5, bc, geometry={1: sphere_of(mesh)})
    with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
        solution = firefrac.solve(problem)
    error = true_error(solution.u, lambda x: (1 + x[:, 0] ** 2 - x[:, 1] ** 2) / 2, 3e4)
    assert 1 < solution.eta / error < 1.6


def test_lambda0_is_below_the_true_eigenvalue():
    def crossed(k):
        return j0(0.7 * k) * y0(k) - j0(k) * y0(0.7 * k)

    # The triangle's own eigenvalue is three times the disc's.
    triangle, ring = rings((0, 1), 3), rings((0.7, 1), 5, 0)
    for mesh, sizes, exact in ((triangle, [1], ZERO), (ring, [0.7, 1], brentq(crossed, 5, 15))):
        geometry = {i: sphere_of(mesh, size) for i, size in enumerate(sizes, 1)}
        problem = zero_bc(mesh, 1, 0.5, geometry=geometry)
        for stage in (problem, everywhere(everywhere(problem))):
            assert 0.65 < stage.lambda0 / exact**2 <= 1
    geometry = {1: sphere_of(triangle)}
    assert zero_bc(triangle, 1, 0.5, geometry=geometry, lambda0=ZERO**2).lambda0 == ZERO**2


@pytest.mark.parallel([1, 2])
def test_functions_go_on_smoothly_and_keep_to_their_regions():
    mesh = rings((0, 0.5, 1), 5)
    x, y = SpatialCoordinate(mesh)
    problem = zero_bc(
        mesh,
        Function(FunctionSpace(mesh, "CG", 2)).interpolate(x * y + x),
        0.5,
        diffusion=firefrac.piecewise(mesh, {11: 1, 12: 7}),
        geometry={1: sphere_of(mesh, 0.5), 2: sphere_of(mesh)},
    )
    problem = everywhere(everywhere(problem))
    mesh = problem.V.mesh()
    x, y = SpatialCoordinate(mesh)
    assert l2(problem.f - x * y - x) < 1e-12
    outside = cell_values(radius(mesh), mesh) > 0.5
    assert not anywhere(
        mesh.comm, abs(cell_values(problem.diffusion, mesh) - 1 - 6 * outside) > 1e-12
    )


def test_functions_on_curved_cells_move_exactly():
    flat = UnitDiskMesh(0)
    x, y = SpatialCoordinate(flat)
    mesh = Mesh(
        Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(as_vector([x + y * y / 4, y]))
    )
    f = Function(FunctionSpace(mesh, "CG", 2))
    f.dat.data[:] = np.random.default_rng(0).normal(size=len(f.dat.data))
    problem = everywhere(everywhere(zero_bc(mesh, f, 0.5)))
    assert state(problem).field.misfit is None
    assert l2(problem.f) == pytest.approx(l2(f), rel=1e-11)


def test_waves_in_a_shape_that_are_in_step_with_the_mesh_are_in_the_estimate():
    mesh = SquareMesh(16, 16, 1)
    x, y = SpatialCoordinate(mesh)
    problem = zero_bc(mesh, 1, 0.9, geometry={4: y - 1 + 0.03 * sin(48 * np.pi * x) ** 2})
    # The waves hold u down at least as much as a straight side at their mean would.
    lower = Separable([1, 0.985], [(1, [Wave(), Wave()])], 0.9)
    solution = firefrac.solve(problem)
    assert solution.eta > true_error(solution.u, lower, 6e4) > 8e-4
