"""Stretched cells and anisotropic diffusions, against exact solutions."""

import math
import warnings

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    BoxMesh,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    RectangleMesh,
    SpatialCoordinate,
    UnitIntervalMesh,
    UnitSquareMesh,
    conditional,
    sin,
)
from helpers import DIRECT, Dense, distance, l2, zero_bc
from studies import cases
from studies.domains import box, irregular
from studies.exact import true_error
from studies.separable import Jump, Separable, Wave

from firefrac import AccuracyWarning, FractionalOperator, FractionalProblem, adapt, solve
from firefrac.estimators import enriched

pi = math.pi
pytestmark = pytest.mark.filterwarnings("error::firefrac.AccuracyWarning")


def ends(mesh, degree=1, waves=1, s=0.5, **options):
    """Return a problem with Dirichlet ends at x = 0 and 1, whose data is an eigenfunction."""
    V, f = FunctionSpace(mesh, "CG", degree), sin(Constant(waves * pi) * SpatialCoordinate(mesh)[0])
    return FractionalProblem(V, f, s, DirichletBC(V, 0, (1, 2)), **options)


def error(solution, waves=1):
    return l2(solution.u - solution.problem.f / (waves * pi))


def turned(mesh, angle):
    """Turn a mesh about the z axis. Return it, and its first two coordinates as they were."""
    c, s, points = math.cos(angle), math.sin(angle), mesh.coordinates.dat.data
    points[:, :2] = points[:, :2] @ np.array([[c, s], [-s, c]])
    x, y, *_ = SpatialCoordinate(mesh)
    return Constant(c) * x + Constant(s) * y, Constant(c) * y - Constant(s) * x


@pytest.mark.parallel([1, 2])
def test_thin_strip_and_slab():
    for mesh, tol in ((RectangleMesh(16, 4, 1, 1e-4), 1e-6), (BoxMesh(8, 2, 2, 1, 1, 1e-4), 1e-5)):
        solution = adapt(ends(mesh), tol)
        assert solution.converged
        assert error(solution) < solution.eta < 1.5 * error(solution)


@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_type": "jacobi", "ksp_rtol": 1e-3},
        {"ksp_rtol": 1e-6},
        {"mg_levels_pc_type": "jacobi", "mg_levels_ksp_richardson_scale": 0.01},
    ],
)
@pytest.mark.filterwarnings("ignore:solver_parameters left")
def test_the_user_s_solver_leaves_no_error_behind(parameters):
    problem = ends(RectangleMesh(32, 8, 1, 1e-3))
    solution = solve(problem, solver_parameters=parameters)
    assert error(solution) < solution.eta < 1.5 * error(solution)
    assert error(solution) == pytest.approx(
        error(solve(problem, solver_parameters={"pc_type": "lu"})), rel=0.02
    )


@pytest.mark.parallel([1, 2])
def test_operator_on_a_thin_strip():
    problem = ends(RectangleMesh(110, 110, 1, 1e-3))
    # A weak Robin condition takes the bound from the shape away, and leaves the eigenvalue.
    for robin in (None, {3: 1e-14}):
        operator = FractionalOperator(problem.V, 0.5, problem.bcs, robin=robin, diffusion=1)
        assert l2(operator.solve(problem.f) - problem.f / pi) < 2e-4 * l2(problem.f / pi)


@pytest.mark.parametrize("dim, n", [(2, 14), (3, 5)])
@pytest.mark.parametrize("angle", [0, 0.4])
def test_operator_s_rtol_under_anisotropy(dim, n, angle):
    V, axis = (
        FunctionSpace(irregular(dim, n), "CG", 1),
        np.array([math.cos(angle), math.sin(angle), angle])[:dim],
    )
    tensor, bc = Constant(np.eye(dim) + 1e6 * np.outer(axis, axis)), DirichletBC(V, 0, 3)
    oracle, f = (
        Dense(V, [bc], diffusion=tensor),
        Function(V).interpolate(sin(40 * sum(SpatialCoordinate(V.mesh()))) + 1),
    )
    operator = FractionalOperator(V, 0.6, bc, diffusion=tensor, rtol=1e-6)
    for found, power in ((operator.solve(f), -0.6), (operator.apply(f), 0.6)):
        expected = oracle(lambda lam, power=power: lam**power, f)
        assert distance(found, expected) < 1e-6 * l2(expected)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", [box, irregular])
def test_lambda0_under_anisotropy(make):
    for dim, n in ((2, 16), (3, 4)):
        mesh, tensor = make(dim, n), np.diag([1, 1e6, 1e3][:dim])
        # As a Function, the diffusion gives no bound from the shape.
        field = Function(FunctionSpace(mesh, "DG", 0)).assign(1) * Constant(tensor)
        for diffusion in (tensor, field):
            assert 0.7 < ends(mesh, diffusion=diffusion).lambda0 / pi**2 <= 1


@pytest.mark.parametrize("angle", [0, 0.7])
@pytest.mark.parametrize(
    "where, eigenvalue", [((3, 4), 1e8), (3, 0.25e8), ((1, 3), 0.25e8 + 0.25), (2, 0.25)]
)
def test_lambda0_of_thin_strips(angle, where, eigenvalue):
    mesh = RectangleMesh(8, 8, 1, 1e-4)
    turned(mesh, angle)
    V = FunctionSpace(mesh, "CG", 1)
    assert (
        0.7
        < FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, where)).lambda0 / (pi**2 * eigenvalue)
        <= 1 + 1e-9
    )


def test_turned_strip():
    mesh = RectangleMesh(8, 4, 1, 1e-4)
    V, (x, _) = FunctionSpace(mesh, "CG", 2), turned(mesh, 0.5)
    solution = adapt(FractionalProblem(V, sin(pi * x), 0.5, DirichletBC(V, 0, (1, 2))), 1e-7)
    assert solution.converged and error(solution) < solution.eta < 1.5 * error(solution)


@pytest.mark.parametrize("degree, waves", [(1, 1), (2, 1), (1, 9), (2, 9)])
@pytest.mark.filterwarnings("ignore::firefrac.AccuracyWarning")
def test_a_mesh_that_locks_does_not_pass_for_converged(degree, waves):
    """On irregular thin cells, only polynomials of the whole strip are constant across it."""
    mesh = irregular(2, 64 // degree)
    mesh.coordinates.dat.data[:, 1] *= 1e-4
    solution = solve(ends(mesh, degree, waves))
    assert solution.eta > error(solution, waves) > 1e-2 * l2(solution.problem.f / (waves * pi))


def test_askew_anisotropy():
    """The diffusion is stiff along the crests of the data, so the solution does not feel it."""
    mesh = box(2, 4)
    mesh.coordinates.dat.data[:, 0] += 0.6 * mesh.coordinates.dat.data_ro[:, 1]
    V, (x, y), crest = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), np.array([0.6, 1])
    diffusion = np.diag([1, 0]) + 1e6 * np.outer(crest, crest)
    problem = FractionalProblem(
        V, sin(pi * (x - 0.6 * y)), 0.5, DirichletBC(V, 0, (1, 2)), diffusion=diffusion
    )
    solution = adapt(problem, 1e-5)
    assert solution.converged and error(solution) < solution.eta < 1.5 * error(solution)
    assert 0.7 < problem.lambda0 / pi**2 <= 1 + 1e-9


def estimate_over_error(problem, truth):
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solution = solve(problem)
    return solution.eta / true_error(solution.u, truth)


def test_waves_along_anisotropic_cells():
    mesh = UnitSquareMesh(4, 512)
    x, y = SpatialCoordinate(mesh)
    truth = Separable((1, 1), [(1, [Wave(20, -0.5), Wave(1, -0.5)])], 0.5)
    assert 1 < estimate_over_error(zero_bc(mesh, sin(20 * pi * x) * sin(pi * y), 0.5), truth) < 2.5


def test_a_jump_that_cuts_anisotropic_cells_lengthwise():
    mesh = RectangleMesh(4, 40, 1, 1e-3)
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    f = sin(pi * x) * (abs(y - 0.313e-3) / (y - 0.313e-3) + 1) / 2
    truth = Separable((1, 1e-3), [(1, [Wave(1, -0.5), Jump(0.313, 0, 1)])], 0.7)
    assert 1 < estimate_over_error(zero_bc(V.mesh(), f, 0.7, 2), truth) < 2.5


def test_layers_thinner_than_the_cells():
    truth = Separable((1000, 1), [(1, [Wave(), Wave()])], 0.5)
    assert 1 < estimate_over_error(zero_bc(RectangleMesh(8, 8, 1000, 1), 1, 0.5), truth) < 1.5
    truth = Separable((1,), [(1, [Wave()])], 1, reaction=1e8)
    for cells in (8, 3000):  # the second is too large to confirm
        problem = zero_bc(UnitIntervalMesh(cells), 1, 1, 3, reaction=1e8)
        assert 1 < estimate_over_error(problem, truth) < 1.5


@pytest.mark.parametrize("s", [0.3, 1])
def test_a_layer_that_only_turns_the_flux(s):
    mesh = UnitIntervalMesh(16)
    f = sin(Constant(0.3 * pi) * SpatialCoordinate(mesh)[0])
    problem = FractionalProblem(FunctionSpace(mesh, "CG", 3), f, s, reaction=1e8)
    truth = Separable((1,), [(1, [Wave(0.3, -0.5)])], s, dirichlet=[], reaction=1e8)
    assert 1 < estimate_over_error(problem, truth) < 2.5


def test_marking_beats_uniform_refinement():
    mesh = RectangleMesh(8, 8, 100, 1)
    x, y = SpatialCoordinate(mesh)
    problem = zero_bc(mesh, sin(pi * x / 100) * sin(pi * y), 0.5)
    adaptive, uniform = (adapt(problem, 3e-3, **options) for options in ({}, {"theta": 1}))
    assert adaptive.history[-1].dofs <= 1.3 * min(uniform.history[-1].dofs, 1089)
    assert l2(adaptive.u - adaptive.problem.f / pi / math.hypot(1, 0.01)) < 3e-3


@pytest.mark.parallel([1, 2])
def test_rounding_that_swamps_the_lowest_mode_is_refused():
    problem = ends(RectangleMesh(16, 16, 1, 1e-5), diffusion=np.diag([1, 1e6]))
    for call in (
        lambda: solve(problem),
        lambda: solve(problem, estimator=None),
        lambda: adapt(problem, 1e-5),
        lambda: FractionalOperator(problem.V, 0.5, problem.bcs, diffusion=problem.diffusion),
    ):
        with pytest.raises(ValueError, match="Rounding swamps the lowest mode"):
            call()


def test_rounding_that_limits_the_accuracy_is_named():
    problem = ends(RectangleMesh(8, 4, 1, 1e-6), 2)
    with pytest.warns(AccuracyWarning, match="rounding may move u"):
        solution = adapt(problem, 1e-10)
    assert not solution.converged and error(solution) < solution.eta
    with pytest.warns(AccuracyWarning, match="more than rtol"):
        FractionalOperator(problem.V, 0.5, problem.bcs)


@pytest.mark.parametrize(
    "degree, anisotropy, k, reaction, levels, s",
    [(1, 590, 8, 91, 4, 0.9), (2, 1e5, 6, 2e4, 3, 1), (1, 4700, 11, 6e5, 4, 1)],
)
def test_a_wave_that_one_degree_more_locks_too(
    degree, anisotropy, k, reaction, levels, s, monkeypatch
):
    """Half of the cells have an angle of nearly a half turn. The mesh stands for a large one."""
    monkeypatch.setitem(enriched.SMALL_SIZE, 2, 0)
    mesh = MeshHierarchy(UnitSquareMesh(3, 1, diagonal="crossed"), levels)[-1]
    V, f = FunctionSpace(mesh, "CG", degree), sin(Constant(k) * pi * SpatialCoordinate(mesh)[1])
    data = {"diffusion": np.diag([anisotropy, 1.0]), "reaction": reaction}
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solution = solve(FractionalProblem(V, f, s, DirichletBC(V, 0, (3, 4)), **data))
    assert 1 < solution.eta / l2(solution.u - f * Constant((reaction + (k * pi) ** 2) ** -s)) < 2


def test_a_run_stops_before_rounding_outgrows_its_estimate():
    problem = cases._layers(1).problem(cases.DOMAINS["interval"](), 1, 0.5)
    with pytest.warns(AccuracyWarning, match="rounding may move u"):
        history = adapt(problem, 1.44e-8, max_dofs=20_000).history
    assert history[-1].eta < 4 * min(record.eta for record in history)


def test_a_run_stops_before_a_mesh_that_rounding_would_swamp():
    with pytest.warns(AccuracyWarning, match="rounding may move u"):
        solution = adapt(ends(RectangleMesh(2, 4, 1, 4e-7)), rtol=0.03, theta=1)
    assert error(solution) < solution.eta


def test_a_long_step_is_shortened_where_rounding_would_swamp_its_mesh():
    (x,) = SpatialCoordinate(mesh := UnitIntervalMesh(10))
    stiff = conditional(abs(x - 0.5) < 0.4, Constant(2e12), 1)
    with pytest.warns(AccuracyWarning, match="rounding may move u"):
        solution = adapt(zero_bc(mesh, sin(40 * x), 0.5, diffusion=stiff), rtol=1e-6)
    assert 11 < solution.history[1].dofs < 50 and solution.eta < 0.02 * l2(solution.u)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("dim, n", [(2, 24), (3, 8)])
def test_askew_anisotropy_on_an_irregular_mesh_in_parallel(dim, n):
    axis, norms = np.array([0.9, 0.4, 0.3])[:dim], []
    for comm, parameters in ((COMM_SELF, DIRECT), (COMM_WORLD, None)):
        problem = zero_bc(
            irregular(dim, n, comm=comm), 1, 0.7, diffusion=np.eye(dim) + 1e6 * np.outer(axis, axis)
        )
        solution = solve(problem, solver_parameters=parameters)
        norms.append((l2(solution.u), solution.eta, problem.lambda0))
    assert norms[1] == pytest.approx(norms[0], rel=0.05)
    assert norms[1][0] == pytest.approx(norms[0][0], rel=1e-3)
    # The longest chord along the stiff axis has the first eigenvalue, but for a part in a thousand.
    assert 0.7 < norms[1][2] / (1e6 * (0.9 * pi) ** 2) <= 1.001
