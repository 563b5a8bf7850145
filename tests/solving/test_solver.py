import math

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    CubeMesh,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    SquareMesh,
    exp,
)
from helpers import DIRECT, Dense, checkerboard, distance, floats, l2, sines, state, zero_bc
from hypothesis import given
from studies.domains import box, irregular

import firefrac
from firefrac import BP, BURA, BankWeiser, solve


@pytest.mark.parametrize("backend", ["kernel", "slate"])
@pytest.mark.parametrize(
    "dim, eta, error", [(2, 8.140564e-3, 7.140464e-3), (3, 0.3454286, 0.1888159)]
)
def test_values_of_independent_implementations(dim, eta, error, backend):
    mesh = SquareMesh(16, 16, math.pi) if dim == 2 else CubeMesh(4, 4, 4, math.pi)
    f = sines(mesh, 1)
    solution = solve(
        zero_bc(mesh, f, 0.5), scheme=BP(0.5, 0.41), estimator=BankWeiser(backend=backend)
    )
    assert solution.eta_fe == pytest.approx(eta, rel=1e-5)
    assert l2(solution.u - f / math.sqrt(dim)) == pytest.approx(error, rel=1e-5)
    assert solution.history[0].terms == 61
    assert np.sum(solution.indicators.dat.data_ro**2) == pytest.approx(solution.eta_fe**2)
    assert solution.eta == solution.eta_fe + solution.eta_rational


@pytest.mark.parametrize("dim, degree", [(1, 3), (2, 1), (2, 2), (3, 1)])
@pytest.mark.parametrize("family", [BP, BURA])
def test_agrees_with_a_dense_eigendecomposition(dim, degree, family):
    mesh = irregular(dim, (12, 6, 4)[dim - 1])
    f = 1 + SpatialCoordinate(mesh)[0] ** 2
    for s in (0.01, 0.3, 0.99):
        problem = zero_bc(mesh, f, s, degree)
        oracle, solution = (
            Dense(problem.V, problem.bcs),
            solve(problem, scheme=family, estimator=None),
        )
        assert distance(solution.u, oracle(solution.scheme, f)) < 1e-6 * l2(solution.u)
        assert distance(solution.u, oracle(lambda lam, s=s: lam**-s, f)) <= solution.eta_rational
        assert solution.eta is solution.eta_fe is solution.indicators is None


@given(s=floats(0.02, 3), scale=floats(1e-12, 1e12))
def test_any_power_and_size_of_data(s, scale):
    mesh = irregular(1, 12)
    f = Constant(scale) * (1 + SpatialCoordinate(mesh)[0])
    problem = zero_bc(mesh, f, s)
    solution, exact = (
        solve(problem, estimator=None),
        Dense(problem.V, problem.bcs)(lambda lam: lam**-s, f),
    )
    assert distance(solution.u, exact) <= solution.eta_rational + 1e-7 * l2(exact)


@pytest.mark.parametrize("dim, degree", [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (2, 3)])
def test_order_on_smooth_data(dim, degree):
    errors, estimates = [], []
    for n in (8, 16):
        mesh = box(dim, n)
        solution = solve(zero_bc(mesh, sines(mesh), 0.6, degree), estimator=BankWeiser())
        errors.append(l2(solution.u - sines(mesh) * (dim * math.pi**2) ** -0.6))
        estimates.append(solution.eta)
        assert solution.eta_rational < 0.02 * errors[-1]
    for values in (errors, estimates):
        assert math.log2(values[0] / values[1]) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parallel([2, 3])
def test_ranks_agree():
    for dim, degree, estimator in [
        (2, 2, BankWeiser()),
        (2, 1, BankWeiser(backend="slate")),
        (3, 1, BankWeiser()),
    ]:
        alone, together = (
            solve(
                checkerboard(irregular(dim, 18 // dim, comm=comm), 0.4, degree), estimator=estimator
            )
            for comm in (COMM_SELF, COMM_WORLD)
        )
        assert together.eta == pytest.approx(alone.eta, rel=1e-5)
        assert l2(together.u) == pytest.approx(l2(alone.u), rel=1e-6)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    "estimator", [BankWeiser(), firefrac.Enriched()], ids=["BankWeiser", "Enriched"]
)
def test_no_free_dofs_and_a_rank_with_no_cells(estimator):
    problem = zero_bc(box(2, 1), 1, 0.5)
    solution = solve(problem, estimator=estimator)
    assert l2(solution.u) == 0
    assert 0.05 < solution.eta < 0.5  # the norm of the exact solution is 0.187
    assert firefrac.adapt(problem, 1e-2, estimator=estimator, verbose=False).converged


def test_zero_data():
    problem = zero_bc(box(2, 4), 0, 0.5)
    for solution in (solve(problem), firefrac.adapt(problem, 1e-12)):
        assert l2(solution.u) == solution.eta == 0
        assert solution.converged


def test_follows_changes_to_the_data():
    mesh, size, diffusion = box(2, 6), Constant(1), Constant(1)
    f = Function(FunctionSpace(mesh, "DG", 0)).assign(1)
    problem = zero_bc(mesh, size * f, 0.5, diffusion=diffusion)
    first, lambda0 = solve(problem, estimator=BankWeiser()), problem.lambda0
    size.assign(2)
    f.assign(3)
    diffusion.assign(0.25)
    mesh.coordinates.dat.data[:] *= 5
    second = solve(problem, estimator=BankWeiser())
    assert problem.lambda0 == pytest.approx(lambda0 / 100)
    np.testing.assert_allclose(second.u.dat.data_ro, 60 * first.u.dat.data_ro, rtol=1e-4)
    assert second.eta == pytest.approx(300 * first.eta, rel=1e-3)
    size.assign(math.nan)
    with pytest.raises(ValueError, match="f must be finite"):
        solve(problem)


def test_follows_a_dirichlet_value_that_is_set_anew():
    V = FunctionSpace(box(2, 4), "CG", 1)
    x, bc = SpatialCoordinate(V.mesh())[0], DirichletBC(V, 0, "on_boundary")
    problem = firefrac.FractionalProblem(V, 0, 0.5, bc)
    for value in (2, 1 + x, Function(V).interpolate(3 * x)):  # each is harmonic
        bc.set_value(value)
        assert l2(solve(problem).u - value) < 1e-8
    bc.homogenize()
    assert l2(solve(problem).u) == 0


def test_follows_an_array_that_the_user_holds():
    f = Function(FunctionSpace(box(2, 4), "DG", 0))
    array = f.dat.data
    problem = zero_bc(f.function_space().mesh(), f, 0.5)
    array[:] = 1
    expected = solve(zero_bc(f.function_space().mesh(), 1, 0.5), estimator=None)
    assert distance(solve(problem, estimator=None).u, expected.u) < 1e-10


@pytest.mark.parametrize("s", [1 + 1e-9, 1.001, 2.04])
def test_powers_just_above_a_whole_number(s):
    problem = zero_bc(irregular(2, 6), 1, s)
    solution, exact = (
        solve(problem, estimator=None),
        Dense(problem.V, problem.bcs)(lambda lam: lam**-s, problem.f),
    )
    assert distance(solution.u, exact) <= solution.eta_rational < 1e-3 * l2(exact)
    assert firefrac.adapt(problem, 1e-2 * l2(exact)).converged


def test_a_power_too_small_for_any_scheme_gets_a_warning():
    with pytest.warns(firefrac.AccuracyWarning, match="too small for any scheme"):
        solve(zero_bc(box(1, 4), 1, 0.002), estimator=None)


def test_own_scheme():
    problem = checkerboard(irregular(2, 6), 0.5)
    scheme = firefrac.Scheme(
        0.5, [3.0, -0.2, 0.01, 5], [9.0, 0, 1, 400], [1.0, 1, 0, 1], constant=0.002
    )
    solution = solve(problem, scheme=scheme, estimator=BankWeiser(), solver_parameters=DIRECT)
    load = state(problem).source.load(problem.V)
    oracle = Dense(problem.V, problem.bcs)
    expected = oracle.modes @ (scheme(oracle.values) * (oracle.modes.T @ load[oracle.free]))
    np.testing.assert_allclose(solution.u.dat.data_ro[oracle.free], expected, atol=1e-12)
    assert solution.eta_rational == pytest.approx(scheme.error(2 * math.pi**2))


def test_each_term():
    mesh = SquareMesh(8, 8, math.pi)
    problem, scheme = zero_bc(mesh, sines(mesh, 1), 0.5), BP(0.5, 0.7)
    total, found = Function(problem.V), list(firefrac.terms(problem, scheme))
    assert len(found) == len(scheme)
    for term in found:
        error = l2(term.u - sines(mesh, 1) * Constant(1 / (term.reaction + 2 * term.diffusion)))
        assert 0.5 < term.eta / error < 2
        total += term.weight * term.u
    assert distance(total, solve(problem, scheme=scheme, estimator=None).u) < 1e-6


def test_lifting_is_harmonic():
    mesh = irregular(2, 6)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    bc = DirichletBC(V, exp(x) * y, "on_boundary")
    oracle = Dense(V, [bc])
    expected, values = oracle(lambda lam: lam**-0.4, Constant(1)), Function(V)
    bc.apply(values)
    free, g = oracle.free, values.dat.data
    g[free] = -np.linalg.solve(oracle.stiffness[np.ix_(free, free)], oracle.stiffness[free] @ g)
    solution = solve(firefrac.FractionalProblem(V, 1, 0.4, bc), estimator=None)
    assert distance(solution.u, expected.assign(expected + values)) <= solution.eta_rational


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"scheme": BP(0.4, 0.5)}, ValueError, "scheme was made for s=0.4"),
        ({"scheme": "BURA"}, TypeError, "scheme"),
        ({"estimator": BankWeiser}, TypeError, "estimator"),
        ({"estimator": BankWeiser(fine=1)}, ValueError, "fine > coarse"),
        ({"solver_parameters": "lu"}, TypeError, "solver_parameters"),
        ({"solver_parameters": {"pc_type": "nonsense"}}, ValueError, "solver_parameters"),
        ({"solver_parameters": {"mat_type": "matfree"}}, NotImplementedError, "matfree"),
        ({"ensemble": COMM_WORLD}, TypeError, "ensemble"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        solve(zero_bc(box(2, 4), 1, 0.5), **options)
